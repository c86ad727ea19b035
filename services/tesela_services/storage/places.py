"""The catalogue's account of which backend has each object, and of copies that are no longer it."""

import json
import time
from collections.abc import Sequence

from ..runtime.database import Database
from .backends import Key
from .entries import ENTRY, Entry

SCHEMA = """
    CREATE INDEX objects_by_store ON objects (store, instance);
    CREATE TABLE leftovers (
        eouid TEXT, store TEXT, study TEXT, series TEXT, due REAL, PRIMARY KEY (eouid, store)
    ) WITHOUT ROWID
"""
LEAVE = "REPLACE INTO leftovers (eouid, study, series, store, due) VALUES (?, ?, ?, ?, ?)"
_LEFTOVERS = "SELECT eouid, study, series, store FROM leftovers"
_AMONG = "IN (SELECT value FROM json_each(?))"
_PAGE = 200


class Places:
    def __init__(self, database: Database) -> None:
        self._database = database

    def count_in(self, stores: Sequence[str]) -> int:
        sql = f"SELECT count(*) FROM objects WHERE store {_AMONG}"
        return int(self._database.rows(sql, json.dumps(stores))[0][0])

    def aged(self, store: str, day: str, moment: float, after: str) -> list[Entry]:
        """A study's age is from its date; with none, from when the object came."""
        sql = f"""{ENTRY} FROM objects WHERE store = ? AND instance > ?
                  AND iif(day = '', stored < ?, day < ?) ORDER BY instance LIMIT {_PAGE}"""
        return [Entry(*row) for row in self._database.rows(sql, store, after, moment, day)]

    def expect(self, copy: Entry) -> None:
        """On record before it is made, so that a kill leaves nothing that is unaccounted for."""
        self._database.rows(LEAVE, *copy.key, copy.store, time.time())

    def move(self, entry: Entry, to: str, kept_until: float | None) -> bool:
        """False if it has been deleted or replaced."""
        with self._database.transaction() as db:
            sql = "UPDATE objects SET store = ? WHERE instance = ? AND eouid = ? AND store = ?"
            if not db.execute(sql, (to, entry.instance, entry.eouid, entry.store)).rowcount:
                return False
            db.execute("DELETE FROM leftovers WHERE eouid = ? AND store = ?", (entry.eouid, to))
            if kept_until:
                db.execute(LEAVE, (*entry.key, entry.store, kept_until))
        return True

    def leftovers_of(self, entry: Entry) -> list[tuple[Key, str]]:
        rows = self._database.rows(f"{_LEFTOVERS} WHERE eouid = ?", entry.eouid)
        return [(Key(*row[:3]), row[3]) for row in rows]

    def leftovers_due(self, stores: Sequence[str]) -> list[tuple[Key, str]]:
        sql = f"{_LEFTOVERS} WHERE due < ? AND store {_AMONG} LIMIT 1000000"
        rows = self._database.rows(sql, time.time(), json.dumps(stores))
        return [(Key(*row[:3]), row[3]) for row in rows]

    def cleared(self, store: str, key: Key | None = None) -> None:
        one, values = ("AND eouid = ?", [key.name]) if key else ("", [])
        self._database.rows(f"DELETE FROM leftovers WHERE store = ? {one}", store, *values)
