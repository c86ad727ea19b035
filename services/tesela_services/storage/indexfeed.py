"""Keeps the indexer level with the journal, and searches it only when it is."""

import asyncio
import contextlib
import logging

from ..contract.clients import IndexerClient
from ..contract.errors import Problem, Refused
from ..contract.messages import (
    Attributes,
    Change,
    IndexQuery,
    IndexUpdate,
    Journal,
    Match,
    Query,
    Value,
)
from .archive import Archive
from .catalogue import BATCH_BYTES, Entry, Line

log = logging.getLogger(__name__)

CATCH_UP_SECONDS = 8.0
_BATCH = 500
_GATHER_SECONDS = 0.2
_IDLE_SECONDS = 60.0


class IndexFeed:
    def __init__(self, archive: Archive, indexer: IndexerClient, changed: asyncio.Event) -> None:
        self._archive, self._indexer, self._changed = archive, indexer, changed
        self._position: int | None = None  # as the indexer last told it
        self._feeding = asyncio.Lock()

    async def tend(self) -> None:
        """One round of the background work. An idle round notices an index that was lost."""
        self._changed.clear()
        await self._catch_up(await asyncio.to_thread(self._archive.catalogue.journal))
        try:
            await asyncio.wait_for(self._changed.wait(), _IDLE_SECONDS)
            await asyncio.sleep(_GATHER_SECONDS)
        except TimeoutError:
            self._position = None

    async def flush(self) -> None:
        """Bring the index up to date now, if it can be reached."""
        with contextlib.suppress(Problem):
            await self._catch_up(await asyncio.to_thread(self._archive.catalogue.journal))

    async def search(self, query: Query) -> list[Match]:
        """Finds all that was acknowledged before the call, or fails."""
        journal = await asyncio.to_thread(self._archive.catalogue.journal)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CATCH_UP_SECONDS):
                while True:
                    await self._catch_up(journal)
                    answer = await self._indexer.search(IndexQuery(journal=journal, query=query))
                    if answer.rows is not None:
                        return answer.rows
                    self._position = None
        self._changed.set()
        raise Refused(
            503,
            f"cannot search: {self._indexer.to} is catching up or does not answer",
            "try again shortly",
        )

    async def _catch_up(self, goal: Journal) -> None:
        catalogue = self._archive.catalogue
        while self._position is None or self._position < goal.end:
            async with self._feeding:
                after = self._position
                lines = (
                    [] if after is None else await asyncio.to_thread(catalogue.lines, after, _BATCH)
                )
                update = IndexUpdate(
                    journal=await asyncio.to_thread(catalogue.journal),
                    after=after or 0,
                    changes=await self._changes(lines),
                )
                self._position = await self._indexer.update(update)
                await asyncio.to_thread(catalogue.confirm, self._position)

    async def _changes(self, lines: list[Line]) -> list[Change]:
        changes, size = [], 0
        for line in lines:
            attributes, values = (
                (line.found or await self._reread(line.entry)) if line.entry else (None, [])
            )
            changes.append(
                Change(
                    position=line.position,
                    instance=line.instance,
                    attributes=attributes,
                    values=values,
                )
            )
            if (
                size := size + sum(len(path) + len(text) + 24 for path, _, _, text in values)
            ) > BATCH_BYTES:
                break
        return changes

    async def _reread(self, entry: Entry) -> tuple[Attributes, list[Value]]:
        key = await self._archive.key.private()
        try:
            found = await asyncio.to_thread(self._archive.examine, entry.eouid, key)
            return found.attributes, found.values
        except Problem as problem:
            # One damaged object must neither stall the index nor vanish from it.
            log.error("%s", problem.message)
            return {
                "StudyInstanceUID": entry.study,
                "SeriesInstanceUID": entry.series,
                "SOPInstanceUID": entry.instance,
                "SOPClassUID": entry.sop_class,
            }, []
