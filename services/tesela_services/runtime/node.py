"""The life of a service: get certified, follow the registry, serve, stop cleanly."""

import asyncio
import logging
import random
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, cast

from aiohttp import web

from .. import __version__
from ..contract import certificates
from ..contract.audit import SYSLOG, LedgerClient, Syslog
from ..contract.caller import Caller, Endpoint
from ..contract.clients import RegistryClient
from ..contract.config import EXTRA_ADDRESSES, FAULT, IDENTITY, TRUST, Fault, ServiceConfig
from ..contract.errors import Problem, Refused, Unreachable
from ..contract.files import Model, read_if_present
from ..contract.messages import Status
from ..contract.names import CENTRE, OPERATOR, Address, as_lead, dialled
from ..contract.own_certificate import OwnCertificate
from ..contract.sealed import SEALED, SEALING_KEY, Secrets, unsealed
from . import access
from .audit import Audit
from .connections import Connections
from .crashes import Crashes
from .credentials import Credentials
from .database_risks import database_risks
from .discretion import Discretion
from .fair_share import FairScheduler
from .listeners import Listeners, StreamHandler
from .logs import describe
from .metrics import Metrics
from .proxies import ProxySettings
from .quotas import Quotas
from .records.opening import open_records
from .replicas import Replica
from .scrapers import ScraperTokens
from .serving import ConnectionRecycler, disk_of, own_routes
from .snapshots import BackupHooks, Snapshots
from .syslog import SENT, Forwarder
from .trust import Registrar, TrustStore
from .vault import Vault
from .watched_file import WatchedFile
from .web import PRINCIPAL, Gate, Route, application
from .witness import Ledger, Witness

log = logging.getLogger(__name__)

_POST_SECONDS = 0.5
_WHILE_REVOKED_SECONDS = 600.0  # A removed site may run on, and each refusal is an audit event.


class Node:
    caller: Caller
    trust: TrustStore
    ledger: Ledger

    def __init__(self, home: Path, config: ServiceConfig, replica: Replica) -> None:
        self.home = home
        self.records = open_records(home, config, is_first=replica.number == 0)
        self.data = self.records.data
        self.config = config
        self.me = config.identity
        self.names = certificates.alternative_names(self.me, config.names)
        self.replica, self.metrics = replica, Metrics(replica)
        self.vault = Vault(self.data, self.records.is_shared)
        # Raises unless the vault is open, and has all that it should.
        self.ready: Callable[[], Awaitable[None]] = partial(asyncio.sleep, 0)
        self.audit = Audit(
            self.records, self.vault, lambda one: self.metrics.events.labels(one).inc()
        )
        self.audit.open(self.records.lock("audit"))
        self.backup_hooks, self.connections = BackupHooks(), Connections()
        self.scheduler = FairScheduler()
        self.discretion = Discretion()
        # A service that knows more ways to tell who calls puts its own here, before it serves.
        self.identify: Callable[[web.Request], Awaitable[access.Principal]] = self._by_trust
        # Narrower than OWN_OPERATOR: a joined site's data is not the lead's to copy or replace.
        self.data_owner = access.member(OPERATOR, config.run_by)
        self.is_serving, self.stopping = False, False
        self.draining = asyncio.Event()  # set when this replica is no longer needed
        self.recycler = ConnectionRecycler(shares_socket=bool(replica.metric_slots))
        # Called when it drains and when it stops: close another port, or answer long polls.
        self.on_leaving: list[Callable[[], Awaitable[None]]] = []
        # For another port with connections of its own: stop taking any, and tell whether some last.
        self.wind_down: Callable[[], bool] = bool
        self._crashes, self._scrapers = Crashes(home), ScraperTokens(home)
        self._fault = WatchedFile(home / FAULT, Fault)
        # Handlers for its other ports, by name.
        self.streams: dict[str, StreamHandler] = {}
        self.before_stopping: list[Callable[[], Awaitable[None]]] = []
        self._tasks: list[asyncio.Task[None]] = []

    async def join(self) -> RegistryClient:
        """Become a member, as every service but the registry does."""
        credentials = await asyncio.to_thread(Credentials, self.home / IDENTITY, self.records)
        await credentials.await_operator(self.names)
        self.present(credentials)
        registry = RegistryClient(self.caller, self.config.needs["registry"])
        self.ledger = LedgerClient(self.caller, registry.to)
        await self.follow(registry)
        if (own := OwnCertificate.of(self.config)).certificate_file:
            self.trust.show_outsiders(own, own.pem((await self.secrets()).values))
        return registry

    async def secrets(self) -> Secrets:
        """Wait for the secrets that go with this configuration."""
        while True:
            found = unsealed(*(read_if_present(self.home / n) for n in (SEALED, SEALING_KEY)))
            if self.config.secrets in ("", found.version):
                return found
            await asyncio.sleep(0.05)

    def present(self, credentials: Credentials) -> None:
        self.trust = TrustStore(self.config, credentials, self.home / TRUST)
        self.caller = Caller(self.me.vo, lambda: self.trust.client_tls, self._route)
        self.caller.time_scale = self.trust.time_scale

    @property
    def is_leaving(self) -> bool:
        return self.stopping or self.draining.is_set()

    @property
    def _cut(self) -> bool:
        return bool((fault := self._fault.current) and fault.cut)

    def _is_cut_off(self, request: web.Request) -> bool:
        shown = access.certificate_of(request) if self._cut else None
        caller = shown.holder if shown else None
        lead = as_lead(str(caller)) == f"{CENTRE}/{OPERATOR}"
        return bool(caller and caller.site != self.me.site and not lead)

    async def _route(self, to: Address) -> Endpoint:
        if to.site != self.me.site and self._cut:
            raise Unreachable(
                f"cannot reach {to}: {self.me.site} is cut off", "`tesela fault heal`"
            )
        near = to.site == self.me.site and to in self.config.needs.values()
        via = to if near else self.config.via or to
        if not via.port:  # such as a holder of a key's share, after its site has left the VO
            raise Unreachable(
                f"cannot reach {to}: it is behind a link that this site no longer has"
            )
        if via is to:
            return Endpoint(to.host, to.port)
        is_queued = to == self.config.needs.get("registry")  # by the relay
        return Endpoint(via.host, via.port, shown="the far end of the link", is_queued=is_queued)

    @property
    def own_address(self) -> Address:
        host, port = dialled(self.config.listen["https"]), self.config.ports["https"]
        return Address(site=self.me.site, service=self.me.service, host=host, port=port)

    async def follow(self, registrar: Registrar) -> None:
        await self.trust.begin(registrar)
        self.repeat("following the registry", partial(self.trust.watch, registrar))
        self.repeat("renewing the certificate", partial(self.trust.renew, registrar))

    def repeat(self, what: str, step: Callable[[], Awaitable[None]]) -> None:
        """Run `step` again and again in the background, pausing after a failure."""

        async def loop() -> None:
            pause, said = 0.0, ""
            while True:
                try:
                    await step()
                    pause, said = 0.0, ""
                except Exception as error:
                    if said != describe(error):
                        said = describe(error)
                        log.warning("%s: %s", what, said, exc_info=not isinstance(error, Problem))
                    pause = min(pause * 2 + 0.05, 2.0)
                    if isinstance(error, Refused) and error.status == 403 and self.trust.revoked:
                        pause = _WHILE_REVOKED_SECONDS
                    await asyncio.sleep(pause * random.uniform(0.5, 1))  # or all would come at once

        self._tasks.append(asyncio.create_task(loop()))

    def repeat_alone(self, what: str, step: Callable[[], Awaitable[None]]) -> None:
        """As `repeat`, in the replica that leads. A step is cancelled when another takes over."""

        async def while_leading() -> None:
            while not self.records.leads:
                await asyncio.sleep(_POST_SECONDS)
            task = asyncio.ensure_future(step())
            try:
                while self.records.leads and not task.done():
                    await asyncio.wait([task], timeout=_POST_SECONDS)
            finally:
                is_abandoned = task.cancel()
            if not is_abandoned:
                task.result()

        self.repeat(what, while_leading)

    def when_ready(self, routes: Iterable[Route]) -> list[Route]:
        async def handle(route: Route, request: web.Request) -> web.StreamResponse | Model | None:
            await self.ready()
            return await route.handler(request)

        return [route._replace(handler=partial(handle, route)) for route in routes]

    async def _by_trust(self, request: web.Request) -> access.Principal:
        return self.trust.identify(request)

    async def _identify(self, request: web.Request) -> access.Principal:
        return self._scrapers.holder(request) or await self.identify(request)

    def gate(self) -> Gate:
        limits = (Quotas(self.connections), ProxySettings.of(self.config))
        return Gate(self._identify, self._is_cut_off, self.metrics, self.audit, *limits)

    async def serve(
        self,
        routes: Iterable[Route],
        role_status: Callable[[], dict[str, Any]] = dict,
        for_browsers: bool = False,
    ) -> None:
        """Answer until cancelled, or drained. `role_status` gives this role's part of `Status`."""

        async def status(request: web.Request) -> Status:
            if self.trust.revoked:
                raise Refused(503, f"the certificate of {self.me} is revoked", "run `tesela up`")
            own = await asyncio.to_thread(role_status) | disk_of(self.home)
            own |= self.trust.status_fields()
            own["trouble"] = own.get("trouble") or self.audit.trouble
            extra_addresses, loads = await listening.refresh(), tuple(self.metrics.loads())
            whole = Status(
                version=__version__,
                extra_addresses=extra_addresses,
                cut=self._cut,
                replicas=loads,
                crashes=self._crashes.recent(),
                database_risks=database_risks(),
                **own,
            )
            return self.discretion.status_for(request[PRINCIPAL], whole)

        async def keep_up() -> None:
            """Pick up changes made through other replicas, and publish this one's metrics."""
            self.metrics.post()
            await listening.refresh()
            await asyncio.sleep(_POST_SECONDS)

        self._add_gauges()
        witness = Witness(self.audit, self.ledger, self.discretion)
        # Storage passes on the status of its indexer, which nothing else reaches.
        admins = access.reaching(self.me.site, access.role("admin"))
        watchers = admins | access.PORTAL | access.member("storage", self.me.site)
        watchers |= access.member("alerter", CENTRE) | access.member("alerter", self.me.site)
        # The centre's files have the key for tokens, with which a deputy would outlast a removal.
        copier = access.LEAD_IN_PERSON if self.me.site == CENTRE else self.data_owner
        snapshots = Snapshots(self.records, self.vault, self.audit, self.backup_hooks)
        app = application(
            [
                *routes,
                *own_routes(self.me.site, self.metrics, self.audit, self.discretion),
                *self.when_ready(snapshots.routes(copier)),
                Route("GET", "/v1/status", watchers, status),
                Route("POST", "/v1/audit/verification", admins, witness.verify),
            ],
            self.gate(),
            cast(list[str], self.config.settings.get("cors", [])),
        )
        runner = await self.recycler.runner(app, takes_searches="dimse" in self.config.ports)
        assert runner.server is not None
        tls = self.trust.tls_by_client() if for_browsers else self.trust.server_tls
        https = partial(self.connections.serve, server=runner.server, tls=tls)
        shared, first = self.replica.sockets, self.replica.number == 0
        listening = Listeners(
            self.config, self.home / EXTRA_ADDRESSES, https, self.streams, shared, first
        )
        try:
            sent = self.records.file(SENT)
            if syslog := self.config.settings.get(SYSLOG):
                receiver = Syslog.model_validate(syslog)
                forwarder = Forwarder(self.audit, sent, self.me, receiver, self.trust)
                self.repeat_alone("sending the audit trail by syslog", forwarder.run_once)
            elif sent.mark:
                await asyncio.to_thread(sent.remove)
            await listening.open()
            if first:
                self._crashes.note(serving=True)
            self.repeat("lodging the audit trail's link", witness.run_once)
            self.repeat("writing the audit trail", self.audit.run_once)
            if self.replica.metric_slots:
                self.repeat("keeping up with other replicas", keep_up)
            log.info("%s %s is serving on port %d", self.me, __version__, self.own_address.port)
            self.is_serving = True
            await self.draining.wait()
            listening.close()
            for hook in self.on_leaving:
                await hook()
            await asyncio.to_thread(self.wind_down)
            await self.recycler.drain(self.wind_down)
        finally:
            if first:
                self._crashes.note(serving=False)
            listening.close()
            self.stopping = True
            for task in self._tasks:
                task.cancel()
            for hook in (*self.on_leaving, *self.before_stopping):
                await hook()
            await runner.cleanup()
            await self.audit.close()
            await witness.close()
            await self.caller.close()

    def _add_gauges(self) -> None:
        gauge = self.metrics.gauge
        disk = "Where it keeps its data."
        gauge("disk_free_bytes", disk, lambda: disk_of(self.home)["disk_free"])
        gauge("disk_size_bytes", disk, lambda: disk_of(self.home)["disk_size"])
        gauge("recent_crashes", "In the last 10 minutes.", lambda: len(self._crashes.recent()))
        issued = "When its certificate was issued."
        gauge("certificate_issued_seconds", issued, lambda: self.trust.status_fields()["issued"])
        expiry = "When its certificate expires."
        gauge("certificate_expiry_seconds", expiry, lambda: self.trust.status_fields()["expires"])
