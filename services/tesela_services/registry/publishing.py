"""Changing the membership, and telling those who wait for that, at whichever replica."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Generic, TypeVar

from aiohttp import web

from ..contract.clients import WATCH_SECONDS
from ..contract.errors import Problem, Refused
from ..contract.files import Model
from ..contract.messages import Directory, Trust, TrustChange
from ..runtime.access import Principal
from ..runtime.audit import Actor
from ..runtime.node import Node
from ..runtime.web import Route
from .membership import Membership

log = logging.getLogger(__name__)
T = TypeVar("T")
D = TypeVar("D", Trust, Directory)

_CHECK_SECONDS = 2.0  # between two looks for a failover, and the longest wait for one look
_VERSIONS_KEPT, _TRUSTS_KEPT = 1000, 16
_ADOPT_SECONDS = 0.05  # for the service to take up the trust that it has published


class Edition(Generic[D]):
    """A document with its version and its JSON, worked out once for all who ask."""

    def __init__(self, content: D) -> None:
        self.content: D = content
        self.version, self.text = content.version, content.model_dump_json().encode()


class Publisher:
    def __init__(self, node: Node, roster: Membership) -> None:
        self._node, self._roster = node, roster
        self._news = node.records.news("membership") if node.records.is_shared else None
        self._heard: object = None
        self._changing, self._published = asyncio.Lock(), asyncio.Condition()
        self._next_check: asyncio.Task[bool] | None = None
        self.trust, self.directory = Edition(roster.trust), Edition(roster.directory)
        self._had = deque(["", self.trust.version, self.directory.version], _VERSIONS_KEPT)
        self._trusts = deque([self.trust], _TRUSTS_KEPT)
        self._changes: dict[str, bytes] = {}  # by the version that they lead from
        node.on_leaving.append(self._wake)
        if self._news:
            node.repeat("following the other replicas", self._follow)
            node.identify = self._identify

    async def change(self, change: Callable[..., T], *arguments: object) -> T:
        async with self._changing:
            result = await asyncio.to_thread(change, *arguments)
            if self._news:
                await asyncio.to_thread(self._news.tell)
            await self._refresh()
        return result

    async def _refresh(self) -> None:
        roster = self._roster
        await asyncio.to_thread(roster.refresh)
        if roster.directory != self.directory.content:
            self.directory = Edition(roster.directory)
        if roster.trust != self.trust.content:
            self.trust, self._changes = Edition(roster.trust), {}
            self._trusts.append(self.trust)
        self._had += {self.trust.version, self.directory.version} - {*self._had}
        if notice := roster.tables.notice:
            roster.tables.notice = ""
            log.error("%s", notice)
            self._node.audit.note(Actor(str(self._node.me), ""), "admin", notice)
            if self._news:
                await asyncio.to_thread(self._news.tell)
        await self._wake()

    def trust_since(self, known: str) -> bytes:
        """A `TrustChange`; or the whole Trust, for one who is too far behind."""
        if known not in self._changes:
            if not (old := next((one for one in self._trusts if one.version == known), None)):
                return self.trust.text
            change = TrustChange.between(old.content, self.trust.content)
            self._changes[known] = change.model_dump_json().encode()
        return self._changes[known]

    async def _wake(self) -> None:
        async with self._published:
            self._published.notify_all()

    async def until(self, changed: Callable[[], bool]) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(WATCH_SECONDS), self._published:
                await self._published.wait_for(lambda: self._node.is_leaving or changed())

    async def newer(self, version: Callable[[], str], known: str) -> None:
        """Wait for a version after `known`, which may be from a replica that is ahead of this."""
        is_current = version() == known or await self._catch_up()
        if not (is_current or known in self._had or not known):
            raise Refused(503, "cannot tell what is current: the registry's database is away")
        await self.until(lambda: version() != known)

    def caught_up(self, routes: Iterable[Route]) -> list[Route]:
        """The routes, answering by all that any replica has acknowledged."""

        async def handle(route: Route, request: web.Request) -> web.StreamResponse | Model | None:
            await self._catch_up()
            return await route.handler(request)

        return [route._replace(handler=partial(handle, route)) for route in routes]

    async def _identify(self, request: web.Request) -> Principal:
        """A deputy may have been admitted a moment ago, by another replica."""
        try:
            return self._node.trust.identify(request)
        except Refused as refusal:
            if refusal.status != 403:
                raise
        await self._catch_up()
        await asyncio.sleep(_ADOPT_SECONDS)
        return self._node.trust.identify(request)

    async def _catch_up(self) -> bool:
        """False while the database is away. Callers share one look at it."""
        if not self._news:
            return True
        check = self._next_check = self._next_check or asyncio.create_task(self._check())
        await asyncio.wait([check], timeout=_CHECK_SECONDS * self._roster.trust.time_scale)
        return check.done() and check.result()

    async def _check(self) -> bool:
        assert self._news is not None
        async with self._changing:
            self._next_check = None
            try:
                latest = await asyncio.to_thread(self._news.latest)
                has_failed_over = self._roster.tables.has_failed_over
                if latest != self._heard or await asyncio.to_thread(has_failed_over):
                    await self._refresh()
                    self._heard = latest
            except Problem:
                return False
        return True

    async def _follow(self) -> None:
        assert self._news is not None
        mark = self._news.mark
        if not await self._catch_up():
            raise Problem("cannot read the records; answering by what was read last")
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._news.changed(mark), _CHECK_SECONDS)
