import asyncio
import threading
from collections.abc import Callable
from pathlib import Path

from aiohttp import web

from ..contract.messages import IndexAnswer, IndexPosition, IndexQuery, IndexUpdate
from ..dicom.matching import conditions
from ..runtime.access import member
from ..runtime.node import Node
from ..runtime.web import Route, body
from .engine import Engine
from .sqlite import SqliteEngine

ENGINES: dict[str, Callable[[Path], Engine]] = {"sqlite": SqliteEngine}


class Indexer:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._lock = threading.Lock()

    async def update(self, request: web.Request) -> IndexPosition:
        return await asyncio.to_thread(self._update, await body(request, IndexUpdate))

    def _update(self, update: IndexUpdate) -> IndexPosition:
        """Takes changes only where they carry on from the last; the answer says where that is."""
        with self._lock:
            journal, position = self._engine.position()
            # Ahead of the journal means that storage was put back to an earlier time.
            if journal != update.journal.id or position > update.journal.end:
                self._engine.reset(update.journal.id)
                position = 0
            if update.changes and update.after == position:
                self._engine.apply(update.changes)
            return IndexPosition(position=self._engine.position()[1])

    async def search(self, request: web.Request) -> IndexAnswer:
        return await asyncio.to_thread(self._search, await body(request, IndexQuery))

    def _search(self, asked: IndexQuery) -> IndexAnswer:
        query = asked.query
        with self._lock:
            journal, position = self._engine.position()
            if journal != asked.journal.id or position < asked.journal.end:
                return IndexAnswer(rows=None)
            rows = self._engine.search(query.level, conditions(query), query.offset, query.limit)
        return IndexAnswer(rows=rows)


async def main(node: Node) -> None:
    indexer = Indexer(ENGINES[str(node.config.settings["engine"])](node.data))
    own_storage = member("storage", node.me.site)
    await node.join()
    await node.serve(
        [
            Route("POST", "/v1/index", own_storage, indexer.update),
            Route("POST", "/v1/index/search", own_storage, indexer.search),
        ]
    )
