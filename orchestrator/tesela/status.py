"""The account of a VO that `status --json` prints."""

from typing import Any

from tesela_services.contract.names import CENTRE

from .desired import Instance
from .federation import Federation
from .observed import Observed, Seen
from .plan import plan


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
    desired = federation.desired
    services: dict[str, list[dict[str, Any]]] = {}
    for instance in desired.instances:
        services.setdefault(instance.site, []).append(
            _service(instance, observed.get(instance.ref))
        )
    sites = [
        {"name": site, "target": archive.target}
        | addresses(archive)
        | _holding(observed.get(archive.ref))
        | {"services": services[site]}
        for site, archive in desired.playing("archive").items()
    ]
    broker = desired.central("gateway")
    running = all(one["state"] == "healthy" for place in services.values() for one in place)
    return {
        "vo": desired.vo,
        "healthy": running,
        "pending_steps": len(plan(desired, observed)),
        "ca_file": str(federation.root.ca_file),
        "centre": {"target": broker.target, **addresses(broker), "services": services[CENTRE]},
        "sites": sites,
    }


def _holding(seen: Seen | None) -> dict[str, Any]:
    status = seen.status if seen else None
    key = None
    if status and status.sharing:
        holders = [holder.site for holder in status.sharing.holders]
        key = {"threshold": status.sharing.threshold, "holders": holders}
    return {"objects": status.objects if status else None, "key": key}


def _service(instance: Instance, seen: Seen | None) -> dict[str, Any]:
    if seen is None or seen.found.state == "retired":
        state, detail = "missing", ""
    elif seen.found.state == "running":
        state = "healthy" if seen.healthy else "unhealthy"
        detail = seen.health.problem if seen.health else ""
        if seen.status and instance.role == "archive" and not seen.status.sharing:
            state, detail = "unhealthy", "it has no key, so it cannot store"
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
