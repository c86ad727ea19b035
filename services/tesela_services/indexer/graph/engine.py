"""Reports in a graph, and tags in SQLite beside it."""

from collections.abc import Sequence
from pathlib import Path

from ...contract.errors import Problem
from ...contract.indexing import Allowed, Change
from ...contract.reports.query import QUERY_SECONDS, ReportAnswer
from ...contract.searches import Match, Query
from ...runtime.footing import Footing
from ..reports import Question
from ..sqlite.engine import SqliteEngine
from . import cypher, reports, writing
from .store import Following, Store, require_known_format


class GraphEngine:
    """The graph is written first. If a kill leaves it ahead, it takes those changes in again."""

    def __init__(self, folder: Path) -> None:
        require_known_format(folder)
        self._tags = SqliteEngine(folder, keep_reports=False)
        try:
            self._graph = Store(folder)
        except Problem:
            self._tags.close()
            raise

    def position(self) -> tuple[str, int]:
        (journal, line), graph = self._tags.position(), self._graph.following()
        # Otherwise one of the two was lost. Following no journal has both filled anew.
        return (journal, line) if graph.journal == journal and graph.line >= line else ("", 0)

    def reset(self, journal: str) -> None:
        if self._graph.following().unused:
            self._graph.erase()
        self._graph.follow(Following(journal, 0, 0))
        self._tags.reset(journal)

    def apply(self, changes: Sequence[Change]) -> None:
        if changes:
            writing.apply(self._graph, changes)
            self._tags.apply(changes)

    def search(self, query: Query, allowed: Allowed = None) -> list[Match]:
        return self._tags.search(query, allowed)

    def reports(self, question: Question) -> ReportAnswer:
        with self._graph.reading(QUERY_SECONDS) as session:
            return reports.answer(session, question)

    def cypher(self, text: str) -> cypher.Answer:
        """Its columns, its first rows, and whether there are more."""
        with self._graph.reading(QUERY_SECONDS) as session:
            return cypher.run(session, text)

    def count(self) -> int:
        return self._tags.count()

    def close(self) -> None:
        self._graph.close()
        self._tags.close()


def open_engine(footing: Footing) -> GraphEngine:
    return GraphEngine(footing.folder)
