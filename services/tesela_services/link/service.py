import asyncio
import contextlib
import logging
import random
import ssl
import time
from functools import partial
from typing import cast

import asyncssh

from ..contract.caller import CONNECT_DEADLINE, NO_ROUTE, Endpoint
from ..contract.clients import WATCH_SECONDS
from ..contract.errors import Problem, Refused, Unreachable
from ..contract.names import CENTRE, Address, Ref
from ..contract.own_services import WAY_PORT, WAYS
from ..contract.relay import ADDRESS_PATH, RelayAddress
from ..contract.streams import Messages, Stream, splice
from ..runtime.node import Node
from ..runtime.pipes import dial, dial_out
from ..tunnel import transport
from ..tunnel.sni_router import route_by_sni
from .addresses import Addresses

log = logging.getLogger(__name__)

_RENEWAL_SECONDS = 0.25
_LASTING_SECONDS = 2.0
_QUEUED_SECONDS, _AFTER_A_QUEUE_SECONDS = 5.0, (45.0, 90.0)
_FIRST_TRY_SECONDS, _MAX_TRY_SECONDS = 1.0, 600.0


class Link:
    def __init__(self, node: Node) -> None:
        self._node, self._vo = node, node.me.vo
        self._relay = node.config.needs["relay"]
        self._offered: dict[Ref, Address] = {one.ref: one for one in node.config.offers}
        self._addresses = Addresses(node.home, self._relay)
        self._tunnel: asyncssh.SSHClientConnection | None = None
        self._refused_at: Endpoint | None = None  # where the relay last said that it is revoked
        self._dialling = 0.0  # seconds, without the pauses, since its last tunnel
        self.trouble = "it has not dialled the centre yet"

    async def hold(self) -> None:
        """Connect, and raise when that fails, or soon ends. After a lasting one, dial at once."""
        began = time.monotonic()
        try:
            await self._connected_to_any()
            self.trouble = "the connection to the centre has ended"
            if time.monotonic() < began + _LASTING_SECONDS:
                raise Unreachable(self.trouble)
            log.warning("%s", self.trouble)
        except Problem as problem:
            self.trouble = problem.message
            raise
        finally:
            self._tunnel = None

    def _endpoint(self, address: RelayAddress) -> Endpoint:
        proxy = self._node.config.settings.get("proxy")
        return Endpoint(address.host, address.port, str(proxy) if proxy else None)

    async def _connected_to_any(self) -> None:
        """Whatever answers at an address must show the relay's certificate."""
        failures = []
        for address in self._addresses.to_try():
            began = time.monotonic()
            try:
                return await self._connected(address, began)
            except Unreachable as failure:
                self._dialling += time.monotonic() - began
                failures.append(failure.message)
            except Refused as refusal:
                self._refused_at = self._endpoint(address) if refusal.status == 403 else None
                raise
        raise Unreachable("; ".join(failures))

    async def _connected(self, address: RelayAddress, began: float) -> None:
        endpoint = self._endpoint(address)
        tls, time_scale = self._node.trust.client_tls, self._node.caller.time_scale()
        opening = self._node.caller.websocket(
            self._relay, endpoint, transport.PATH, transport.HEARTBEAT_SECONDS * time_scale
        )
        async with opening as websocket, transport.as_socket(Messages(websocket)) as stream:
            try:
                async with asyncio.timeout(transport.HANDSHAKE_SECONDS * time_scale):
                    # The relay's certificate has said who it is, so no SSH key has to.
                    tunnel = await asyncssh.run_client(
                        stream,
                        username="link",
                        known_hosts=None,
                        client_keys=None,
                        agent_path=None,
                        **transport.SSH_OPTIONS,
                    )
                    await tunnel.start_server(lambda *origin: self._inbound, *transport.INBOUND)
            except (asyncssh.Error, OSError):
                return
            self._tunnel, self._refused_at, self.trouble = tunnel, None, ""
            log.info("connected to the centre at %s", address)
            waited, self._dialling = self._dialling + time.monotonic() - began, 0.0
            tasks = [asyncio.create_task(self._show_renewals(endpoint, tls))]
            if self._node.config.run_by != CENTRE:  # The lead configures the others.
                self._addresses.answers(address)
                listening = self._listen(endpoint, waited / time_scale)
                tasks += map(asyncio.create_task, (listening, self._try_announced()))
            try:
                await tunnel.wait_closed()
            finally:
                for task in tasks:
                    task.cancel()

    async def _listen(self, endpoint: Endpoint, waited: float) -> None:
        """Long-poll for the relay's address. The next request tells it what is on the disk here.

        If the tunnel has `waited` its turn, other links still do, and they come first.
        """
        if waited > _QUEUED_SECONDS:
            await asyncio.sleep(random.uniform(*_AFTER_A_QUEUE_SECONDS))
        caller, known, endpoint = self._node.caller, "", endpoint._replace(is_queued=True)
        while True:
            path, deadline = f"{ADDRESS_PATH}?known={known}", WATCH_SECONDS + 10
            try:
                async with caller.open(
                    self._relay, "GET", path, endpoint=endpoint, deadline=deadline
                ) as reply:
                    text = await reply.content.read(1 << 12)
                if text:
                    self._addresses.announce(told := RelayAddress.model_validate_json(text))
                    known = told.version
            except (Problem, ValueError) as error:
                if isinstance(error, Refused) and error.status in NO_ROUTE:  # a relay of 0.1.0
                    return
                await asyncio.sleep(_FIRST_TRY_SECONDS)

    async def _try_announced(self) -> None:
        """Once a new address answers, it is the first to be dialled. The tunnel stays as it is."""
        pause = _FIRST_TRY_SECONDS
        while True:
            if address := self._addresses.untried:
                with contextlib.suppress(Problem):
                    async with self._node.caller.open(
                        self._relay, "PUT", transport.PATH, endpoint=self._endpoint(address)
                    ):
                        self._addresses.answers(address)
            pause = min(2 * pause, _MAX_TRY_SECONDS) if address else _FIRST_TRY_SECONDS
            await asyncio.sleep(pause)

    async def _show_renewals(self, endpoint: Endpoint, shown: ssl.SSLContext) -> None:
        """Show the relay each new certificate: it ends a tunnel when the last one expires."""
        while True:
            await asyncio.sleep(_RENEWAL_SECONDS)
            if (tls := self._node.trust.client_tls) is not shown:
                with contextlib.suppress(Problem):
                    async with self._node.caller.open(
                        self._relay, "PUT", transport.PATH, endpoint=endpoint
                    ):
                        shown = tls

    async def _inbound(self, reader: object, writer: object) -> None:
        await route_by_sni(self._vo, (reader, writer), self._to_own)

    async def outbound(self, reader: object, writer: object) -> None:
        await route_by_sni(self._vo, (reader, writer), self._to_any)

    async def by_way(self, name: str, reader: object, writer: asyncio.StreamWriter) -> None:
        """From one of the site's own services to one of the centre's, in any protocol."""
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncssh.Error):
            if self._tunnel:
                deadline = CONNECT_DEADLINE * self._node.caller.time_scale()
                opening = self._tunnel.open_connection(name, WAY_PORT)
                await splice((reader, writer), await asyncio.wait_for(opening, deadline))

    async def _to_own(self, wanted: Ref) -> Stream | None:
        """Connect to an offered service. The centre reaches nothing else in the hospital."""
        return await dial(self._offered[wanted]) if wanted in self._offered else None

    async def _to_any(self, wanted: Ref) -> Stream | None:
        if self._refused_at and wanted == self._node.config.needs["registry"].ref:
            # The public port leads there too. Only the registry's word makes a service give up,
            # and until storage has it, it acknowledges objects whose key it can no longer get.
            return await dial_out(self._refused_at)
        if wanted.site == self._node.me.site or self._tunnel is None:
            return await self._to_own(wanted)
        deadline = CONNECT_DEADLINE * self._node.caller.time_scale()
        return await asyncio.wait_for(self._tunnel.open_connection(CENTRE, 1), deadline)


async def main(node: Node) -> None:
    await node.join()
    link = Link(node)
    node.repeat("linking to the centre", link.hold)
    node.streams["out"] = link.outbound
    for name in cast(list[str], node.config.settings.get(WAYS, [])):
        node.streams[name] = partial(link.by_way, name)
    await node.serve([], lambda: {"trouble": link.trouble})
