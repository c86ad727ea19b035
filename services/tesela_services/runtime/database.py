"""A versioned SQLite file whose commits are durable."""

import logging
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from ..contract.errors import Corrupt, NewerFormat, Problem, Refused
from ..contract.files import Record, make_folder
from . import cipher, jobs

log = logging.getLogger(__name__)

_BUSY_SECONDS, _CHECKPOINT_SECONDS, _READERS_SECONDS = 15, 0.05, 120
_COUNT, _SUSPECT = "+commits", "+suspect"
_QUICKLY_READ = 64 << 20
SIDE_FILES = ("-wal", "-shm", "-journal", _COUNT, _SUSPECT)

_open: set["Database"] = set()


class _CommitCount(Record):
    """The commit count, kept beside a database as well as in it. Written second, so never ahead."""

    commits: int


@contextmanager
def explaining(path: Path, remedy: str = "") -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not (isinstance(error, sqlite3.DatabaseError) or cipher.has_raised(error)):
            raise
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise Corrupt(path, error, remedy) from None
        if code == sqlite3.SQLITE_INTERRUPT:
            raise Refused(503, "cannot answer in time", "narrow the query") from None
        raise Refused(
            507 if code == sqlite3.SQLITE_FULL else 500,
            f"cannot use {path.name}: {error}",
            "check the service's disk, and its free space",
        ) from None


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def side_files(path: Path) -> list[Path]:
    return [_beside(path, ending) for ending in SIDE_FILES]


def files_of(path: Path) -> list[Path]:
    """All that a database may have, plain or encrypted."""
    return [file for one in (path, cipher.encrypted(path)) for file in (one, *side_files(one))]


def signs_of(path: Path) -> list[Path]:
    """The files of which one is there if a database is, or if a counted one has been lost."""
    return [file for one in (path, cipher.encrypted(path)) for file in (one, _beside(one, _COUNT))]


def encrypt(path: Path, key: bytes, remedy: str = "") -> None:
    """Encrypt a plain database, if there is one. After a kill, the next call goes on."""
    target = cipher.encrypted(path)
    if not target.exists() and path.exists() and not cipher.is_placeholder(path):
        with explaining(path, remedy):
            cipher.export(path, key)
    for ending in (_COUNT, _SUSPECT):
        with suppress(FileNotFoundError):
            _beside(path, ending).replace(_beside(target, ending))
    for file in side_files(path):
        file.unlink(missing_ok=True)
    if target.exists():
        cipher.leave_placeholder(path)


def require_all_commits(folder: Path) -> None:
    """Raise Corrupt for a plain, counted database there that is lost, or older than it was."""
    for count_file in folder.glob(f"*{_COUNT}"):
        path = count_file.with_name(count_file.name.removesuffix(_COUNT))
        if not (tally := _CommitCount.load_if_whole(count_file)):
            continue
        if not path.exists():
            raise Corrupt(path, "it is missing")
        with explaining(path), closing(cipher.connect(path, None)) as db:
            if _commits(db) < tally.commits:
                raise Corrupt(path, "it lacks changes that it has had")


def checkpoint_all() -> None:
    """Checkpoint at a clean stop, so that each database is whole without its write-ahead log."""
    for database in list(_open):
        with suppress(Problem):
            database.checkpoint(wait=1)


class Database:
    def __init__(
        self,
        path: Path,
        migrations: Sequence[str],
        *,
        remedy: str = "",
        verified: bool = False,
        counted: bool = False,
        key: bytes | None = None,
    ) -> None:
        """`migrations[n]` is the script that takes format n to n + 1.

        Raises Corrupt, with the `remedy`, for a file that is cut off; if `verified`, for damage
        anywhere in it; and if `counted`, for one that is lost or older than it was.
        With a `key` it is encrypted, and a plain file is encrypted first.
        """
        make_folder(path.parent)
        if key:
            encrypt(path, key, remedy)
            cipher.leave_placeholder(path)
            path = cipher.encrypted(path)
        elif cipher.encrypted(path).exists():
            raise cipher.Locked
        self._key = key
        self._path, self._remedy = path, remedy
        self._count_file = _beside(path, _COUNT) if counted else None
        self._suspect: Path | None = None
        self.damage: Corrupt | None = None
        self._lock, self._owes_checkpoint = threading.RLock(), False
        self._idle: list[sqlite3.Connection] = []
        tally = _CommitCount.load_if_whole(self._count_file) if self._count_file else None
        if tally and not path.exists():
            raise Corrupt(path, "it is missing", remedy)
        with self._explaining():
            self._connection = db = self._connect()
            try:
                if tally and _commits(db) < tally.commits:
                    raise Corrupt(path, "it lacks changes that it has had", remedy)
                self._migrate(migrations)
                if verified:
                    self.verify()
            except BaseException:
                self.close()
                raise
        _open.add(self)

    @classmethod
    def disposable(
        cls, path: Path, migrations: Sequence[str], key: bytes | None = None
    ) -> "Database":
        """Open a database that can be rebuilt: a damaged file is replaced by an empty one.

        A large one is read through only if damage showed while it was in use.
        """
        remedy = "`tesela up` restarts the service, which makes it again"
        file = cipher.encrypted(path) if key else path
        suspect = _beside(file, _SUSPECT)
        verified = suspect.exists() or not file.exists() or file.stat().st_size < _QUICKLY_READ
        try:
            database = cls(path, migrations, remedy=remedy, verified=verified, key=key)
        except Corrupt:
            log.warning("%s is damaged; making it again", path.name)
            for file in files_of(path):
                file.unlink(missing_ok=True)
            database = cls(path, migrations, remedy=remedy, key=key)
        suspect.unlink(missing_ok=True)
        database._suspect = suspect
        return database

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            with explaining(self._path, self._remedy):
                yield
        except Corrupt as problem:
            self.damage = problem
            if self._suspect:
                self._suspect.touch(0o600)
            raise

    def _migrate(self, migrations: Sequence[str]) -> None:
        db = self._connection
        db.row_factory = cipher.library().Row if self._key else sqlite3.Row
        found = db.execute("PRAGMA user_version").fetchone()[0]
        if found > len(migrations):
            raise NewerFormat(self._path, found, len(migrations))
        db.executescript(
            "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA fullfsync=ON;"
            # Deleted patients, and old shares that would add up to a key, must really go.
            "PRAGMA secure_delete=ON;"
        )
        for version, script in enumerate(migrations[found:], start=found + 1):
            try:
                db.executescript(
                    f"BEGIN IMMEDIATE; {script}; PRAGMA user_version={version}; COMMIT;"
                )
            except sqlite3.OperationalError:
                db.rollback()
                if db.execute("PRAGMA user_version").fetchone()[0] < version:
                    raise  # Else another replica has done it meanwhile.

    def verify(self) -> None:
        with self.snapshot() as db:
            if db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                raise Corrupt(self._path, remedy=self._remedy)

    @contextmanager
    def transaction(self, reads_first: bool = True) -> Iterator[sqlite3.Connection]:
        """A transaction. One that reads and then writes locks out other replicas at its start."""
        with self._lock, self._explaining():
            commits = 0
            with self._connection as db:
                db.execute("BEGIN IMMEDIATE" if reads_first else "BEGIN")
                before = db.total_changes
                yield db
                if self._count_file and db.total_changes != before:
                    db.execute(f"PRAGMA application_id={(commits := _commits(db) + 1)}")
            if self._count_file and commits:
                with suppress(OSError):
                    _CommitCount(commits=commits).save(self._count_file)
            self._settle()

    def rows(self, sql: str, *values: object) -> list[sqlite3.Row]:
        with self.transaction(reads_first=False) as db:
            return db.execute(sql, values).fetchall()

    @contextmanager
    def snapshot(self, own: bool = False) -> Iterator[sqlite3.Connection]:
        """A read-only snapshot of what is committed, with no wait for a writer's sync."""
        with self._explaining():
            try:
                db = self._connect() if own else self._idle.pop()
            except IndexError:
                db = self._connect()
            try:
                with db:
                    db.execute("BEGIN")
                    if own:
                        db.execute("SELECT 1 FROM sqlite_master").fetchall()  # takes the snapshot
                    yield db
            finally:
                if own or self not in _open:
                    db.close()
                else:
                    self._idle.append(db)

    def _connect(self) -> sqlite3.Connection:
        return cipher.connect(self._path, self._key, _BUSY_SECONDS)

    @contextmanager
    def reading(self, seconds: float) -> Iterator[sqlite3.Connection]:
        """As `snapshot`, with a time limit. Its temporary tables go when it ends."""
        until = time.monotonic() + seconds
        with ExitStack() as stack:
            stack.callback(self._settle)
            db = stack.enter_context(self.snapshot())
            stack.callback(db.rollback)
            stack.enter_context(jobs.interruptible(db.interrupt))
            db.set_progress_handler(lambda: time.monotonic() > until, 1_000_000)
            try:
                yield db
            finally:
                db.set_progress_handler(None, 0)

    def close(self) -> None:
        _open.discard(self)
        for db in (*self._idle, self._connection):
            db.close()

    def checkpoint(self, wait: float = _CHECKPOINT_SECONDS) -> None:
        """Empty the write-ahead log, which holds what was deleted: now, or after its readers."""
        with self._lock, self._explaining():
            db = self._connection
            db.execute(f"PRAGMA busy_timeout={wait * 1000:.0f}")
            try:
                self._owes_checkpoint = db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
            finally:
                db.execute(f"PRAGMA busy_timeout={_BUSY_SECONDS * 1000}")

    def rewrite(self) -> None:
        """Leave no byte of what was deleted. Writers wait; it needs twice the file's size free.

        `secure_delete` misses the copies that stay in a page when rows move to its neighbour.
        """
        folder = str(self._path.parent).replace("'", "''")
        with self._lock, self._explaining():
            try:  # The copy is too large for memory, and belongs on no other disk.
                self._connection.executescript(
                    f"PRAGMA temp_store_directory='{folder}'; PRAGMA temp_store=FILE; VACUUM"
                )
            finally:
                self._connection.execute("PRAGMA temp_store=MEMORY")
                self.checkpoint()
        deadline = time.monotonic() + _READERS_SECONDS
        while self._owes_checkpoint:
            if time.monotonic() > deadline:
                raise Refused(503, f"cannot empty the log of {self._path.name}: it is being read")
            time.sleep(_CHECKPOINT_SECONDS)
            self.checkpoint()

    def _settle(self) -> None:
        if self._owes_checkpoint and self in _open:
            with suppress(Problem):
                self.checkpoint(wait=0)


def _commits(db: sqlite3.Connection) -> int:
    """The commit count. It is in a header field that SQLite leaves free, and so in no dump."""
    return int(db.execute("PRAGMA application_id").fetchone()[0])
