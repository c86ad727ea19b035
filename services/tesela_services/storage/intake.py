"""Writing one object to a site: encrypted piece by piece, then entered in the catalogue."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

from ..contract.envelope import Damaged, new_envelope, open_envelope
from ..contract.errors import BadInput, Problem, Refused
from ..deidentify import holding, marks
from ..dicom.equivalence import same_content
from ..dicom.inspection import Inspector, ObjectInfo
from ..dicom.source import Gone
from .archive import Archive
from .backends import Draft
from .catalogue import Inspected
from .entries import Entry, entry_for
from .waiting import Ticket

MAX_OBJECT = 64 << 30
CONFLICT, _UNAVAILABLE = 409, 503
_COMPARING_SECONDS = 3600
# What a release changes.
_MARKS = (marks.REMOVED, marks.METHOD, marks.METHOD_CODES, holding.BURNED_IN)


class Intake:
    """It stores the bytes that it is fed, whatever the policy. Call `close` last, always."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self.inspector = Inspector()
        self._draft: Draft | None = None
        self._size = self._checksum = 0

    def feed(self, data: bytes) -> None:
        with _disk_errors():
            if self._draft is None:
                self._archive.reserve.keep()
                stores, self._eouid = self._archive.stores, self._archive.eouids.next()
                self._sealer = new_envelope(self._eouid, self._archive.key.public())
                self._draft = stores.backend(stores.first).create(self._eouid)
            self._size += len(data)
            if self._size > MAX_OBJECT:
                raise BadInput(f"it is over {MAX_OBJECT >> 30} GiB")
            self.inspector.feed(data)
            self._write(self._sealer.feed(data))

    def _write(self, sealed: bytes) -> None:
        assert self._draft
        self._draft.write(sealed)
        self._checksum = zlib.crc32(sealed, self._checksum)

    def finish(self) -> tuple[Entry, ObjectInfo]:
        """The entry that it would get, and what is in it."""
        if self._draft is None:
            raise BadInput("it is empty")
        with _disk_errors():  # First, so that the disk works meanwhile.
            self._write(self._sealer.finish())
        info = self.inspector.finish()
        return entry_for(info, self._eouid, self._checksum, self._archive.stores.first), info

    def keep(self, new: Entry, info: ObjectInfo, await_turn: Callable[[], object] = bool) -> Entry:
        """Returns once the object is durable: its entry, or that of the same object sent before."""
        old = self._archive.catalogue.get(new.instance, whole=True)
        if old and _is_resend(old, new) and self._archive.is_intact(old):
            return old

        def enter() -> Entry:
            await_turn()
            return self.enter(old, new, info)

        return self._commit(new, enter, contested=old is not None)

    def replace(self, old: Entry, new: Entry, info: ObjectInfo) -> Entry:
        """Take the place of an object with the same UID. Raises Gone if that has changed."""

        def enter() -> Entry:
            if not self._swap(old, new, info):
                raise Gone
            return new

        return self._commit(new, enter, contested=True)

    def _commit(self, new: Entry, enter: Callable[[], Entry], contested: bool) -> Entry:
        archive, locations = self._archive, self._archive.catalogue.locations
        assert self._draft
        with _disk_errors(), self._arriving(new):
            if contested:  # So that a copy which may be refused is never taken for a lost object.
                locations.expect(new, _COMPARING_SECONDS)
            try:
                archive.commit(self._draft, new)
            except FileExistsError:
                locations.cleared(new.store, new.key)
                archive.eouids.skip()
                raise _name_in_use() from None
            except Problem:  # A server may have taken it, and its answer been lost.
                locations.expect(new)
                raise
            kept = None
            try:
                return (kept := enter())
            except Refused as refusal:
                if archive.records.is_shared and refusal.status == _UNAVAILABLE:
                    kept = new  # The server may commit its entry yet.
                raise
            finally:
                with suppress(OSError, Problem):
                    if kept is not new and not locations.named(new.eouid):
                        archive.clear(new.key, new.store)

    @contextmanager
    def _arriving(self, new: Entry) -> Iterator[None]:
        with self._archive.arriving.working(new.eouid):
            try:
                yield
            except Refused as refusal:
                if self._archive.records.is_shared and refusal.status == _UNAVAILABLE:
                    self._archive.has_orphans.set()
                raise

    def leave(self, ticket: Ticket) -> Entry:
        """As `keep`, while the catalogue is locked."""
        archive, new = self._archive, ticket.entry
        assert self._draft
        with _disk_errors(), archive.arriving.working(new.eouid):
            try:
                archive.commit(self._draft, new)
            except FileExistsError:
                archive.eouids.skip()
                raise _name_in_use() from None
            try:
                archive.waiting.tickets.put(new.eouid, ticket.model_dump_json().encode())
            except (OSError, Problem):
                if new.eouid not in archive.waiting.tickets:
                    archive.stores.backend(new.store).delete(new.key)
                raise
        return new

    def enter(self, old: Entry | None, new: Entry, info: Inspected) -> Entry:
        """Catalogue an object that is in its backend. `old` is the entry that has its UID."""
        archive = self._archive
        if old is None and self._swap(None, new, info):
            return new
        while True:  # It goes round again if a sender or a deletion of this instance got between.
            old = archive.catalogue.get(new.instance, whole=True)
            if old and not _is_resend(old, new):
                with suppress(Gone):
                    self._require_same_content(old, new)
                    return old
            elif old and archive.is_intact(old):
                return old
            elif self._swap(old, new, info):
                return new

    def _swap(self, old: Entry | None, new: Entry, info: Inspected) -> bool:
        archive = self._archive
        with archive.removing if old else nullcontext():
            if not archive.catalogue.swap(old, new, info):
                return False
            archive.on_change()
            with suppress(OSError, Problem):  # They are on record, and go later.
                for leftover in archive.catalogue.locations.leftovers_of(old) if old else ():
                    archive.clear(*leftover)
        return True

    def _require_same_content(self, old: Entry, new: Entry) -> None:
        remedy = "the stored copy stays; a changed object needs a new UID"
        if old.resource == new.resource:
            archive, key = self._archive, self._archive.key.await_private()
            try:
                # A rebuilt catalogue has no digest of the original, whose pixels masking changed.
                lost = old.state and not old.origin
                pixels = not (lost and _is_masked(archive.inspect(old, key)))
                with archive.open(old, key) as held, archive.raw(new) as sealed:
                    sent = open_envelope(new.eouid, sealed, key)
                    if same_content(held, sent, _MARKS if new.state else (), pixels):
                        return
            except Damaged:
                remedy = "the stored copy is damaged: send it as it was encoded, or delete it first"
        # The sender must not learn the new UID, nor the audit trail the original.
        uid = "its SOP Instance UID" if new.state else f"SOP Instance UID {new.instance}"
        raise Refused(CONFLICT, f"conflict: other content is stored under {uid}", remedy)

    def close(self) -> None:
        if self._draft:
            self._draft.discard()


def _name_in_use() -> Refused:
    return Refused(503, "the site gave it a name that is in use", "resend")


def _is_masked(info: ObjectInfo) -> bool:
    methods = (text for path, _, _, text in info.values if path == f"{marks.METHOD:08X}")
    return marks.release_in(next(methods, "")) == "masked"


def _is_resend(old: Entry, new: Entry) -> bool:
    return old.digest == new.digest or "" != old.origin == new.origin


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Refused(
            507, f"the site cannot write it: {error.strerror}", "check the site's disk, and resend"
        ) from None
