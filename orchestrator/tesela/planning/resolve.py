"""From what the user wrote to what should run. Pure."""

import hashlib
import json
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from tesela_services.contract.audit import SYSLOG
from tesela_services.contract.config import ADMIN_KEY, RECORDS, Replicas, ServiceConfig
from tesela_services.contract.files import Model
from tesela_services.contract.messages import Directory, Member
from tesela_services.contract.names import CENTRE, Identity
from tesela_services.contract.sign_in import SIGN_IN_SETTING, People

from ..parsing.durations import seconds_of
from ..spec.ae_titles import default_titles
from ..spec.description import Description, Resources, Template
from ..spec.places import Site
from ..spec.sign_in import person_key
from ..spec.spec import Spec
from .cluster import outward_ports
from .desired import Desired, Fault, Instance, Topology
from .members import Membership
from .routing import EVERYWHERE, LINKED, Routing, port_key

# These hold connections for every site. Their memory grows in steps, since each step is a restart.
_CONNECTED_TO_ALL, _SITES_OF_A_SIZE = ("authority", "relay"), 400


class Facts(Model):
    """What was chosen or found for this VO, outside the inventory."""

    ca: str
    admin_key: str = ""  # at a joined site
    ports: dict[str, int]  # by `port_key`
    software: dict[str, str]  # by `software_key`
    topologies: dict[str, Topology]  # by target
    attached: dict[str, str] = {}  # by place: the version of its attachments
    secrets: dict[str, str] = {}  # by name: its fingerprint
    stateful: tuple[str, ...] = ()
    listed: tuple[str, ...] = ()  # the sites that the registry may know of
    faults: tuple[Fault, ...] = ()
    pins: dict[str, Instance] = {}  # by SITE/SERVICE: those that stay as they once were
    elsewhere: tuple[str, ...] = ()  # the targets on other operators' machines


def software_key(target: str, description: Description) -> str:
    return "/".join((target, description.name, *description.software))


def wanted_ports(spec: Spec) -> Iterator[tuple[str, int | None]]:
    """Every port's key, with its number where the inventory fixes one."""
    for site, place in spec.inventory.places.items():
        for name, description in spec.services_at(site).items():
            settings = place.settings_of(name)
            for port in description.ports:
                fixed = settings.get(f"{port}_port")
                yield port_key(site, name, port), None if fixed is None else int(fixed)


def port_ranges(spec: Spec) -> dict[str, range]:
    """By key: of the ports for outside callers, where their target has a range for those."""
    found: dict[str, range] = {}
    choices = spec.inventory.targets()  # An option may have been given at another place.
    for site in spec.inventory.places:
        choice = choices[spec.inventory.target_of(site).key]
        if within := choice.traits.port_range(choice.model_extra or {}):
            for name, description in spec.services_at(site).items():
                found |= {port_key(site, name, port): within for port in outward_ports(description)}
    return found


def fixed_ports(spec: Spec) -> dict[str, int]:
    return {key: port for key, port in wanted_ports(spec) if port is not None}


def resolve(spec: Spec, facts: Facts) -> Desired:
    vo, routing = spec.inventory.vo, Routing(spec, facts.ports, facts.topologies)
    titles = default_titles(spec.inventory)
    fresh = (
        _instance(Identity(vo=vo, site=site, service=name), routing, facts, spec, titles[site])
        for site, services in routing.services.items()
        for name in services
    )
    instances = tuple(_pinned(one, facts.pins.get(str(one))) for one in fresh)
    at_centre = partial(routing.seen_from, routing.networks[CENTRE])
    members = (
        Member(role=one.role, linked=one.network == LINKED, **dict(at_centre(one)))
        for one in instances
        if one.role not in (None, "alerter")  # which no service calls, and 0.1.0 does not know
    )
    holders = [one for one in instances if one.role == "key-holder"]
    relay, inventory = next((one for one in instances if one.role == "relay"), None), spec.inventory
    groups = sorted(inventory.groups.items())
    return Desired(
        vo=vo,
        threshold=inventory.keys.threshold,
        instances=instances,
        directory=Directory(
            members=tuple(sorted(members, key=str)),
            threshold=inventory.keys.threshold,
            archives={name: one.via or CENTRE for name, one in sorted(inventory.pacs.items())},
            groups={name: tuple(sorted(group.members)) for name, group in groups},
            group_templates={n: g.templates for n, g in groups if g.templates is not None},
            time_scale=max(topology.time_scale for topology in facts.topologies.values()),
            joining=tuple(sorted({one.site for one in instances if not one.managed})),
        ),
        key_servers={
            network: {one.site: routing.seen_from(network, one) for one in holders}
            for network in set(routing.networks.values())
        },
        own_place=spec.own_place,
        stateful=facts.stateful,
        attached=facts.attached,
        policies={name: keys.policy for name, keys in spec.policies.items() if keys},
        people=People(grants={person_key(k): p.grant for k, p in (inventory.people or {}).items()}),
        templates={n: hashlib.sha256(t.encode()).hexdigest() for n, t in spec.templates.items()},
        relay=relay and routing.relay_address(relay.ref, relay.ref),
        departing=tuple(site for site in facts.listed if site not in inventory.sites),
        faults=facts.faults,
        elsewhere=tuple(site for site, key in routing.targets.items() if key in facts.elsewhere),
        migrations=_migrations(spec),
        old_copies={
            site: " and ".join(str(one) for one in spec.former if one.site == site)
            for site in {one.site for one in spec.former if one.drained} & inventory.sites.keys()
        },
    )


def _migrations(spec: Spec) -> dict[str, str]:
    moves: dict[str, list[str]] = {}
    for old in spec.former:
        if not old.drained and (site := spec.inventory.sites.get(old.site)):
            what = "the index" if old.role == "index" else "objects"
            to = " and ".join(map(str, site.stores[old.role]))
            moves.setdefault(old.site, []).append(f"{what} from {old.store} to {to}")
    return {site: ", ".join(its) for site, its in moves.items()}


def _pinned(new: Instance, old: Instance | None) -> Instance:
    if old is None or old.target != new.target:
        return new
    return old.model_copy(update={"extra_addresses": new.extra_addresses})


def _replicas(counts: dict[str, int] | None, *, spread: bool) -> tuple[Replicas, Replicas | None]:
    """The processes in one home, and the pods, of which there are two unless the user says."""
    least = counts["min"] if counts else 2 if spread else 1
    asked = Replicas(min=least, max=(counts or {}).get("max", least))
    return (Replicas(), asked) if spread else (asked, None)


def _instance(me: Identity, routing: Routing, facts: Facts, spec: Spec, title: str) -> Instance:
    ref, inventory, place = me.ref, spec.inventory, spec.inventory.place(me.site)
    description, ports, needs = routing.description(ref), routing.ports(ref), routing.needs(ref)
    contained, cluster = routing.topology(ref).contained, routing.topology(ref).cluster
    values = {
        "vo": me.vo,
        "site": me.site,
        "site_title": title,
        "listen": EVERYWHERE if contained else routing.listen(ref),
        "contained": json.dumps(contained),
        "exposed": json.dumps(routing.is_exposed(ref)),
    }
    chosen = place.settings_of(me.service)
    counts = chosen.pop("replicas", None) if description.role else None
    settings: dict[str, Any] = {
        key: Template(text).substitute(values) for key, text in description.settings.items()
    } | {key: value for key, value in chosen.items() if key not in {f"{p}_port" for p in ports}}
    values |= {f"settings.{key}": str(value) for key, value in settings.items()}
    # Its libraries tell whether it uses S3, or has yet to move out of it.
    if "s3" in description.software and (bucket := routing.topology(ref).buckets.get(me.site)):
        settings["own_bucket"] = bucket
    if facts.admin_key and description.role and me.site == spec.own_place:
        settings[ADMIN_KEY] = facts.admin_key
    if description.role and (url := inventory.diskless_at(me.site).get(description.role)):
        settings[RECORDS] = {"url": url}
    if place.syslog and description.role:
        settings[SYSLOG] = place.syslog.model_dump(exclude_none=True)
    if inventory.sign_in and description.role in ("authority", "gateway", "portal"):
        settings[SIGN_IN_SETTING] = inventory.sign_in.provider.model_dump(mode="json")
    values |= {f"ports.{port}": str(number) for port, number in ports.items()}
    for need in needs:
        for port in routing.ports(need):
            address = routing.seen_by(ref, need, port)
            values[f"needs.{need.service}.ports.{port}"] = str(address.port)
            values.setdefault(f"needs.{need.service}.host", address.host)
    member, named_secrets = Membership(ref, routing, spec), spec.secrets_of(me.site, me.service)
    values, settings = values | member.values(), settings | member.settings()
    listen = {port: routing.listen(ref, port) for port in ports}
    role = description.role
    stores = place.stores.get(role, ()) if isinstance(place, Site) and role else ()
    secrets = inventory.secrets_at(me.site).get(role, ()) if role else (*named_secrets.values(),)
    if role == "alerter":
        destinations = list(inventory.alert_secrets(me.site))
        settings["destinations"], secrets = [*destinations], (*destinations, *secrets)
        if isinstance(place, Site) and place.link and place.link.proxy:
            settings.setdefault("proxy", place.link.proxy)
    lifetime = seconds_of(inventory.certificates.lifetime) if role == "authority" else None
    replicas, pods = _replicas(counts, spread=bool(cluster and role and RECORDS in settings))
    sizes = math.ceil(len(inventory.sites) / _SITES_OF_A_SIZE) if role in _CONNECTED_TO_ALL else 1
    if (times := replicas.max * sizes) > 1:
        memory = Resources(memory_mb=description.resources.memory_mb * times)
        description = description.model_copy(update={"resources": memory})
    # In a JSON file a value stays inside its string, whatever it holds.
    escaped = {key: json.dumps(value)[1:-1] for key, value in values.items()}
    return Instance(
        site=me.site,
        service=me.service,
        description=description,
        target=routing.targets[me.site],
        software=facts.software[software_key(routing.targets[me.site], description)],
        managed=routing.topology(ref).managed,
        network=routing.networks[me.site],
        listen=listen,
        forwarded=routing.forwarded(ref),
        host=routing.host(ref),
        reached=routing.reached(ref),
        pods=pods,
        target_options=cluster.options if cluster else "",
        hidden=routing.hidden(ref),
        dials_out=SYSLOG in settings
        or bool(role and RECORDS in settings)
        or any(one.is_outside for one in (*stores, *spec.former_stores(me.site, role))),
        secrets=secrets,
        named_secrets=named_secrets,
        reaches=member.reaches(),
        confines=member.confines(),
        extra_addresses=routing.extra_addresses(ref),
        config=ServiceConfig(
            identity=me,
            ca=facts.ca,
            listen=dict.fromkeys(ports, EVERYWHERE) if contained else listen,
            names=routing.names(ref),
            ports=ports,
            needs={
                n.service: routing.seen_by(ref, n) for n in needs if routing.description(n).role
            },
            local_sources=routing.local_sources(ref),
            hang_seconds=inventory.healing.hang_seconds * routing.topology(ref).time_scale,
            replicas=replicas,
            stores=stores,
            secrets=" ".join(facts.secrets.get(name, "?") for name in secrets),
            run_by=routing.own_place,
            certificate_seconds=lifetime,
            via=routing.via(ref),
            offers=routing.offers(ref),
            forwards=routing.forwards(ref),
            settings=dict(sorted(settings.items())),
        ),
        command=(
            *member.launcher(),
            *(Template(text).substitute(values) for text in description.command),
        ),
        env={key: Template(text).substitute(values) for key, text in description.env.items()},
        files={
            file: Template(text).substitute(escaped if file.endswith(".json") else values)
            for file, text in description.files.items()
        }
        | member.files(facts.ca),
        program=spec.programs.get(me.service, ""),
        needs=tuple(needs),
        inventory_path=".".join(place.path_of(me.site, me.service)),
    )
