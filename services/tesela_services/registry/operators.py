"""The registry's routes for named operators."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any, get_args

from aiohttp import web

from ..contract import certificates
from ..contract.config import IDENTITY
from ..contract.errors import BadInput, Refused
from ..contract.messages import Chain
from ..contract.names import DEPUTY, ref_of_tls_name
from ..contract.operators import (
    LEADS_NAME,
    OPERATORS,
    PASSAGE,
    VIEW,
    Login,
    OperatorList,
    Removal,
    RemovalOrder,
    Warrant,
    deputy_identity,
)
from ..contract.streams import Messages, splice
from ..runtime.access import ANYONE, LEAD, LEAD_IN_PERSON
from ..runtime.audit import Actor
from ..runtime.client_hello import HELLO_SECONDS, read_hello
from ..runtime.node import Node
from ..runtime.pipes import dial
from ..runtime.web import Route, body, content, note
from .deputies import Kind
from .membership import Membership

_REMOVAL_SECONDS = 0.5


class Operators:
    def __init__(
        self, node: Node, roster: Membership, change: Callable[..., Awaitable[Any]]
    ) -> None:
        """`change` runs a function that changes the trust, and then publishes that."""
        self._node, self._roster, self._change = node, roster, change
        self._deputies = roster.deputies
        self._has_invited = node.records.file(f"{IDENTITY}/has-invited")  # in no backup

    async def remove_restored(self) -> None:
        """A backup has deputies who may have been removed since it was made."""
        if (restored := self._deputies.listed()) and self._has_invited.read() is None:
            for one in restored:
                await self._change(self._deputies.remove, one.name, ("token", "invitation"))

    def routes(self) -> list[Route]:
        return [
            Route("POST", OPERATORS, LEAD_IN_PERSON, self._invite),
            Route("GET", OPERATORS, LEAD, self._list),
            Route("POST", f"{OPERATORS}/logins", ANYONE, self._log_in),
            Route("POST", f"{OPERATORS}/{{name}}/removal", LEAD_IN_PERSON, self._remove),
            Route("PUT", VIEW, LEAD, self._put_view),
            Route("GET", VIEW, LEAD, self._get_view),
            Route("GET", PASSAGE, LEAD, self._passage),
        ]

    async def _invite(self, request: web.Request) -> None:
        warrant = await body(request, Warrant)
        if warrant.name == LEADS_NAME:
            raise BadInput(f"the name {LEADS_NAME} is reserved", "choose another")
        if not warrant.is_valid(self._node.config.ca, self._node.me.vo):
            raise BadInput(f"cannot invite {warrant.name}: the VO's root did not sign that")
        await asyncio.to_thread(self._has_invited.write, b"")
        await asyncio.to_thread(self._deputies.invite, warrant)
        note(request, "admin", f"invited the operator {warrant.name}")

    async def _list(self, request: web.Request) -> OperatorList:
        return OperatorList(operators=await asyncio.to_thread(self._deputies.listed))

    async def _log_in(self, request: web.Request) -> Chain:
        order, vo = await body(request, Login), self._node.me.vo
        proof, key = order.proof, certificates.requested_key(order.request)
        try:
            is_proven = proof.is_valid(self._node.config.ca, vo) and proof.public_key == key
        except ValueError:
            is_proven = False
        if not is_proven:
            raise Refused(403, f"cannot let {proof.name} in: {vo} did not invite that key")
        is_first = await self._change(self._deputies.admit, proof)
        identity = deputy_identity(vo, proof.name)
        names = certificates.alternative_names(identity, ())
        chain = await asyncio.to_thread(self._roster.certify, identity, order.request, names)
        event = "used their invitation" if is_first else "renewed their certificate"
        self._node.audit.note(Actor(DEPUTY + proof.name, request.remote or ""), "admin", event)
        return Chain(chain=chain)

    async def _remove(self, request: web.Request) -> Removal:
        name, order = request.match_info["name"][:64], await body(request, RemovalOrder)
        ending = () if order.keep_issued else get_args(Kind)
        removal: Removal = await self._change(self._deputies.remove, name, ending)
        issued = "kept" if order.keep_issued else "revoked"
        note(request, "admin", f"removed the operator {name}, and {issued} what they issued")
        return removal

    async def _put_view(self, request: web.Request) -> None:
        await asyncio.to_thread(self._deputies.keep_view, await content(request))

    async def _get_view(self, request: web.Request) -> web.Response:
        if not (view := await asyncio.to_thread(lambda: self._deputies.view)):
            raise Refused(404, "cannot tell what the VO runs", "ask its lead to run `tesela up`")
        return web.Response(body=view, content_type="application/json")

    async def _passage(self, request: web.Request) -> web.WebSocketResponse:
        """Pass a TLS connection on, unopened, to the member of the directory that it names."""
        websocket = web.WebSocketResponse(compress=False, timeout=1)
        await websocket.prepare(request)
        passing = asyncio.create_task(self._pass_on(Messages(websocket)))
        try:
            with contextlib.suppress(Refused):
                while not (passing.done() or self._node.is_leaving):
                    await asyncio.wait([passing], timeout=_REMOVAL_SECONDS)
                    self._node.trust.identify(request)
        finally:
            passing.cancel()
        return websocket

    async def _pass_on(self, caller: Messages) -> None:
        with contextlib.suppress(OSError):
            hello = await asyncio.wait_for(read_hello(caller), HELLO_SECONDS)
            wanted = ref_of_tls_name(self._node.me.vo, hello.server_name)
            if found := next((m for m in self._roster.directory.members if m.ref == wanted), None):
                stream = await dial(found)
                stream[1].write(hello.seen)
                await splice((caller, caller), stream)
