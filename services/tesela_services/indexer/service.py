import asyncio
import logging
import shutil
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from aiohttp import web

from ..contract.indexing import IndexAnswer, IndexPosition, IndexQuery, IndexUpdate
from ..runtime.access import member
from ..runtime.database import Corrupt
from ..runtime.node import Node
from ..runtime.web import Route, body
from .engine import Engine
from .sqlite.engine import SqliteEngine

log = logging.getLogger(__name__)
T = TypeVar("T")

ENGINES: dict[str, Callable[[Path], Engine]] = {"sqlite": SqliteEngine}


class Indexer:
    def __init__(self, data: Path, engine: Callable[[Path], Engine]) -> None:
        self._folder, self._open = data / "index", engine
        self._lock = threading.Lock()
        try:
            self._engine = engine(self._folder)
        except Corrupt:
            self._start_afresh()

    def _start_afresh(self) -> None:
        log.warning("the index is damaged; storage will fill a new one")
        shutil.rmtree(self._folder)
        self._engine = self._open(self._folder)

    def _guarded(self, work: Callable[[Any], T], message: object) -> T:
        with self._lock:
            try:
                return work(message)
            except Corrupt:
                self._start_afresh()
                return work(message)

    async def update(self, request: web.Request) -> IndexPosition:
        return await asyncio.to_thread(
            self._guarded, self._update, await body(request, IndexUpdate)
        )

    def _update(self, update: IndexUpdate) -> IndexPosition:
        """Takes changes only where they carry on from the last; the answer says where that is."""
        journal, position = self._engine.position()
        # Ahead of the journal means that storage was put back to an earlier time.
        if journal != update.journal.id or position > update.journal.end:
            self._engine.reset(update.journal.id)
            position = 0
        if update.changes and update.after == position:
            self._engine.apply(update.changes)
        return IndexPosition(position=self._engine.position()[1])

    async def search(self, request: web.Request) -> IndexAnswer:
        return await asyncio.to_thread(self._guarded, self._search, await body(request, IndexQuery))

    def _search(self, asked: IndexQuery) -> IndexAnswer:
        journal, position = self._engine.position()
        if journal != asked.journal.id or position < asked.journal.end:
            return IndexAnswer(behind=True)
        return IndexAnswer(rows=self._engine.search(asked.query))


async def main(node: Node) -> None:
    indexer = Indexer(node.data, ENGINES[str(node.config.settings["engine"])])
    own_storage = member("storage", node.me.site)
    await node.join()
    await node.serve(
        [
            Route("POST", "/v1/index", own_storage, indexer.update),
            Route("POST", "/v1/index/search", own_storage, indexer.search),
        ]
    )
