"""The account of a VO that `status --json` prints."""

from typing import Any

from tesela_services.contract.names import CENTRE

from .desired import Instance
from .federation import Federation
from .observed import Observed, Seen, awaited, holdings, statuses_of
from .plan import plan
from .sharing import Holdings, lost_shares


def addresses(instance: Instance) -> dict[str, Any]:
    """Of a storage service or the broker."""
    dimse = instance.at("dimse")
    return {
        "dicomweb": f"{instance.address.url}/dicom-web",
        "dimse": {
            "host": dimse.host,
            "port": dimse.port,
            "ae_title": instance.config.settings["ae_title"],
        },
    }


def describe(federation: Federation, observed: Observed) -> dict[str, Any]:
    desired, broker = federation.desired, federation.desired.central("gateway")
    statuses = statuses_of(observed)
    invited, held = awaited(desired, statuses), holdings(desired, statuses)
    services: dict[str, list[dict[str, Any]]] = {CENTRE: []}
    for one in desired.instances:
        if one.managed:
            services.setdefault(one.site, []).append(_service(one, observed.get(one.ref), held))
        elif one.site != CENTRE:
            state = (
                "invited"
                if one.site in invited
                else "healthy"
                if one.ref in observed
                else "unreachable"
            )
            unknown = {"pid": None, "host": None, "ports": dict[str, int](), "detail": ""}
            services.setdefault(one.site, []).append(
                {"name": one.service, "state": state, **unknown}
            )

    def place(instance: Instance) -> dict[str, Any]:
        found: dict[str, Any] = {"dicomweb": None, "dimse": None}
        if instance.managed:
            found = addresses(instance)
        elif instance is not broker:
            found["dicomweb"] = f"{broker.address.url}/sites/{instance.site}/dicom-web"
        return {"target": instance.target, **found, "services": services[instance.site]}

    states = {one["state"] for at_place in services.values() for one in at_place}
    relay = desired.relay and {"host": desired.relay.host, "port": desired.relay.port}
    return {
        "vo": desired.vo,
        "healthy": states <= {"healthy", "invited"},
        "pending_steps": len(plan(desired, observed)),
        "ca_file": str(federation.root.ca_file),
        "pacs": [{"name": name, "via": via} for name, via in desired.directory.archives.items()],
        "centre": place(broker) | {"relay": relay},
        "sites": [
            {"name": site, **_holding(observed.get(archive.ref)), **place(archive)}
            for site, archive in desired.playing("archive").items()
        ],
    }


def _holding(seen: Seen | None) -> dict[str, Any]:
    status = seen.status if seen else None
    key = None
    if status and status.sharing:
        holders = [holder.site for holder in status.sharing.holders]
        key = {"threshold": status.sharing.threshold, "holders": holders}
    return {"objects": status.objects if status else None, "key": key}


def _service(instance: Instance, seen: Seen | None, held: Holdings) -> dict[str, Any]:
    if seen is None or seen.found.state == "retired":
        state, detail = "missing", ""
    elif seen.found.state == "running":
        state = "healthy" if seen.healthy else "unhealthy"
        detail = seen.health.problem if seen.health else ""
        if seen.status and instance.role == "archive" and not seen.status.sharing:
            state, detail = "unhealthy", "it has no key, so it cannot store"
        elif seen.status and (lost := lost_shares(instance.site, seen.status.sharing, held)):
            state, detail = "unhealthy", f"{lost[0]} has lost its share of this site's key"
        elif seen.status and seen.status.trouble:
            state, detail = "unhealthy", seen.status.trouble
        elif not seen.found.supervised:
            detail = detail or "nothing would restart it"
    else:
        state, detail = seen.found.state, seen.found.detail
    return {
        "name": instance.service,
        "state": state,
        "pid": seen.found.pid if seen else None,
        "host": instance.host,
        "ports": instance.config.ports,
        "detail": detail,
    }
