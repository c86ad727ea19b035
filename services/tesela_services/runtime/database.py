"""A versioned SQLite file whose commits are durable."""

import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from ..contract.errors import NewerFormat, Problem, Refused
from ..contract.files import make_folder

_BUSY_SECONDS = 15


class Corrupt(Problem):
    def __init__(self, path: Path, error: Exception | str) -> None:
        super().__init__(f"cannot read {path}: {error}", "put back a copy of it from a backup")


def _explained(path: Path, error: sqlite3.DatabaseError) -> Problem:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
        return Corrupt(path, error)
    if code == sqlite3.SQLITE_INTERRUPT:
        return Refused(503, "cannot answer in time", "narrow the query")
    return Refused(
        507 if code == sqlite3.SQLITE_FULL else 500,
        f"cannot use {path.name}: {error}",
        "check the service's disk, and its free space",
    )


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        raise _explained(path, error) from None


class Database:
    def __init__(self, path: Path, migrations: Sequence[str]) -> None:
        """`migrations[n]` is the script that takes format n to n + 1."""
        make_folder(path.parent)
        self._path = path
        self._lock = threading.RLock()
        self._idle: list[sqlite3.Connection] = []
        with explaining(path):
            self._connection = db = sqlite3.connect(
                path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
            db.row_factory = sqlite3.Row
            found = db.execute("PRAGMA user_version").fetchone()[0]
            if found > len(migrations):
                db.close()
                raise NewerFormat(path, found, len(migrations))
            db.executescript(
                "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA temp_store=MEMORY;"
                # Deleted patients, and old shares that would add up to a key, must really go.
                "PRAGMA secure_delete=ON;"
            )
            for version, script in enumerate(migrations[found:], start=found + 1):
                db.executescript(f"BEGIN; {script}; PRAGMA user_version={version}; COMMIT;")

    @contextmanager
    def transaction(self, reads_first: bool = True) -> Iterator[sqlite3.Connection]:
        """One that writes after it has read must keep other replicas out from its start."""
        with self._lock, explaining(self._path), self._connection as db:
            db.execute("BEGIN IMMEDIATE" if reads_first else "BEGIN")
            yield db

    def rows(self, sql: str, *values: object) -> list[sqlite3.Row]:
        with self.transaction(reads_first=False) as db:
            return db.execute(sql, values).fetchall()

    @contextmanager
    def looking(self) -> Iterator[sqlite3.Connection]:
        """What has been committed, with no wait for a writer's sync."""
        with explaining(self._path):
            try:
                db = self._idle.pop()
            except IndexError:
                db = sqlite3.connect(
                    self._path, _BUSY_SECONDS, isolation_level=None, check_same_thread=False
                )
            try:
                with db:
                    db.execute("BEGIN")
                    yield db
            finally:
                self._idle.append(db)

    @contextmanager
    def reading(self, seconds: float) -> Iterator[sqlite3.Connection]:
        """One state of the file, on a connection that holds up no other, for a limited time."""
        until = time.monotonic() + seconds
        with explaining(self._path), closing(sqlite3.connect(self._path)) as db:
            db.row_factory = sqlite3.Row
            db.set_progress_handler(lambda: time.monotonic() > until, 1_000_000)
            db.executescript("PRAGMA temp_store=MEMORY; BEGIN")
            yield db

    def close(self) -> None:
        for db in (*self._idle, self._connection):
            db.close()

    def checkpoint(self) -> None:
        """Empty the write-ahead log, which still holds what was deleted."""
        with self._lock:
            self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
