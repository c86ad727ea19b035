"""Which objects a site holds, and the journal that its index follows."""

import json
import secrets
import sqlite3
import time
from functools import partial
from typing import NamedTuple, Protocol

from ..contract.errors import Refused
from ..contract.indexing import Indexed, Journal
from ..contract.snapshots import Readiness
from ..dicom.resources import Resource
from ..runtime.database import Database
from ..runtime.records import Lock, Records
from ..runtime.vault import Vault
from . import locations, losses, marks
from .entries import AMONG, ENTRY, MARKS_FROM, Entry, of_a_probe, upsert

CATALOGUE = "catalogue.sqlite"
BATCH_BYTES = 2 << 20
RESTORING = "the site is being restored from a backup"
_PAGE = 500

_MIGRATIONS = [
    """
    CREATE TABLE about (
        one INTEGER PRIMARY KEY, journal TEXT, complete INTEGER, backup TEXT, restoring INTEGER
    );
    CREATE TABLE objects (
        instance TEXT PRIMARY KEY, series TEXT, study TEXT, sop_class TEXT, transfer_syntax TEXT,
        digest TEXT, eouid TEXT, checksum INTEGER, template TEXT, day TEXT, store TEXT,
        stored REAL
    ) WITHOUT ROWID;
    CREATE INDEX objects_by_study ON objects (study, series, stored);
    CREATE TABLE journal (
        position INTEGER PRIMARY KEY AUTOINCREMENT, instance TEXT, attributes TEXT
    );
    CREATE INDEX journal_unconfirmed ON journal (position) WHERE attributes IS NOT NULL;
    """
    + locations.SCHEMA
]
# Code that does not know of these keeps them right, so they leave the format as it is.
# It opens no site that has marks, because of the format of key.json.
_ADDITIONS = (
    "CREATE INDEX IF NOT EXISTS objects_by_eouid ON objects (eouid)",
    losses.SCHEMA,
    *marks.SCHEMA,
)
_PROBES = of_a_probe("study")
_ADD = "INSERT INTO objects VALUES (?,?,?,?,?,?,?,?,?,?,?,?) ON CONFLICT (instance) DO NOTHING"
_MARK = upsert("marks", "instance", *Entry._fields[MARKS_FROM:])


class JournalRecord(NamedTuple):
    """A journal record: an instance changed, and `entry` is what it is now, unless held.

    What was `found` in it stays only until the index has it, so that writing needs no key.
    """

    position: int
    instance: str
    entry: Entry | None
    found: str | None  # an `Indexed`, as JSON


class Inspected(Protocol):
    @property
    def indexed(self) -> Indexed: ...


class Catalogue:
    def __init__(self, vault: Vault, records: Records) -> None:
        self.is_shared = records.is_shared
        opener = partial(_opened, records, records.lock("catalogue"))
        self._database = vault.keep(vault.folder / CATALOGUE, opener)
        self.locations = locations.Locations(self._database)
        self.losses = losses.Losses(self._database)
        self.marks = marks.Marks(self._database)

    def open(self) -> None:
        """It can take long."""
        self._database.open()

    def require_undamaged(self) -> None:
        """Raise if damage has been seen."""
        if self._database.damage:
            raise self._database.damage

    def verify(self) -> None:
        self._database.verify()

    def server(self) -> str:
        """It changes whenever commits may have been lost: at a failover, or a restart."""
        if not self.is_shared:
            return ""
        return str(self._database.rows("SELECT pg_postmaster_start_time()::text")[0][0])

    def is_complete(self) -> bool:
        """False until the objects that were there before the catalogue have been entered."""
        return bool(self._database.rows("SELECT complete FROM about")[0][0])

    def mark_complete(self) -> None:
        self._database.rows("UPDATE about SET complete = 1")

    def begin_restoring(self, backup: str) -> Readiness:
        """Enter restore mode: objects come only from that backup, and none is served."""
        with self._database.transaction() as db:
            last, restoring = db.execute("SELECT backup, restoring FROM about").fetchone()
            held = db.execute(f"SELECT 1 FROM objects WHERE NOT {_PROBES} LIMIT 1").fetchone()
            if held and not (restoring and last == backup):
                return Readiness(state="done" if last == backup else "occupied")
            db.execute("UPDATE about SET backup = ?, restoring = 1", [backup])
        return Readiness(state="open")

    def is_restoring(self) -> bool:
        return bool(self._database.rows("SELECT restoring FROM about")[0][0])

    def require_whole(self) -> None:
        with self._database.transaction() as db:
            _require_whole(db)

    def put_back(self, entry: Entry, stored: float) -> None:
        with self._database.transaction() as db:
            _put(db, entry, stored)
            db.execute("INSERT INTO journal (instance) VALUES (?)", [entry.instance])

    def end_restoring(self) -> None:
        self._database.rows("UPDATE about SET restoring = 0")

    def page(self, after: str, last: str) -> list[tuple[Entry, float]]:
        """A page of entries by instance UID, each with its time of storage. No probes."""
        sql = f"""{ENTRY}, stored FROM objects WHERE instance > ? AND instance <= ?
                  AND NOT {_PROBES} ORDER BY instance LIMIT {_PAGE}"""
        return [(Entry(*row[:-1]), row[-1]) for row in self._database.rows(sql, after, last)]

    def those(self, instances: tuple[str, ...]) -> list[tuple[Entry, float]]:
        """As `page`, for those of these instances that are here."""
        sql = f"{ENTRY}, stored FROM objects WHERE instance {AMONG} ORDER BY instance"
        rows = self._database.rows(sql, json.dumps(instances))
        return [(Entry(*row[:-1]), row[-1]) for row in rows]

    def last_instance(self) -> str:
        return str(self._database.rows("SELECT coalesce(max(instance), '') FROM objects")[0][0])

    def get(self, instance: str, whole: bool = False) -> Entry | None:
        with self._database.snapshot() as db:
            if whole:
                _require_whole(db)
            return _get(db, instance)

    def within(self, resource: Resource, with_held: bool = False) -> list[Entry]:
        levels = [level for level, uid in resource._asdict().items() if uid]
        where = " AND ".join(f"{level} = ?" for level in levels)
        sql = f"{ENTRY} FROM objects WHERE {where} ORDER BY series, stored"
        with self._database.snapshot() as db:
            _require_whole(db)
            entries = (Entry(*row) for row in db.execute(sql, list(filter(None, resource))))
            return [entry for entry in entries if with_held or not entry.is_held]

    def newest(self) -> Entry | None:
        rows = self._database.rows(f"{ENTRY} FROM objects ORDER BY stored DESC LIMIT 1")
        return Entry(*rows[0]) if rows else None

    def has_study(self, study: str) -> bool:
        return bool(self._database.rows("SELECT 1 FROM objects WHERE study = ? LIMIT 1", study))

    def count(self) -> int:
        sql = f"SELECT count(*) - (SELECT count(*) FROM objects WHERE {_PROBES}) FROM objects"
        return int(self._database.rows(sql)[0][0])

    def count_shared(self) -> int:
        return self.count() - self.marks.count_held()

    def probes_older_than(self, seconds: float) -> list[Entry]:
        sql = f"{ENTRY} FROM objects WHERE {_PROBES} AND stored < ?"
        return [Entry(*row) for row in self._database.rows(sql, time.time() - seconds)]

    def swap(self, old: Entry | None, new: Entry, info: Inspected) -> bool:
        """Record `new` durably, unless its instance is no longer `old`."""
        found = None if new.is_held else info.indexed.model_dump_json()
        with self._database.transaction() as db:
            _require_whole(db)
            if _get(db, new.instance) != old:
                return False
            if old:
                locations.leave(db, old, 0)
            db.execute(locations.CLAIM, (new.eouid, new.store))
            _put(db, new, time.time())
            sql = "INSERT INTO journal (instance, attributes) VALUES (?, ?)"
            db.execute(sql, (new.instance, found))
        return True

    def hold(self, old: Entry, new: Entry) -> None:
        """Record why an object is held, or that it no longer is, unless it has changed."""
        with self._database.transaction() as db:
            if _get(db, old.instance) == old:
                sql = "SELECT stored FROM objects WHERE instance = ?"
                _put(db, new, db.execute(sql, [old.instance]).fetchone()[0])
                db.execute("INSERT INTO journal (instance) VALUES (?)", [old.instance])

    def remove(self, instances: list[str]) -> None:
        keys = [[instance] for instance in instances]
        with self._database.transaction() as db:
            for table in ("objects", "losses", "marks"):
                db.executemany(f"DELETE FROM {table} WHERE instance = ?", keys)
            db.execute(
                f"""UPDATE journal SET attributes = NULL
                    WHERE attributes IS NOT NULL AND instance {AMONG}""",
                [json.dumps(instances)],
            )
            db.executemany("INSERT INTO journal (instance) VALUES (?)", keys)
        self._database.checkpoint()

    def journal(self) -> Journal:
        sql = "SELECT journal, (SELECT coalesce(max(position), 0) FROM journal) FROM about"
        with self._database.snapshot() as db:
            _require_whole(db)
            name, end = db.execute(sql).fetchone()
        return Journal(id=name, end=end)

    def rename_journal(self) -> None:
        """Give the journal a new id, which makes the index rebuild itself from the start."""
        self._database.rows("UPDATE about SET journal = ?", secrets.token_hex(8))

    def lines(self, after: int, limit: int) -> list[JournalRecord]:
        lines, size = [], 0
        with self._database.snapshot() as db:
            sql = "SELECT * FROM journal WHERE position > ? ORDER BY position LIMIT ?"
            for position, instance, found in db.execute(sql, (after, limit)):
                lines.append((position, instance, found))
                if (size := size + len(found or "")) > BATCH_BYTES:
                    break
            named = json.dumps([instance for _, instance, _ in lines])
            rows = db.execute(f"{ENTRY} FROM objects WHERE instance {AMONG}", [named])
            shown = {one.instance: one for row in rows if not (one := Entry(*row)).is_held}
        return [JournalRecord(at, name, shown.get(name), found) for at, name, found in lines]

    def backlog(self) -> tuple[int, float]:
        """How many new objects the index has yet to take in, and how long the first has waited."""
        waiting = "FROM journal WHERE attributes IS NOT NULL"
        [[count, stored]] = self._database.rows(
            f"""SELECT (SELECT count(*) {waiting}), (SELECT stored FROM objects
                WHERE instance = (SELECT instance {waiting} ORDER BY position LIMIT 1))"""
        )
        return count, time.time() - stored if stored else 0.0

    def confirm(self, position: int) -> None:
        taken = "WHERE attributes IS NOT NULL AND position <= ?"
        if self.is_shared:
            self._database.rows(f"UPDATE journal SET attributes = NULL {taken}", position)
            return
        # SQLite merges pages only after a deletion. A line that shrank would keep one to itself.
        with self._database.transaction() as db:
            lines = db.execute(f"SELECT position, instance FROM journal {taken}", [position])
            kept = list(map(tuple, lines))
            db.execute(f"DELETE FROM journal {taken}", [position])
            db.executemany("INSERT INTO journal VALUES (?, ?, NULL)", kept)


def _opened(records: Records, opening: Lock, key: bytes | None) -> Database:
    with opening:
        database = records.disposable(CATALOGUE, _MIGRATIONS, key)
        for addition in _ADDITIONS:
            database.rows(addition)
        sql = "INSERT INTO about VALUES (1, ?, 0, '', 0) ON CONFLICT (one) DO NOTHING"
        with database.transaction() as db:
            if db.execute(sql, [secrets.token_hex(8)]).rowcount:
                db.execute("INSERT INTO settled VALUES (1, 1)")
    return database


def _require_whole(db: sqlite3.Connection) -> None:
    if db.execute("SELECT restoring FROM about").fetchone()[0]:
        raise Refused(503, RESTORING, "let `tesela restore` finish, or run it again")


def _put(db: sqlite3.Connection, entry: Entry, stored: float) -> None:
    if entry.state:
        db.execute(_MARK, (entry.instance, *entry[MARKS_FROM:]))
    else:
        db.execute("DELETE FROM marks WHERE instance = ?", [entry.instance])
    # No update, which the trigger on new objects would miss.
    while not db.execute(_ADD, (*entry[:MARKS_FROM], stored)).rowcount:
        db.execute("DELETE FROM objects WHERE instance = ?", [entry.instance])


def _get(db: sqlite3.Connection, instance: str) -> Entry | None:
    row = db.execute(f"{ENTRY} FROM objects WHERE instance = ?", [instance]).fetchone()
    return Entry(*row) if row else None
