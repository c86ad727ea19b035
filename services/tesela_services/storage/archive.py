"""A site's stored objects: reading, verifying and removing them."""

import asyncio
import zlib
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from typing import IO, BinaryIO, cast

from ..dicom.examination import Examination, Findings
from ..runtime.locks import SharedLock
from .backends import Key
from .catalogue import Catalogue
from .entries import Entry
from .envelope import CHUNK, Damaged, Keyring, Opened
from .eouids import Eouids
from .sitekey import SiteKey
from .stores import Stores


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
