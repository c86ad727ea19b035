"""Bringing a folder to what a dataset holds. The folder itself says what is still to be fetched."""

import asyncio
import contextlib
import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from tesela_services.contract.datasets.client import DatasetsClient, state_after
from tesela_services.contract.datasets.manifest import MANIFEST, Line, line_for
from tesela_services.contract.datasets.messages import Dataset, Part, State, checked_reference
from tesela_services.contract.errors import BadInput, Problem

from ...researcher.broker import LoggedOut
from ...system.atomic_files import atomic_write
from ..reader import Reader
from ..workers import run_together
from .access import broker_of
from .folder import Ledger, is_whole, read_manifest
from .writing import require_parquet, wants_parquet, write_files

_FROM_A_SITE, _AT_ONCE = 6, 16
_FAILURES_IN_A_ROW = 12  # Then a site counts as away, and is asked for no more.
EXAMPLES = 20


class _Changed(Exception):
    """What came is not what was frozen."""


class Copy:
    dataset: Dataset

    def __init__(self, folder: Path, meter: Callable[[str, int, int | None], None]) -> None:
        self._folder, self._meter, self._ledger = folder, meter, Ledger()
        self._turn, self._failures = asyncio.Semaphore(_AT_ONCE), Counter[str]()
        self._done = self._size = self.written = self.left_over = 0
        self.states = Counter[tuple[str, State]]()  # by site
        self.reasons: dict[tuple[str, State], str] = {}  # why it withholds, or is away
        self.withdrawn: list[Line] = []  # the first few, and those that have changed
        self.unread: list[str] = []  # why a report is not in the tables, for the first few

    async def run(self, reader: Reader, reference: str, parquet: bool) -> None:
        if parquet := wants_parquet(self._folder, parquet):
            require_parquet()
        with contextlib.closing(self._ledger):
            async with broker_of(reader) as broker:
                self.dataset = dataset = await broker.get(checked_reference(reference))
                self._require_own_folder()
                templates = {one.name: one for one in await (await reader.templates()).latest()}
                self._folder.mkdir(parents=True, exist_ok=True)
                parts = tuple([await self._list(broker, part) for part in dataset.parts])
                self._size = self._ledger.size()
                for twins in (False, True):
                    await self._fetch_all(broker, parts, twins)
            self.states = self._ledger.states()
            dataset = dataset.model_copy(update={"parts": parts})
            unread = write_files(self._folder, dataset, self._lines, templates, parquet)
            self.dataset, self.unread = dataset, unread[:EXAMPLES]

    def _lines(self) -> Iterator[Line]:
        return (line for site in self.dataset.sites for _, line in self._ledger.of(site))

    def _require_own_folder(self) -> None:
        if (self._folder / MANIFEST).exists():
            other = read_manifest(self._folder)[0]
            if other.id != self.dataset.id:
                cause = f"cannot write {self.dataset} to {self._folder}: it holds {other}"
                raise BadInput(cause, "name another folder with --out")

    async def _list(self, broker: DatasetsClient, part: Part) -> Part:
        """Without a site's list, its lines of the last manifest stay."""
        try:
            async for page in broker.pages(self.dataset, part):
                self._meter(f"Listing the objects of {part.site}", 0, None)
                self._ledger.add(
                    line_for(part.site, one, self._ledger.digest_at) for one in page.objects
                )
                if page.reason:
                    self.reasons[part.site, "withheld"] = page.reason
        except LoggedOut:
            raise
        except Problem as problem:
            self._ledger.forget(part.site)
            state = "withheld" if state_after(problem) == "withheld" else "away"
            part = part.model_copy(update={"state": state, "reason": problem.message})
        if part.state != "present":
            self.reasons[part.site, part.state] = part.reason
            if (self._folder / MANIFEST).exists():
                self._ledger.add(
                    line
                    if line.state == "withdrawn"
                    else line.model_copy(update={"state": part.state})
                    for line in read_manifest(self._folder)[1]
                    if line.site == part.site
                )
        return part

    async def _fetch_all(
        self, broker: DatasetsClient, parts: tuple[Part, ...], twins: bool
    ) -> None:
        rests = [self._ledger.of(part.site, twins) for part in parts]
        await run_together(self._work(broker, rest) for rest in rests * _FROM_A_SITE)

    async def _work(self, broker: DatasetsClient, rest: Iterator[tuple[int, Line]]) -> None:
        for key, line in rest:
            async with self._turn:
                state = await self._settle(broker, line)
            if state != line.state:
                self._ledger.mark(key, state)
            if state in ("withdrawn", "changed") and len(self.withdrawn) < EXAMPLES and line.file:
                self.withdrawn.append(line.model_copy(update={"state": state}))
            self._done += line.size
            self._meter(f"Getting {self.dataset}", self._done, self._size)

    async def _settle(self, broker: DatasetsClient, line: Line) -> State:
        is_here = bool(line.file) and (self._folder / line.file).exists()
        if line.state == "withdrawn":
            self.left_over += is_here
            return line.state
        if is_here and await asyncio.to_thread(is_whole, self._folder, line):
            return "present"
        if line.state != "present":
            return line.state
        if self._failures[line.site] >= _FAILURES_IN_A_ROW:
            return "away"
        try:
            await self._fetch(broker, line)
        except _Changed:
            return "changed"
        except LoggedOut:
            raise
        except Problem as problem:
            if (state := state_after(problem)) != "withdrawn":
                self.reasons[line.site, state] = problem.message
            self._failures[line.site] += state == "away"
            return state
        self._failures[line.site] = 0
        self.written += 1
        return "present"

    async def _fetch(self, broker: DatasetsClient, line: Line) -> None:
        path, digest, size = self._folder / line.file, hashlib.sha256(), 0
        async with broker.retrieve(line.site, line) as reply:
            path.parent.mkdir(exist_ok=True)
            with atomic_write(path) as draft:
                async for chunk in reply.content.iter_any():
                    if (size := size + len(chunk)) > line.size:
                        raise _Changed
                    digest.update(chunk)
                    draft.file.write(chunk)
                if digest.hexdigest() != line.sha256:
                    raise _Changed
