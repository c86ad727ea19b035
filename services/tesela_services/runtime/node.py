"""The life of a service: get certified, follow the registry, serve, stop cleanly."""

import asyncio
import logging
import os
import resource
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, cast

from aiohttp import web

from .. import __version__
from ..contract import certificates
from ..contract.caller import Caller, Way
from ..contract.clients import RegistryClient
from ..contract.config import CONFIG, DOORS, IDENTITY, TRUST, ServiceConfig
from ..contract.errors import Problem, Refused
from ..contract.messages import Status
from ..contract.names import Address, dialled
from . import access
from .credentials import Credentials
from .listening import Listening, StreamHandler
from .logs import describe, start_logging
from .standing import Registrar, Standing
from .web import Route, application

log = logging.getLogger(__name__)

STOP_SECONDS = 2.0
IDLE_CONNECTION_SECONDS = 75.0


class Node:
    caller: Caller
    standing: Standing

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
        self.streams: dict[str, StreamHandler] = {}
        self.before_stopping: list[Callable[[], Awaitable[None]]] = []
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
        self.standing = Standing(self.config, credentials, self.home / TRUST)
        self.caller = Caller(self.me.vo, self.standing.client_tls, self._way)

    async def _way(self, to: Address) -> Way:
        near = to.site == self.me.site and to in self.config.needs.values()
        door = to if near else self.config.via or to
        return Way(door.host, door.port, shown="" if door is to else "the far end of the link")

    @property
    def own_address(self) -> Address:
        host, port = dialled(self.config.listen["https"]), self.config.ports["https"]
        return Address(site=self.me.site, service=self.me.service, host=host, port=port)

    async def follow(self, registrar: Registrar) -> None:
        await self.standing.begin(registrar)
        self.repeat("following the registry", partial(self.standing.watch, registrar))
        self.repeat("renewing the certificate", partial(self.standing.renew, registrar))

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
            if self.standing.revoked:
                raise Refused(503, f"the certificate of {self.me} is revoked", "run `tesela up`")
            own = await asyncio.to_thread(facts)
            return Status(version=__version__, doors=await listening.refresh(), **own)

        app = application(
            [*routes, Route("GET", "/v1/status", access.role("admin"), status)],
            self.standing.identify,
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
        assert runner.server is not None
        https = (runner.server, self.standing.server_tls)
        listening = Listening(self.config, self.home / DOORS, https, self.streams)
        try:
            await listening.open()
            log.info("%s %s is serving on port %d", self.me, __version__, self.own_address.port)
            await asyncio.Event().wait()
        finally:
            listening.close()
            self.stopping = True
            for task in self._tasks:
                task.cancel()
            for hook in self.before_stopping:
                await hook()
            await runner.cleanup()
            await self.caller.close()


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
