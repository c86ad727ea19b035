"""From what the user wrote to what should run. Pure."""

import ipaddress
import json
from collections.abc import Iterator, Mapping
from typing import Any

from tesela_services.contract.config import ServiceConfig
from tesela_services.contract.files import Model
from tesela_services.contract.messages import Directory, Member
from tesela_services.contract.names import CENTRE, Address, Identity, Ref

from .desired import Desired, Instance
from .spec.description import Description, Template
from .spec.inventory import Place
from .spec.load import Spec

LOOPBACK = "127.0.0.1"


class Givens(Model):
    """What was chosen or found for this VO, outside the inventory."""

    ca: str
    ports: dict[str, int]  # by `port_key`
    software: dict[str, str]  # by `software_key`


def port_key(site: str, service: str, port: str) -> str:
    return f"{site}/{service}/{port}"


def software_key(kind: str, service: str) -> str:
    return f"{kind}/{service}"


def wanted_ports(spec: Spec) -> Iterator[tuple[str, int | None]]:
    """Every port's key, with its number where the inventory fixes one."""
    for site, place in spec.inventory.places.items():
        for name, description in spec.services_at(site).items():
            settings = place.settings_of(name)
            for port in description.ports:
                fixed = settings.get(f"{port}_port")
                yield port_key(site, name, port), None if fixed is None else int(fixed)


def resolve(spec: Spec, givens: Givens) -> Desired:
    resolver = _Resolver(spec, givens)
    instances = tuple(
        resolver.instance(site, description)
        for site, services in resolver.services.items()
        for description in services.values()
    )
    members = sorted(
        (Member(role=one.role, **one.address.model_dump()) for one in instances if one.role),
        key=str,
    )
    return Desired(
        vo=spec.inventory.vo,
        threshold=spec.inventory.keys.threshold,
        instances=instances,
        directory=Directory(members=tuple(members)),
    )


def _reached_at(listen: str) -> str:
    address = ipaddress.ip_address(listen)
    if address.is_unspecified:
        return "::1" if address.version == 6 else LOOPBACK
    return listen


class _Resolver:
    def __init__(self, spec: Spec, givens: Givens) -> None:
        self._inventory, self._givens = spec.inventory, givens
        self._places: Mapping[str, Place] = spec.inventory.places
        self.services = {site: spec.services_at(site) for site in self._places}

    def _listen(self, site: str, description: Description) -> str:
        private = all(port.private for port in description.ports.values())
        return LOOPBACK if private else self._places[site].listen or LOOPBACK

    def _host(self, site: str, description: Description) -> str:
        """A service that others may dial is bound and advertised by separate settings."""
        advertised, listen = self._places[site].advertise, self._listen(site, description)
        public = any(not port.private for port in description.ports.values())
        return advertised[0] if advertised and public else _reached_at(listen)

    def _ports(self, site: str, description: Description) -> dict[str, int]:
        return {
            p: self._givens.ports[port_key(site, description.name, p)] for p in description.ports
        }

    def instance(self, site: str, description: Description) -> Instance:
        vo, place, name = self._inventory.vo, self._places[site], description.name
        target = self._inventory.target_of(site)
        listen, ports = self._listen(site, description), self._ports(site, description)
        values = {"vo": vo, "site": site, "site_title": site.upper()[:16], "listen": listen}
        chosen = place.settings_of(name)
        settings: dict[str, Any] = {
            key: Template(text).substitute(values) for key, text in description.settings.items()
        } | {key: value for key, value in chosen.items() if key.removesuffix("_port") not in ports}
        values |= {f"settings.{key}": str(value) for key, value in settings.items()}
        values |= {f"ports.{port}": str(number) for port, number in ports.items()}
        needs, addresses = [], {}
        for need in description.needs:
            at = site if need in self.services[site] else CENTRE
            other = self.services[at][need]
            host, their_ports = self._host(at, other), self._ports(at, other)
            needs.append(Ref(site=at, service=need))
            values[f"needs.{need}.host"] = host
            values |= {f"needs.{need}.ports.{p}": str(n) for p, n in their_ports.items()}
            if other.role:
                addresses[need] = Address(
                    site=at, service=need, host=host, port=their_ports["https"]
                )
        # In a JSON file a value stays inside its string, whatever it holds.
        escaped = {key: json.dumps(value)[1:-1] for key, value in values.items()}
        names = (self._host(site, description), *place.advertise, LOOPBACK, "localhost")
        return Instance(
            site=site,
            service=name,
            description=description,
            target=target,
            software=self._givens.software[software_key(target.kind, name)],
            host=names[0],
            config=ServiceConfig(
                identity=Identity(vo=vo, site=site, service=name),
                ca=self._givens.ca,
                listen=(listen,),
                names=tuple(dict.fromkeys(names)),
                ports=ports,
                needs=addresses,
                settings=dict(sorted(settings.items())),
            ),
            command=tuple(Template(text).substitute(values) for text in description.command),
            env={key: Template(text).substitute(values) for key, text in description.env.items()},
            files={
                file: Template(text).substitute(escaped if file.endswith(".json") else values)
                for file, text in description.files.items()
            },
            needs=tuple(needs),
            inventory_path=".".join(place.path_of(site, name)),
        )
