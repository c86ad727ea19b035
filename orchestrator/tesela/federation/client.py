"""A client for the services of a running VO. It cannot change the VO's state."""

import asyncio
import contextlib
import os
from collections.abc import Callable
from functools import cached_property

from tesela_services.contract.caller import Caller, Endpoint
from tesela_services.contract.clients import (
    OntologyClient,
    RegistryClient,
    SearchClient,
    StorageClient,
)
from tesela_services.contract.config import VOID
from tesela_services.contract.errors import Problem, Unreachable
from tesela_services.contract.files import Model
from tesela_services.contract.names import Address
from tesela_services.contract.operators import OperatorsClient
from tesela_services.contract.relay import RELAY_FILE, RelayAddress, RelayRecord
from tesela_services.contract.snapshots import MaintenanceClient

from ..planning.desired import Desired, Instance
from ..planning.routing import LINKED
from .passage import Passage
from .pki import Pki
from .targets import Targets

_PROBES_AT_ONCE = 32


class VoClient:
    """It acts as the VO's lead, as a deputy, or as the admin of a joined site."""

    def __init__(self, pki: Pki, targets: Targets, desired: Callable[[], Desired]) -> None:
        self.pki, self.targets, self._desired = pki, targets, desired
        self.probing = asyncio.Semaphore(_PROBES_AT_ONCE)

    @property
    def desired(self) -> Desired:
        return self._desired()

    @cached_property
    def caller(self) -> Caller:
        caller = Caller(self.desired.vo, self.pki.operator_tls(), self.route)
        caller.time_scale = lambda: self.desired.time_scale
        caller.is_deputy = self._entry is not None
        return caller

    @cached_property
    def _entry(self) -> Endpoint | None:
        return own.entry if (own := self.pki.deputy) else None

    @cached_property
    def _passage(self) -> Passage:
        assert self._entry
        return Passage(self.caller, self.registry.to, self._entry)

    @property
    def operators(self) -> OperatorsClient:
        return OperatorsClient(self.caller, self.registry.to)

    @property
    def registry(self) -> RegistryClient:
        return RegistryClient(self.caller, self.desired.central("authority").address)

    @property
    def templates(self) -> OntologyClient:
        """The ontology server; or a joined site's copy, which needs no centre."""
        vo = self.desired
        holder = vo.central("templates") if vo.is_lead else vo.archive(vo.own_place)
        return OntologyClient(self.caller, holder.address)

    def storage(self, site: str) -> StorageClient:
        return StorageClient(self.caller, self.desired.archive(site).address)

    def maintenance(self, site: str) -> MaintenanceClient:
        return MaintenanceClient(self.caller, self.desired.archive(site).address)

    async def awaited_sites(self) -> set[str]:
        """Invited, and not there yet. None, if this is not the lead or the registry is away."""
        if self.desired.is_lead and self.desired.directory.joining:
            with contextlib.suppress(Problem):
                return set((await self.registry.status()).awaited)
        return set()

    async def endpoint(self, instance: Instance, port: str) -> Endpoint:
        return await asyncio.to_thread(self.targets.of(instance).endpoint, instance, port)

    async def write(self, instance: Instance, name: str, content: bytes | Model) -> None:
        """A file in its home."""
        data = content if isinstance(content, bytes) else content.model_dump_json().encode()
        await asyncio.to_thread(self.targets.of(instance).write, instance.ref, name, data)
        if (
            instance.is_diskless and not data
        ):  # An empty file says nothing of what is in PostgreSQL.
            await self.write(instance, name + VOID, os.urandom(16).hex().encode())

    async def read(self, instance: Instance, name: str) -> bytes | None:
        return await asyncio.to_thread(self.targets.of(instance).read, instance.ref, name)

    async def route(self, to: Address) -> Endpoint:
        desired, instance = self.desired, self.desired.by_ref.get(to.ref)
        if self._entry:
            behind = instance if instance and instance.managed else desired.central("authority")
            if self.targets.of(behind).is_elsewhere:
                is_registry = to.ref == self.registry.to.ref
                return self._entry if is_registry else await self._passage.endpoint()
        is_far = instance and instance.network == LINKED and to.site in desired.elsewhere
        if instance and instance.managed and not is_far:
            return await self.endpoint(instance, "https")
        if desired.is_lead:
            entry = await self.endpoint(desired.central("relay"), "inner")
        elif instance and instance.role == "authority" and desired.relay:
            # Not through the link, which may be the very thing that needs a certificate.
            proxy = desired.with_role("link")[desired.own_place].config.settings.get("proxy")
            relay = await self.moved_relay() or desired.relay
            return Endpoint(relay.host, relay.port, str(proxy) if proxy else None)
        else:
            entry = await self.endpoint(desired.with_role("link")[desired.own_place], "out")
        return entry._replace(shown="the far end of the link")

    async def moved_relay(self) -> RelayAddress | None:
        """Where a joined site's link has followed the relay to, if not where its state says."""
        desired = self.desired
        if desired.is_lead or not desired.relay:
            return None
        given = RelayAddress(host=desired.relay.host, port=desired.relay.port)
        with contextlib.suppress(Problem):
            if text := await self.read(desired.with_role("link")[desired.own_place], RELAY_FILE):
                record = RelayRecord.parse(text, RELAY_FILE)
                return record.current if record.configured == given != record.current else None
        return None

    async def searcher(self, sites: tuple[str, ...]) -> Address:
        """The broker; or a joined site's own storage; or, with the broker down, the one site."""
        broker = self.desired.central("gateway").address
        if not self.desired.is_lead:
            return self.desired.archive(self.desired.own_place).address
        if len(sites) == 1 and sites[0] in self.desired.sites:
            try:
                await SearchClient(self.caller, broker).status(deadline=3)
            except Unreachable:
                return self.desired.archive(sites[0]).address
        return broker

    async def close(self) -> None:
        if "_passage" in vars(self):
            await self._passage.close()
        if "caller" in vars(self):
            await self.caller.close()
        self.targets.close()
