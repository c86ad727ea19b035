"""The sites' tunnels, whichever replica of the relay holds each."""

import asyncio
import contextlib
import time
from collections import defaultdict
from typing import Any

import asyncssh
from aiohttp import web

from ..contract.caller import CONNECT_DEADLINE
from ..contract.certificates import PeerCertificate, peer_certificate
from ..contract.errors import Problem, Refused
from ..contract.files import Model
from ..contract.streams import Messages, Stream, splice
from ..runtime.node import Node
from ..runtime.web import Route, body
from ..tunnel import transport
from .peers import PEER, Peer, Peers

_PATH = "/v1/peers/tunnels"
_REDIAL_SECONDS, _PAUSE_SECONDS = 3.0, 0.1
_IDLE_SECONDS = 1.0


class _Held(Model):
    sites: tuple[str, ...]


class _Shown(Model):
    certificate: str  # DER, in hexadecimal


class Tunnels:
    def __init__(self, node: Node, peers: Peers) -> None:
        self._node, self._peers = node, peers
        self.own: dict[str, asyncssh.SSHServerConnection] = {}
        self.renewed: dict[str, PeerCertificate] = {}
        self._holders: dict[str, Peer] = {}
        # Sites that had a tunnel, each with when it was first missed.
        self._missed: dict[str, float | None] = {}
        self._passed = defaultdict[str, dict[Any, Messages]](dict)  # by the caller's writer

    def routes(self) -> list[Route]:
        return [
            Route("GET", _PATH, PEER, self._list),
            Route("GET", f"{_PATH}/{{site}}", PEER, self._pass_on),
            Route("PUT", f"{_PATH}/{{site}}", PEER, self._moved),
            Route("PUT", f"{_PATH}/{{site}}/certificate", PEER, self._renewal),
        ]

    def take(self, site: str, connection: asyncssh.SSHServerConnection) -> None:
        self._end(site)
        self.own[site] = connection
        self._peers.tell("PUT", f"{_PATH}/{site}", self._peers.me)

    def _end(self, site: str) -> None:
        """A link has one tunnel, so all that went through an earlier one is dead."""
        if older := self.own.pop(site, None):
            older.abort()
        for writer in self._passed.pop(site, ()):
            writer.close()
        self._holders.pop(site, None)
        self._missed[site] = None

    def note_renewal(self, site: str, der: bytes) -> None:
        self.renewed[site] = peer_certificate(der)
        self._peers.tell("PUT", f"{_PATH}/{site}/certificate", _Shown(certificate=der.hex()))

    async def open(self, site: str, caller: Any, stack: contextlib.AsyncExitStack) -> Stream | None:
        """A stream to a site's link, which lasts until `stack` closes."""
        while site not in self.own:
            if holder := self._holders.get(site) or await self._find(site):
                try:
                    websocket = await self._peers.websocket(holder, f"{_PATH}/{site}", stack)
                except (Problem, TimeoutError):
                    if self._holders.get(site) == holder:
                        del self._holders[site]
                        continue
                else:
                    self._holders.setdefault(site, holder)
                    self._missed[site] = None
                    messages = self._passed[site][caller] = Messages(websocket)
                    stack.callback(self._passed[site].pop, caller)
                    return messages, messages
            if not self._is_expected(site):
                return None
            await asyncio.sleep(_PAUSE_SECONDS)
        return await self._through_own(site)

    def is_passing(self) -> bool:
        """Whether bytes flow to or from another replica. It may be called from any thread."""
        streams = (one for its in [*self._passed.values()] for one in [*its.values()])
        return any(one.silent_seconds < _IDLE_SECONDS for one in streams)

    def _is_expected(self, site: str) -> bool:
        """A link whose replica has ended dials another at once, and its callers wait for that."""
        if not (self._peers.others and site in self._missed):
            return False
        since = self._missed[site] = self._missed[site] or time.monotonic()
        return time.monotonic() < since + _REDIAL_SECONDS

    async def _through_own(self, site: str) -> Stream:
        deadline = CONNECT_DEADLINE * self._node.caller.time_scale()
        opening = self.own[site].open_connection(*transport.INBOUND, **transport.BULK)
        return await asyncio.wait_for(opening, deadline)

    async def _find(self, site: str) -> Peer | None:
        async with contextlib.aclosing(self._peers.ask(_Held, _PATH)) as answers:
            async for peer, held in answers:
                if site in held.sites:
                    return peer
        return None

    async def _list(self, request: web.Request) -> _Held:
        return _Held(sites=tuple(self.own))

    async def _pass_on(self, request: web.Request) -> web.WebSocketResponse:
        """Only through a tunnel of its own, so that no stream goes round in a circle."""
        if (site := request.match_info["site"]) not in self.own:
            raise Refused(404, f"cannot reach {site[:64]} through this replica")
        try:
            stream = await self._through_own(site)
        except (asyncssh.Error, OSError):
            raise Refused(503, f"cannot reach {site}: its link does not answer") from None
        with contextlib.closing(stream[1]):
            # Without a heartbeat: a stream whose reader is slow would not answer one.
            websocket = web.WebSocketResponse(compress=False, timeout=1)
            await websocket.prepare(request)
            messages = Messages(websocket)
            await splice((messages, messages), stream)
        return websocket

    async def _moved(self, request: web.Request) -> None:
        holder, site = await body(request, Peer), request.match_info["site"]
        if holder != self._peers.me:
            self._end(site)
            self._holders[site] = holder
            self._peers.others.add(holder)

    async def _renewal(self, request: web.Request) -> None:
        der = bytes.fromhex((await body(request, _Shown)).certificate)
        self.renewed[request.match_info["site"]] = peer_certificate(der)
