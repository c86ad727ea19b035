"""A service's databases of patients' data: plain, or encrypted and then locked or open.

A plain vault can be locked while the service runs, and is encrypted when it first gets a key.
"""

import fcntl
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import filterfalse
from pathlib import Path

from ..contract.errors import Corrupt
from ..contract.files import make_folder
from .cipher import SUFFIX, Locked, is_placeholder
from .database import Database, encrypt, signs_of
from .locks import locked

MARK = "encryption.json"

Opener = Callable[[bytes | None], Database]


class Vault:
    """Its methods block. Each replica has its own, over the same folder."""

    def __init__(self, folder: Path, is_shared: bool = False) -> None:
        self.is_shared = is_shared  # Its databases are in PostgreSQL, and never encrypted.
        self.folder, self._lock_file = folder, make_folder(folder.parent / "locks") / "plain"
        self.why = "", ""  # it is locked, and the remedy
        self._key: bytes | None = None
        self._members: list[Kept] = []
        self._users, self._own, self._changed = 0, threading.local(), threading.Condition()
        self._plain = ExitStack()  # No replica encrypts the files while another holds this.
        self._is_plain = not self.is_encrypted
        if self._is_plain:
            self._plain.enter_context(locked(self._lock_file, fcntl.LOCK_SH))
            if self.is_encrypted:
                self.lock()

    @property
    def is_encrypted(self) -> bool:
        """On the disk, or bound to be."""
        return (self.folder / MARK).exists() or any(self.folder.glob(f"*{SUFFIX}"))

    @property
    def is_plain(self) -> bool:
        return self._is_plain

    @property
    def is_locked(self) -> bool:
        return not (self._is_plain or self._key)

    @property
    def key(self) -> bytes | None:
        """None for a plain vault. Raises Locked."""
        if self.is_locked:
            raise self.locked()
        return self._key

    def locked(self) -> Locked:
        return Locked(*self.why)

    def keep(self, path: Path, opener: Opener) -> "Kept":
        """A database, which is opened at its first use."""
        self._members.append(member := Kept(self, path, opener))
        return member

    def holds(self, path: Path) -> bool:
        return any(one.path.name == path.name for one in self._members)

    @contextmanager
    def using(self) -> Iterator[None]:
        """Raise Locked, or else stay open for this thread until the block ends."""
        depth = getattr(self._own, "depth", 0)
        with self._changed:
            if self.is_locked and not depth:
                raise self.locked()
            self._users += 1
        self._own.depth = depth + 1
        try:
            yield
        finally:
            self._own.depth = depth
            with self._changed:
                self._users -= 1
                self._changed.notify_all()

    def lock(self) -> None:
        """Close the plain files for good, once the work that is under way has ended."""
        with self._changed:
            self._is_plain = False
            self._changed.wait_for(lambda: not self._users)
        for member in self._members:
            member.close()
        self._plain.close()

    def unlock(self, key: bytes) -> None:
        """Encrypt whatever is still plain, also in a restore that waits for a restart."""
        with locked(self._lock_file, fcntl.LOCK_EX):
            for member in self._members:
                for path in (member.path, *self.folder.glob(f".*/{member.path.name}")):
                    with suppress(Corrupt):  # Opening it finds that too, and knows what to do.
                        encrypt(path, key)
        self._key = key

    def set_aside(self) -> list[Path]:
        """The plain copies in folders, which were damaged, and which `unlock` leaves alone."""
        copies = (path for one in self._members for path in self.folder.glob(f"*/{one.path.name}"))
        return [path for path in copies if path.parent.name[0] != "." and not is_placeholder(path)]

    def left_plain(self) -> list[Path]:
        """What `unlock` could not encrypt."""
        paths = (one.path for one in self._members if one.path.exists())
        return [*filterfalse(is_placeholder, paths), *self.set_aside()]


class Kept:
    """A `Database` in a vault. Its methods raise Locked while that is."""

    def __init__(self, vault: Vault, path: Path, opener: Opener) -> None:
        self._vault, self.path, self._opener = vault, path, opener
        self._opened: Database | None = None
        self._opening, self._files = threading.Lock(), list(map(str, signs_of(path)))

    @property
    def exists(self) -> bool:
        """Without making it. A lost file counts, so that opening it fails."""
        is_there = self._opened is not None or self._vault.is_shared
        return is_there or any(map(os.path.exists, self._files))

    @property
    def damage(self) -> Corrupt | None:
        return self._opened.damage if self._opened else None

    @contextmanager
    def opened(self) -> Iterator[Database]:
        with self._vault.using():
            if self._opened is None:
                with self._opening:
                    self._opened = self._opened or self._opener(self._vault._key)
            yield self._opened

    def open(self) -> None:
        with self.opened():
            pass

    def close(self) -> None:
        if database := self._opened:
            self._opened = None
            database.close()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self.opened() as database, database.transaction() as db:
            yield db

    @contextmanager
    def snapshot(self, own: bool = False) -> Iterator[sqlite3.Connection]:
        """One with its `own` connection may pass between threads, and does not hold up `lock`."""
        with ExitStack() as using, ExitStack() as reading:
            db = reading.enter_context(using.enter_context(self.opened()).snapshot(own))
            if own:
                using.close()
            yield db

    def rows(self, sql: str, *values: object) -> list[sqlite3.Row]:
        with self.opened() as database:
            return database.rows(sql, *values)

    def verify(self) -> None:
        with self.opened() as database:
            database.verify()

    def checkpoint(self) -> None:
        with self.opened() as database:
            database.checkpoint()

    def rewrite(self) -> None:
        with self.opened() as database:
            database.rewrite()
