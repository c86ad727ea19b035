"""The life of a service: get certified, follow the registry, serve, stop cleanly."""

import asyncio
import logging
import os
import resource
import signal
import socket
import ssl
import sys
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from pathlib import Path
from typing import Any, NoReturn, Protocol, cast

from aiohttp import web
from cryptography import x509

from .. import __version__
from ..contract import certificates
from ..contract.caller import Caller, Way
from ..contract.clients import RegistryClient
from ..contract.config import CONFIG, DOORS, IDENTITY, TRUST, ServiceConfig
from ..contract.errors import Problem, Refused
from ..contract.messages import Status, Trust
from ..contract.names import Address
from . import access, pipes
from .credentials import Credentials
from .doors import OpenDoors, Opener, bound
from .logs import describe, start_logging
from .web import Route, application

log = logging.getLogger(__name__)

STOP_SECONDS = 2.0
FIRST_REQUEST_SECONDS = 10.0
IDLE_CONNECTION_SECONDS = 75.0


class Registrar(Protocol):
    """The registry as a service sees it. The registry is its own."""

    async def renew(self, request: str) -> str: ...

    async def trust(self, known: str = "") -> Trust: ...


class Node:
    caller: Caller
    _trust: Trust

    def __init__(self, home: Path) -> None:
        config = ServiceConfig.load(home / CONFIG)
        if config is None:
            raise Problem(f"cannot find {home / CONFIG}", "start services with `tesela up`")
        self.home = home
        self.data = home / "data"
        self.config = config
        self.me = config.identity
        self.names = certificates.alternative_names(self.me, config.names)
        self.stopping = False
        # Handlers for its other ports, by name.
        self.streams: dict[str, Callable[[Any, Any], Awaitable[None]]] = {}
        self.before_stopping: list[Callable[[], Awaitable[None]]] = []
        self._revoked = False
        self._tasks: list[asyncio.Task[None]] = []

    async def join(self) -> RegistryClient:
        """Become a member, as every service but the registry does."""
        credentials = Credentials(self.home / IDENTITY)
        await credentials.await_operator(self.names)
        self.present(credentials)
        registry = RegistryClient(self.caller, self.config.needs["registry"])
        await self.follow(registry)
        return registry

    def present(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._serial = x509.load_pem_x509_certificate(
            credentials.chain_file.read_bytes()
        ).serial_number
        files = (self.config.ca, credentials.chain_file, credentials.key_file)
        self._server_tls = certificates.tls_context(*files, server=True)
        self._client_tls = certificates.tls_context(*files, server=False)
        self.caller = Caller(self.me.vo, self._client_tls, self._way)

    async def _way(self, to: Address) -> Way:
        near = to.site == self.me.site and to in self.config.needs.values()
        door = to if near else self.config.via or to
        return Way(door.host, door.port, shown="" if door is to else "the far end of the link")

    @property
    def own_address(self) -> Address:
        bound = self.config.listen["https"]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(bound, bound)
        return Address(
            site=self.me.site, service=self.me.service, host=host, port=self.config.ports["https"]
        )

    def outside_tls(self, ca: str | None, server: bool) -> ssl.SSLContext:
        """For other DICOM nodes. A server asks callers for a certificate only with a `ca`."""
        context = ssl.create_default_context(
            ssl.Purpose.CLIENT_AUTH if server else ssl.Purpose.SERVER_AUTH, cadata=ca
        )
        if ca:
            context.verify_mode = ssl.CERT_REQUIRED
        elif not server:
            context.load_verify_locations(cadata=self.config.ca)
        context.load_cert_chain(self._credentials.chain_file, self._credentials.key_file)
        return context

    def identify(self, request: web.Request) -> access.Principal:
        return access.identify(request, self.me, self._trust, self._serial)

    async def follow(self, registrar: Registrar) -> None:
        """Keep the certificate and the trust document fresh. A restart needs no registry."""
        cache = self.home / TRUST
        cached = Trust.load(cache)
        self._trust = cached or await registrar.trust()
        if not cached:
            self._trust.save(cache)

        async def watch() -> None:
            try:
                trust = await registrar.trust(self._trust.version)
            except Refused as refusal:
                if refusal.status == 403:
                    # The next start asks the operator for a new certificate.
                    self._revoked = True
                    self._credentials.chain_file.unlink(missing_ok=True)
                raise
            if trust != self._trust:
                self._trust = trust
                await asyncio.to_thread(trust.save, cache)

        self.repeat("following the registry", watch)
        self.repeat("renewing the certificate", lambda: self._renew(registrar))

    async def _renew(self, registrar: Registrar) -> None:
        credentials = self._credentials
        current = credentials.certificate()
        if current and (wait := certificates.seconds_to_renewal(current)) > 0:
            await asyncio.sleep(min(wait, 60))  # The clock may be set, or the machine suspended.
            return
        credentials.accept(await registrar.renew(credentials.request()))
        for context in (self._server_tls, self._client_tls):
            context.load_cert_chain(credentials.chain_file, credentials.key_file)
        log.info("renewed the certificate")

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
                    await asyncio.sleep(pause)

        self._tasks.append(asyncio.create_task(loop()))

    async def serve(
        self, routes: Iterable[Route], facts: Callable[[], dict[str, Any]] = dict
    ) -> None:
        """Answer until cancelled. `facts` gives this role's fields of `Status`."""

        async def status(request: web.Request) -> Status:
            if self._revoked:
                raise Refused(503, f"the certificate of {self.me} is revoked", "run `tesela up`")
            own = await asyncio.to_thread(facts)
            return Status(version=__version__, doors=await doors.refresh(), **own)

        app = application(
            [*routes, Route("GET", "/v1/status", access.role("admin"), status)],
            self.identify,
            cast(list[str], self.config.settings.get("cors", [])),
        )
        runner = web.AppRunner(
            app,
            access_log=None,
            shutdown_timeout=STOP_SECONDS,
            keepalive_timeout=IDLE_CONNECTION_SECONDS,
            read_bufsize=1 << 18,
            auto_decompress=False,
        )
        await runner.setup()
        openers = self._openers(runner)
        ports, listen = self.config.ports, self.config.listen
        inner = {
            ports[name]: opener
            for name, opener in openers.items()
            if listen[name].startswith("127.")
        }
        doors = OpenDoors(self.home / DOORS, inner)
        servers = []
        try:
            for name, opener in openers.items():
                try:
                    servers.append(await opener(bound(listen[name], ports[name])))
                except OSError as error:
                    raise cannot_listen(listen[name], ports[name], error) from None
            await doors.refresh()
            for address in self.config.forwards:
                servers.append(await pipes.forward(listen["https"], address))
            log.info("%s %s is serving on port %d", self.me, __version__, ports["https"])
            await asyncio.Event().wait()
        finally:
            for server in servers:
                server.close()
            self.stopping = True
            for task in self._tasks:
                task.cancel()
            for hook in self.before_stopping:
                await hook()
            await runner.cleanup()
            await self.caller.close()

    def _openers(self, runner: web.AppRunner) -> dict[str, Opener]:
        def https(listener: socket.socket) -> Awaitable[asyncio.Server]:
            loop = asyncio.get_running_loop()

            def connection() -> web.RequestHandler:
                assert runner.server is not None
                handler = runner.server()
                loop.call_later(FIRST_REQUEST_SECONDS, _end_if_silent, handler)
                return handler

            return loop.create_server(
                connection,
                sock=listener,
                ssl=self._server_tls,
                ssl_handshake_timeout=FIRST_REQUEST_SECONDS,
            )

        def stream(handler: Callable[[Any, Any], Awaitable[None]]) -> Opener:
            return lambda listener: asyncio.start_server(handler, sock=listener)

        return {"https": https} | {name: stream(handler) for name, handler in self.streams.items()}


def _end_if_silent(handler: web.RequestHandler) -> None:
    if handler.transport and not handler._request_count:
        handler.transport.abort()


def cannot_listen(host: str, port: int, error: OSError) -> Problem:
    return Problem(
        f"cannot listen on {host} port {port}: {os.strerror(error.errno or 0).lower()}",
        "free the port, or set another port or `listen` address in the inventory",
    )


def run(main: Callable[[Node], Coroutine[Any, Any, None]]) -> NoReturn:
    """Run a service whose home is the working directory, until SIGTERM."""
    start_logging()
    os.umask(0o077)
    # A core file would put the site's key and images on the disk in the clear.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    async def until_stopped() -> None:
        task = asyncio.create_task(main(Node(Path.cwd())))
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        await task

    try:
        asyncio.run(until_stopped())
    except asyncio.CancelledError:
        log.info("stopped")
    except Exception as error:
        log.error("%s", describe(error), exc_info=not isinstance(error, Problem))
        sys.exit(1)
    sys.exit(0)
