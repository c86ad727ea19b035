"""Who listens where, and at which address one service finds another. Pure."""

import ipaddress
from collections.abc import Mapping

from tesela_services.contract.names import CENTRE, Address, Ref

from .desired import Zone, federation_alias, site_alias
from .spec.description import Description
from .spec.load import Spec

LOOPBACK = "127.0.0.1"


def port_key(site: str, service: str, port: str) -> str:
    return f"{site}/{service}/{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Routing:
    def __init__(self, spec: Spec, ports: Mapping[str, int], zones: Mapping[str, Zone]) -> None:
        self._places, self._ports, self._zones = spec.inventory.places, ports, zones
        self.services = {site: spec.services_at(site) for site in self._places}
        self.targets = {site: spec.inventory.target_of(site).key for site in self._places}

    def zone(self, ref: Ref) -> Zone:
        return self._zones[self.targets[ref.site]]

    def description(self, ref: Ref) -> Description:
        return self.services[ref.site][ref.service]

    def ports(self, ref: Ref) -> dict[str, int]:
        names = self.description(ref).ports
        return {name: self._ports[port_key(ref.site, ref.service, name)] for name in names}

    def needs(self, ref: Ref) -> list[Ref]:
        """Each from its own site if that has one, else from the centre."""
        return [
            Ref(site=ref.site if need in self.services[ref.site] else CENTRE, service=need)
            for need in self.description(ref).needs
        ]

    def hidden(self, ref: Ref) -> bool:
        return self.zone(ref).contained and self.description(ref).private

    def listen(self, ref: Ref) -> str:
        private = self.description(ref).private
        return LOOPBACK if private else self._places[ref.site].listen or LOOPBACK

    def host(self, ref: Ref) -> str:
        """As the operator and users reach it. What is bound and what is advertised can differ."""
        advertised, listen = self._places[ref.site].advertise, self.listen(ref)
        if advertised and not self.description(ref).private:
            return advertised[0]
        return {"0.0.0.0": LOOPBACK, "::": "::1"}.get(listen, listen)

    def doors(self, ref: Ref) -> tuple[str, ...]:
        """Containers cannot reach this machine's loopback, so it listens at their gateway too."""
        wanted = self.description(ref).role and not self.description(ref).private
        if not wanted or self.zone(ref).contained or not is_loopback(self.listen(ref)):
            return ()
        return tuple(sorted({zone.gateway for zone in self._zones.values() if zone.gateway}))

    def host_from(self, target: str, peer: Ref) -> str:
        """As the services on a target reach a service of any site."""
        zone, host = self._zones[target], self.host(peer)
        if zone.contained and self.targets[peer.site] == target:
            return federation_alias(peer)
        return zone.gateway if zone.gateway and is_loopback(host) else host

    def host_for(self, viewer: Ref, peer: Ref) -> str:
        if viewer.site == peer.site and self.zone(viewer).contained:
            return site_alias(peer)
        if self.hidden(viewer) and (way_out := self._way_out(viewer)):
            return site_alias(way_out)
        return self.host_from(self.targets[viewer.site], peer)

    def _way_out(self, hidden: Ref) -> Ref | None:
        """A hidden service reaches the centre through the one that it works for."""
        for name, description in self.services[hidden.site].items():
            if description.role and not description.private and hidden.service in description.needs:
                return Ref(site=hidden.site, service=name)
        return None

    def forwards(self, ref: Ref) -> tuple[Address, ...]:
        neighbours = (
            Ref(site=ref.site, service=name)
            for name in self.description(ref).needs
            if name in self.services[ref.site]
        )
        served = [one for one in neighbours if self.hidden(one) and self._way_out(one) == ref]
        far = {need: None for one in served for need in self.needs(one) if need.site != ref.site}
        return tuple(self.address(need, self.host_for(ref, need)) for need in far)

    def address(self, ref: Ref, host: str) -> Address:
        return Address(site=ref.site, service=ref.service, host=host, port=self.ports(ref)["https"])
