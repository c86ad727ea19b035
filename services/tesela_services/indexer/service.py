import asyncio
import logging
import shutil
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from aiohttp import web

from ..contract.errors import BadInput
from ..contract.indexing import Cypher, IndexAnswer, IndexPosition, IndexQuery, IndexUpdate, Rows
from ..runtime.access import member
from ..runtime.database import Corrupt
from ..runtime.node import Node
from ..runtime.web import Route, body
from .engine import Engine, Graph
from .reports import question
from .sqlite.engine import SqliteEngine

log = logging.getLogger(__name__)
T = TypeVar("T")

_MAX_UPDATE = 256 << 20


def _graph(folder: Path) -> Engine:
    from .graph.engine import GraphEngine

    return GraphEngine(folder)


ENGINES: dict[str, Callable[[Path], Engine]] = {"sqlite": SqliteEngine, "graph": _graph}


class Indexer:
    def __init__(self, folder: Path, engine: Callable[[Path], Engine]) -> None:
        self._folder, self._open = folder, engine
        # A report query can take long, so it holds up only its own kind. Its lock is taken last.
        self._working, self._asking = threading.Lock(), threading.Lock()
        self._emptied = False  # since it was last found level with the journal
        try:
            self._engine = engine(self._folder)
        except Corrupt:
            self._start_afresh()

    def _start_afresh(self) -> None:
        log.warning("the index is damaged; storage will fill a new one")
        shutil.rmtree(self._folder)
        self._engine = self._open(self._folder)

    def _replace(self) -> None:
        with self._asking:
            self._emptied = True
            self._engine.close()
            self._start_afresh()

    def _guarded(self, work: Callable[[Any], T], message: object) -> T:
        with self._working:
            try:
                return work(message)
            except Corrupt:
                self._replace()
                return work(message)

    async def update(self, request: web.Request) -> IndexPosition:
        update = await body(request, IndexUpdate, _MAX_UPDATE)
        return await asyncio.to_thread(self._guarded, self._update, update)

    def _update(self, update: IndexUpdate) -> IndexPosition:
        """Takes changes only where they carry on from the last; the answer says where that is."""
        journal, position = self._engine.position()
        # Ahead of the journal means that storage was put back to an earlier time.
        if journal != update.journal.id or position > update.journal.end:
            with self._asking:
                self._emptied = True
                self._engine.reset(update.journal.id)
            position = 0
        if update.changes and update.after == position:
            self._engine.apply(update.changes)
        return IndexPosition(position=self._engine.position()[1])

    async def search(self, request: web.Request) -> IndexAnswer:
        asked = await body(request, IndexQuery)
        answer = await asyncio.to_thread(self._guarded, self._search, asked)
        return answer if asked.query or answer.behind else await asyncio.to_thread(self._ask, asked)

    def _search(self, asked: IndexQuery) -> IndexAnswer:
        journal, position = self._engine.position()
        if journal != asked.journal.id or position < asked.journal.end:
            return IndexAnswer(behind=True)
        self._emptied = False
        return IndexAnswer(
            rows=self._engine.search(asked.query, asked.allowed) if asked.query else []
        )

    def _ask(self, asked: IndexQuery) -> IndexAnswer:
        try:
            with self._asking:
                if self._emptied:
                    return IndexAnswer(behind=True)
                if asked.reports:
                    return IndexAnswer(
                        reports=self._engine.reports(question(asked.reports, asked.allowed))
                    )
                return IndexAnswer(table=self._cypher(asked.cypher or Cypher(query="")))
        except Corrupt:
            with self._working:
                self._replace()
            return IndexAnswer(behind=True)

    def _cypher(self, asked: Cypher) -> Rows:
        if not isinstance(self._engine, Graph):
            raise BadInput(
                "cannot run Cypher: this site's index is no graph",
                "set `indexer: {engine: graph}` for it",
            )
        columns, rows, more = self._engine.cypher(asked.query)
        return Rows(columns=columns, rows=rows, more=more)


async def main(node: Node) -> None:
    kind = str(node.config.settings["engine"])
    indexer = Indexer(node.data / "index" / kind, ENGINES[kind])
    own_storage = member("storage", node.me.site)
    await node.join()
    await node.serve(
        [
            Route("POST", "/v1/index", own_storage, indexer.update),
            Route("POST", "/v1/index/search", own_storage, indexer.search),
        ]
    )
