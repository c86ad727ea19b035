import asyncio
import contextlib
import logging
import time
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import asyncssh
from aiohttp import web

from ..contract.caller import DEADLINE
from ..contract.certificates import PeerCertificate
from ..contract.clients import WATCH_SECONDS
from ..contract.errors import Refused
from ..contract.messages import MAX_SITES
from ..contract.names import CENTRE, OPERATOR, Address, Ref
from ..contract.own_services import PROPOSALS_PATH, PROPOSED, WAY_PORT, WAYS, Proposals, Proposed
from ..contract.streams import Messages, Stream
from ..runtime.access import certificate_of, member
from ..runtime.directory import DirectoryWatcher
from ..runtime.node import Node
from ..runtime.pipes import dial, pass_on
from ..runtime.web import PRINCIPAL, Route
from ..tunnel import transport
from ..tunnel.sni_router import route_by_sni
from .admission import Admission, Rush
from .announcing import Announcer
from .peers import Peers
from .tunnels import Tunnels

log = logging.getLogger(__name__)

MAX_PUBLIC_CONNECTIONS = 4 * MAX_SITES  # A site keeps two, and has more when it dials again.
_REVOCATION_SECONDS = 0.5
_LULL_SECONDS, _LULL_DEADLINE = 0.1, 1.5


class _NoSocket(asyncssh.SSHListener):
    def get_port(self) -> int:
        return transport.INBOUND[1]


class _Site(asyncssh.SSHServer):
    """Offers streams and nothing else: no shell, no files, no address of the site's choosing."""

    def __init__(self, relay: "Relay", name: str) -> None:
        self._relay, self._name = relay, name

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self._connection = conn

    def begin_auth(self, username: str) -> bool:
        return False  # Its certificate has said who it is.

    def connection_requested(self, dest_host: str, dest_port: int, *ignored: object) -> Any:
        if dest_port != WAY_PORT:
            return partial(self._relay.inside, origin=self._name)
        to = self._relay.ways.get(self._name, {}).get(dest_host)
        return partial(pass_on, Address.model_validate(to)) if to else False

    def server_requested(self, *ignored: object) -> asyncssh.SSHListener:
        self._relay.tunnels.take(self._name, self._connection)
        return _NoSocket()


@dataclass
class _Held:
    site: str
    certificate: PeerCertificate
    ended: asyncio.Task[None]


class Relay:
    def __init__(self, node: Node, directory: DirectoryWatcher, tunnels: Tunnels) -> None:
        self._node, self._directory = node, directory
        self._host_key = asyncssh.generate_private_key("ssh-ed25519")
        self._public = asyncio.Semaphore(MAX_PUBLIC_CONNECTIONS)
        # Links and searches come before following the registry. Only members can cause a rush.
        self._rush = Rush()
        self._to_relay, self._to_registry = Admission(), Admission(self._rush.is_on)
        self.tunnels = tunnels
        self._held: dict[asyncssh.SSHServerConnection, _Held] = {}
        # By site and name: the centre's own services that the inventory lets it reach.
        self.ways = cast(dict[str, dict[str, object]], node.config.settings.get(WAYS, {}))
        self._proposed = Proposed.model_validate(node.config.settings.get(PROPOSED, {}))

    async def proposals(self, request: web.Request) -> Proposals:
        admin = request[PRINCIPAL].member
        assert admin is not None
        return self._proposed.to(admin.site)

    async def outside(self, reader: object, writer: asyncio.StreamWriter) -> None:
        """The public port leads to the registry, for joining, and to the relay's own routes."""
        own, registry = self._node.own_address, self._node.config.needs["registry"]
        origin = (writer.get_extra_info("peername") or ("",))[0]

        async def connect(wanted: Ref) -> Stream | None:
            is_own = wanted == own.ref
            to, admission = (own, self._to_relay) if is_own else (registry, self._to_registry)
            patience = DEADLINE * self._node.caller.time_scale()
            return await admission.dial(to, origin, reader, patience)

        if self._public.locked():
            writer.close()
            return
        async with self._public:
            await route_by_sni(self._node.me.vo, (reader, writer), connect, default=registry.ref)

    async def inside(self, reader: object, writer: object, origin: str = CENTRE) -> None:
        async with contextlib.AsyncExitStack() as stack:
            connect = partial(self._to_member, origin, (reader, writer), stack)
            await route_by_sni(self._node.me.vo, (reader, writer), connect)

    async def _to_member(
        self, origin: str, caller: Stream, stack: contextlib.AsyncExitStack, wanted: Ref
    ) -> Stream | None:
        found = self._directory.members.get(wanted)
        if found is None or found.role in ("index", "database", "link", "relay"):
            return None
        if found.role == "authority":
            return await self._to_registry.dial(found, origin, caller[0], WATCH_SECONDS)
        if not found.linked:
            return await dial(found)
        if origin == CENTRE:
            self._rush.note()
        return await self.tunnels.open(wanted.site, caller[1], stack)

    async def renewed(self, request: web.Request) -> None:
        caller, connection = request[PRINCIPAL].member, request.get_extra_info("ssl_object")
        if caller and connection:
            self.tunnels.note_renewal(caller.site, connection.getpeercert(binary_form=True))

    async def tunnel(self, request: web.Request) -> web.WebSocketResponse:
        caller, certificate = request[PRINCIPAL].member, certificate_of(request)
        assert caller is not None and certificate is not None
        time_scale = self._node.caller.time_scale()
        websocket = web.WebSocketResponse(
            heartbeat=transport.HEARTBEAT_SECONDS * time_scale, compress=False
        )
        await websocket.prepare(request)
        self._rush.note()
        async with transport.as_socket(messages := Messages(websocket)) as stream:
            with contextlib.suppress(asyncssh.Error, OSError):
                connection = await asyncssh.run_server(
                    stream,
                    server_factory=lambda: _Site(self, caller.site),
                    server_host_keys=[self._host_key],
                    login_timeout=transport.HANDSHAKE_SECONDS * time_scale,
                    **transport.SSH_OPTIONS,
                )
                await self._hold(certificate, caller.site, connection, messages)
        return websocket

    async def _hold(
        self,
        certificate: PeerCertificate,
        site: str,
        connection: asyncssh.SSHServerConnection,
        messages: Messages,
    ) -> None:
        log.info("%s has connected", site)
        ended = asyncio.create_task(connection.wait_closed())
        self._held[connection] = _Held(site, certificate, ended)
        try:
            if not self._node.is_leaving:
                await asyncio.wait([ended])
            if not (connection.is_closed() or self._node.stopping):
                await _lull(messages)
        finally:
            del self._held[connection]
            connection.abort()
            if self.tunnels.own.get(site) is connection:
                del self.tunnels.own[site]
                log.info("%s has gone", site)

    async def check_links(self) -> None:
        """End the tunnels of those that are revoked or have expired."""
        await asyncio.sleep(_REVOCATION_SECONDS)
        for connection, held in self._held.items():
            latest = self.tunnels.renewed.get(held.site, held.certificate)
            if latest.key == held.certificate.key and latest.serial > held.certificate.serial:
                held.certificate = latest
            try:
                self._node.trust.holder_of(held.certificate)
            except Refused as refusal:
                log.warning("%s", refusal.message)
                connection.abort()

    async def let_go(self) -> None:
        for held in self._held.values():
            held.ended.cancel()


async def _lull(messages: Messages) -> None:
    """Wait for a moment between requests, but for less than callers wait for the next tunnel."""
    deadline = time.monotonic() + _LULL_DEADLINE
    while messages.silent_seconds < _LULL_SECONDS and time.monotonic() < deadline:
        await asyncio.sleep(_LULL_SECONDS / 4)


async def main(node: Node) -> None:
    directory = DirectoryWatcher(node, await node.join())
    tunnels = Tunnels(node, peers := Peers(node))
    relay = Relay(node, directory, tunnels)
    routes = [*tunnels.routes(), *Announcer(node, peers, tunnels.own).routes()]
    await peers.join(routes)
    node.repeat("checking the links' certificates", relay.check_links)
    node.on_leaving.append(relay.let_go)
    node.wind_down = tunnels.is_passing
    node.streams |= {"tunnel": relay.outside, "inner": relay.inside}
    await node.serve(
        [
            Route("GET", transport.PATH, member("link"), relay.tunnel),
            Route("PUT", transport.PATH, member("link"), relay.renewed),
            Route("GET", PROPOSALS_PATH, member(OPERATOR), relay.proposals),
            *routes,
        ],
        directory.status_fields,
    )
