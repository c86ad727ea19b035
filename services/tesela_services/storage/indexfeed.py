"""Keeps the index up to date with the journal, and searches it only when it is."""

import asyncio
import contextlib
import logging
import time

from ..contract.attributes import UID_OF
from ..contract.clients import IndexerClient
from ..contract.errors import Problem, Refused, Unreachable
from ..contract.indexing import IndexAnswer, Indexed, IndexQuery, IndexUpdate, Journal
from ..contract.reports.query import QUERY_SECONDS
from ..contract.snapshots import Indexing
from ..runtime.cipher import Locked
from ..runtime.logs import describe
from ..runtime.node import Node
from .archive import Archive
from .catalogue import BATCH_BYTES, JournalRecord
from .entries import Entry

log = logging.getLogger(__name__)

CATCH_UP_SECONDS = 8.0
_BATCH = 500
_BATCH_SECONDS = 2.0
_GATHER_SECONDS = 0.5
_IDLE_SECONDS = 60.0

_Change = tuple[int, str, str]  # as `IndexUpdate.json_with` takes it


class IndexFeed:
    def __init__(
        self,
        node: Node,
        archive: Archive,
        indexer: IndexerClient,
        changed: asyncio.Event,
        filling: bool = False,
    ) -> None:
        """With `filling`, it feeds the new engine of a migration."""
        self._archive, self._indexer, self._changed = archive, indexer, changed
        self._filling = filling
        self._alone = node.replica.metric_slots is None and not node.records.is_shared
        self._position: int | None = None  # as the indexer last told it
        self._followed = ""  # the journal that this is a position in
        self._problem = ""
        self._node, self._feeding = node, node.records.lock("filling" if filling else "feeding")
        self._at_start: Journal | None = None
        with contextlib.suppress(Locked):
            self.note_start()

    def note_start(self) -> None:
        """It is told first, so that an index ahead of an old catalogue is not overtaken unseen."""
        is_known = self._alone and not self._archive.catalogue.is_restoring()
        self._at_start = self._archive.catalogue.journal() if is_known else None

    def doubt(self) -> None:
        """The index or the journal may have lost their last changes."""
        self._position = None
        self.wake()

    def wake(self) -> None:
        self._changed.set()

    async def start_again(self) -> None:
        """Have the index rebuilt, unless the objects could not be read to fill it."""
        await asyncio.to_thread(self._archive.catalogue.require_whole)
        await self._archive.key.private()
        await asyncio.to_thread(self._archive.catalogue.rename_journal)
        self.wake()

    async def progress(self) -> Indexing:
        journal = await asyncio.to_thread(self._archive.catalogue.journal)
        if not self._alone:
            self.wake()
        known = self._position if self._followed == journal.id else None
        return Indexing(position=known, end=journal.end, problem=self._problem)

    async def catch_up(self) -> None:
        self._position = None if self._filling else self._position
        try:
            await self._catch_up()
        except Exception as error:
            self._problem = describe(error)
            raise

    async def run_once(self) -> None:
        """One round of the background work. An idle round notices an index that was lost."""
        self._changed.clear()
        await self.catch_up()
        try:
            await asyncio.wait_for(self._changed.wait(), _IDLE_SECONDS)
            await asyncio.sleep(_GATHER_SECONDS)
        except TimeoutError:
            self._position = None

    async def flush(self) -> None:
        """Bring the index up to date now, if it can be reached."""
        with contextlib.suppress(Problem):
            await self._catch_up()

    async def ask(self, asked: IndexQuery) -> IndexAnswer:
        """Query the index. It finds all that was acknowledged before the call, or fails."""
        await self._node.ready()
        brief = asked.query and asked.query.is_brief
        time_scale, seconds = self._indexer.caller.time_scale(), 0 if brief else QUERY_SECONDS
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CATCH_UP_SECONDS * time_scale) as deadline:
                latest = (deadline.when() or 0) + seconds * time_scale
                while True:
                    current = asked.model_copy(update={"journal": await self._catch_up()})
                    deadline.reschedule(latest)
                    if not (answer := await self._indexer.search(current)).behind:
                        return answer
                    self._position = None
        self._changed.set()
        raise Refused(
            503,
            f"cannot search: {self._indexer.to} is catching up or does not answer",
            "try again shortly",
        )

    async def _catch_up(self) -> Journal:
        """Feed the index up to the journal's current end, and return that."""
        catalogue, is_far = self._archive.catalogue, self._archive.records.is_shared
        # In a folder it waits for no writer, and takes less than a thread would.
        goal = await asyncio.to_thread(catalogue.journal) if is_far else catalogue.journal()
        while self._followed != goal.id or self._position is None or self._position < goal.end:
            async with self._feeding:
                if self._at_start:
                    await self._send(self._at_start, 0, [])
                    self._at_start = None
                journal = await asyncio.to_thread(catalogue.journal)
                # It is shorter after a failover that lost commits.
                goal = goal if goal.id == journal.id and goal.end <= journal.end else journal
                if not self._alone:  # Another replica may have fed it since.
                    await self._send(journal, 0, [])
                after = self._position if self._followed == journal.id else None
                lines = (
                    [] if after is None else await asyncio.to_thread(catalogue.lines, after, _BATCH)
                )
                changes = await self._changes(lines)
                await self._send(await asyncio.to_thread(catalogue.journal), after or 0, changes)
        return goal

    async def _send(self, journal: Journal, after: int, changes: list[_Change]) -> None:
        update = IndexUpdate(journal=journal, after=after, filling=self._filling)
        self._position = await self._indexer.update(update.json_with(changes))
        self._followed, self._problem = journal.id, ""
        if not self._filling:
            await asyncio.to_thread(self._archive.catalogue.confirm, self._position)

    async def _changes(self, lines: list[JournalRecord]) -> list[_Change]:
        changes, size, until = [], 0, time.monotonic() + _BATCH_SECONDS
        for line in lines:
            if line.entry is None:
                found = Indexed(attributes=None).model_dump_json()
            else:
                found = line.found or (await self._reread(line.entry)).model_dump_json()
            changes.append((line.position, line.instance, found))
            size += len(found)
            if size > BATCH_BYTES or time.monotonic() > until:
                break
        return changes

    async def _reread(self, entry: Entry) -> Indexed:
        key = await self._archive.key.private()
        try:
            found = await asyncio.to_thread(self._archive.inspect, entry, key)
            return found.indexed
        except Problem as problem:
            if isinstance(problem, Unreachable) or getattr(problem, "status", 0) == 503:
                raise  # Its backend is away, which is no damage.
            # One damaged object must neither stall the index nor vanish from it.
            log.error("%s", problem.message)
            uids = dict(zip(UID_OF.values(), entry.resource, strict=True))
            return Indexed(attributes=uids | {"SOPClassUID": entry.sop_class})
