"""A PostgreSQL connection that is used as one of `sqlite3` is."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import psycopg

from ..postgres import Connection
from . import dialect

_BATCH = 2000
_COMMITS = "PRAGMA application_id"


class Row(tuple[Any, ...]):
    """By position or by name."""

    names: list[str]

    def keys(self) -> list[str]:
        return self.names

    def __getitem__(self, at: Any) -> Any:
        return super().__getitem__(self.names.index(at) if isinstance(at, str) else at)


class Cursor:
    def __init__(self, rows: Iterable[Row] = (), rowcount: int = -1) -> None:
        self._rows, self.rowcount = iter(rows), rowcount

    def __iter__(self) -> Iterator[Row]:
        return self._rows

    def __next__(self) -> Row:
        return next(self._rows)

    def fetchone(self) -> Row | None:
        return next(self._rows, None)

    def fetchall(self) -> list[Row]:
        return list(self._rows)


def _rows(cursor: psycopg.ClientCursor[tuple[Any, ...]]) -> list[Row]:
    if cursor.description is None:
        return []
    names = [column.name for column in cursor.description]
    rows = [Row(map(dialect.given, values)) for values in cursor.fetchall()]
    for row in rows:
        row.names = names
    return rows


class Translating:
    """Within one transaction, whose search path leads to the tables of the database `name`."""

    def __init__(
        self, db: Connection, name: str, is_made: Callable[[str], bool], streams: bool = False
    ) -> None:
        """One that `streams` fetches the rows of a query as they are read."""
        self.raw, self._name, self._is_made, self._streams = db, name, is_made, streams
        self.total_changes, self.made = 0, set[str]()
        self._cursors = itertools.count()

    def _run(self, statement: str, values: Sequence[object] = ()) -> Cursor:
        # Values are bound here, so that their types follow from where they stand, as in SQLite.
        cursor = psycopg.ClientCursor(self.raw)
        cursor.execute(statement.encode(), [dialect.stored(value) for value in values])
        return Cursor(_rows(cursor), cursor.rowcount)

    def execute(self, statement: str, values: Sequence[object] = ()) -> Cursor:
        if statement == _COMMITS:
            return self._run("SELECT commits FROM _databases WHERE name = %s", [self._name])
        if dialect.changes_schema(statement):
            self._define(statement)
            return Cursor()
        reads, text = dialect.only_reads(statement), dialect.translated(statement)
        if reads and self._streams:
            name = f"rows{next(self._cursors)}"
            self._run(f"DECLARE {name} NO SCROLL CURSOR FOR {text}", values)
            return Cursor(self._fetched(name))
        cursor = self._run(text, values)
        self.total_changes += 0 if reads else max(cursor.rowcount, 0)
        return cursor

    def _fetched(self, name: str) -> Iterator[Row]:
        while rows := self._run(f"FETCH {_BATCH} FROM {name}").fetchall():
            yield from rows

    def executemany(self, statement: str, rows: Iterable[Sequence[object]]) -> Cursor:
        text, count, rest = dialect.translated(statement).encode(), 0, iter(rows)
        while batch := [list(map(dialect.stored, row)) for row in itertools.islice(rest, _BATCH)]:
            (cursor := psycopg.ClientCursor(self.raw)).executemany(text, batch)
            count += cursor.rowcount
        self.total_changes += count
        return Cursor(rowcount=count)

    def _define(self, statement: str) -> None:
        """Run it, and keep it as it was written: a backup is made of those words."""
        if trigger := dialect.trigger(statement):  # Left out of backups: it is made at each start.
            known = """SELECT FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
                       WHERE tgname = %s AND relnamespace = current_schema()::regnamespace"""
            if not self._run(known, [trigger[0]]).rowcount:
                self._run(trigger[1])
            return
        if made := dialect.made_by(statement):
            known = "SELECT FROM _definitions WHERE database = %s AND made = %s"
            self.made.add(made)
            if self._is_made(made) or self._run(known, [self._name, made]).rowcount:
                return
        self._run(dialect.translated(statement))
        self._run(
            "INSERT INTO _definitions (database, made, statement) VALUES (%s, %s, %s)",
            [self._name, made, statement.strip()],
        )
        if statement.lstrip().upper().startswith("DROP"):
            gone = "UPDATE _definitions SET made = NULL WHERE database = %s AND made = %s"
            self._run(gone, [self._name, statement.split()[-1]])
