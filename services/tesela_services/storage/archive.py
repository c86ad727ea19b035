"""The way of an object to the disk and back, whichever protocol carries it."""

import asyncio
import zlib
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, BinaryIO, cast

from ..contract.errors import BadInput, Problem, Refused
from ..contract.probes import is_probe
from ..dicom.examination import Examination, Findings
from ..runtime.locks import SharedLock
from .backends import Draft, Key
from .catalogue import Catalogue
from .entries import Entry, entry_for
from .envelope import CHUNK, Damaged, Keyring, Opened, Sealer
from .eouids import Eouids
from .sitekey import SiteKey
from .stores import Stores

MAX_OBJECT = 64 << 30
CONFLICT = 409


class Archive:
    """Its methods but `walk` block, and may be called from any thread."""

    def __init__(
        self,
        stores: Stores,
        catalogue: Catalogue,
        eouids: Eouids,
        key: SiteKey,
        removing: SharedLock,
        on_change: Callable[[], object],
    ) -> None:
        self.stores, self.catalogue, self.eouids, self.key = stores, catalogue, eouids, key
        self.removing, self.on_change = removing, on_change

    def raw(self, entry: Entry) -> BinaryIO:
        return self.stores.backend(entry.store).open(entry.key)

    @contextmanager
    def open(self, entry: Entry, key: Keyring) -> Iterator[IO[bytes]]:
        """The bytes that came in."""
        try:
            entry, stored = self.stored(entry)
        except KeyError:
            stored = None
        if stored is None:
            raise Damaged(entry.eouid, "is missing")
        with stored:
            yield cast(IO[bytes], Opened(entry.eouid, stored, key))

    def examine(self, entry: Entry, key: Keyring) -> Findings:
        with self.open(entry, key) as plain:
            return examined(plain)

    def checksum(self, entry: Entry) -> int:
        with self.raw(entry) as stored:
            return checksum_of(stored)

    def is_intact(self, entry: Entry) -> bool:
        try:
            return self.checksum(entry) == entry.checksum
        except OSError:
            return False

    def clear(self, key: Key, store: str) -> None:
        """A copy that the catalogue has on record as no longer being the object."""
        self.stores.backend(store).delete(key)
        self.catalogue.places.cleared(store, key)

    def remove(self, entries: list[Entry]) -> None:
        """The objects go first: an interruption leaves what can be deleted again, not orphans."""
        if entries:
            with self.removing:
                present = list(filter(None, (self.catalogue.get(one.instance) for one in entries)))
                for entry in present:
                    for leftover in self.catalogue.places.leftovers_of(entry):
                        self.clear(*leftover)
                for store in {entry.store for entry in present}:
                    keys = [entry.key for entry in present if entry.store == store]
                    self.stores.backend(store).delete_all(keys)
                self.catalogue.remove([entry.instance for entry in entries])
            self.on_change()

    def current(self, entry: Entry) -> Entry | None:
        """Its line once a deletion under way has ended, so that a deletion is not seen as loss."""
        with self.removing:
            return self.catalogue.get(entry.instance)

    def stored(self, entry: Entry) -> tuple[Entry, BinaryIO | None]:
        """As it is now, with no file if that is lost. Raises KeyError if it has been deleted."""
        try:
            return entry, self.raw(entry)
        except FileNotFoundError:
            if (now := self.current(entry)) is None:
                raise KeyError(entry.instance) from None
            return (entry, None) if now == entry else self.stored(now)

    async def walk(self) -> AsyncIterator[tuple[Entry, float]]:
        """All that was stored before the call and is still there, and some that came since."""
        after, last = "", await asyncio.to_thread(self.catalogue.last_instance)
        while page := await asyncio.to_thread(self.catalogue.page, after, last):
            for line in page:
                yield line
            after = page[-1][0].instance


def examined(plain: IO[bytes]) -> Findings:
    examination = Examination()
    while piece := plain.read(CHUNK):
        examination.feed(piece)
    return examination.finish()


def checksum_of(stored: BinaryIO) -> int:
    checksum = 0
    while piece := stored.read(CHUNK):
        checksum = zlib.crc32(piece, checksum)
    return checksum


class Intake:
    """One object coming in. It is examined and encrypted piece by piece, and never spooled.

    `feed` keeps its failure for `commit`, because a sender is only answered at the end.
    """

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self.examination = Examination()
        self.failure: Problem | None = None
        self._draft: Draft | None = None
        self._size = self._checksum = 0

    def feed(self, data: bytes) -> None:
        if self.failure is None:
            try:
                with _disk_errors():
                    self._feed(data)
            except Problem as problem:
                self.failure = problem
                self.discard()

    def _feed(self, data: bytes) -> None:
        if self._draft is None:
            self._archive.catalogue.require_whole()
            stores, self._eouid = self._archive.stores, self._archive.eouids.next()
            self._sealer = Sealer(self._eouid, self._archive.key.public())
            self._draft = stores.backend(stores.first).create(self._eouid)
        self._size += len(data)
        if self._size > MAX_OBJECT:
            raise BadInput(f"it is over {MAX_OBJECT >> 30} GiB")
        self.examination.feed(data)
        self._write(self._draft, self._sealer.feed(data))

    def _write(self, draft: Draft, sealed: bytes) -> None:
        self._checksum = zlib.crc32(sealed, self._checksum)
        draft.write(sealed)

    def commit(self, *, study: str = "", may_probe: bool = False) -> Entry:
        """Returns once the object is durable. `study` is the only one that it may belong to."""
        try:
            if self.failure or self._draft is None:
                raise self.failure or BadInput("it is empty")
            findings = self.examination.finish()
            found = findings.attributes["StudyInstanceUID"]
            if study and found != study:
                raise BadInput("it belongs to another study than the one in the URL")
            if is_probe(found) and not may_probe:
                raise BadInput("its StudyInstanceUID is reserved for the probes of `tesela check`")
            with _disk_errors():
                self._write(self._draft, self._sealer.finish())
                return self._keep(self._draft, findings)
        finally:
            self.discard()

    def _keep(self, draft: Draft, findings: Findings) -> Entry:
        archive = self._archive
        new = entry_for(findings, self._eouid, self._checksum, archive.stores.first)
        written = False
        while True:
            old = archive.catalogue.get(new.instance)
            if old and (old.digest != new.digest or archive.is_intact(old)):
                break
            if not written:
                draft.commit(new.key)
                written = True
            # Fails only when another sender of this instance got in between.
            if archive.catalogue.swap(old, new, findings):
                archive.on_change()
                if old:
                    with suppress(OSError, Problem):  # It is on record, and goes later.
                        archive.clear(old.key, old.store)
                return new
        if written:
            archive.clear(new.key, new.store)
        if old.digest != new.digest:
            raise Refused(
                CONFLICT,
                f"conflict: other content is stored under SOP Instance UID {new.instance}",
                "the stored copy stays; a changed object needs a new UID",
            )
        return old

    def discard(self) -> None:
        if self._draft:
            self._draft.discard()


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Refused(
            507, f"the site cannot write it: {error.strerror}", "check the site's disk, and resend"
        ) from None


def failure_status(problem: Problem) -> int:
    """The C-STORE status (PS3.4 B.2.3) and STOW-RS failure reason (PS3.18 I.2.2)."""
    if isinstance(problem, BadInput):
        return 0xC000  # cannot understand
    if isinstance(problem, Refused) and problem.status == CONFLICT:
        return 0x0111  # duplicate SOP instance
    return 0xA700  # out of resources, so worth another try
