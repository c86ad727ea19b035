"""Every tag of every object, in SQLite.

A term is one value of one attribute, stored once. What all objects of a series share is linked to
the series, and only the rest to each object. An object has a term if either link is there.
"""

import itertools
import json
import sqlite3
from collections.abc import Iterable, Mapping, Sequence

from ...contract.errors import BadInput
from ...contract.searches import Value
from ...dicom.matching import Condition, comparables, condition

SCHEMA = """
    CREATE TABLE term (
        id INTEGER PRIMARY KEY, path TEXT, vr TEXT, shown TEXT, UNIQUE (path, vr, shown)
    );
    CREATE TABLE comparable (
        path TEXT, vr TEXT, value, term INTEGER, PRIMARY KEY (path, vr, value, term)
    ) WITHOUT ROWID;
    CREATE TABLE series_term (
        series INTEGER, term INTEGER, item TEXT, PRIMARY KEY (series, term, item)
    ) WITHOUT ROWID;
    CREATE INDEX series_by_term ON series_term (term);
    CREATE TABLE instance_term (
        instance INTEGER, term INTEGER, item TEXT, PRIMARY KEY (instance, term, item)
    ) WITHOUT ROWID;
    CREATE INDEX instance_by_term ON instance_term (term)
"""

Link = tuple[int, str]  # a term, and the item that it stands in
Sql = tuple[str, list[object]]


def sql_for(column: str, test: Condition) -> Sql:
    if test.kind == "range":
        return f"{column} BETWEEN ? AND ?", list(test.values)
    if test.kind == "one of":
        return f"{column} IN ({', '.join('?' * len(test.values))})", list(test.values)
    return f"EXISTS (SELECT 1 FROM json_each(?) pattern WHERE {column} GLOB pattern.value)", [
        json.dumps(test.globs)
    ]


class Terms:
    """For the length of one transaction."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._ids: dict[tuple[str, str, str], int] = {}

    def _id(self, path: str, vr: str, text: str) -> int:
        if (key := (path, vr, text)) not in self._ids:
            row = self._db.execute(
                "SELECT id FROM term WHERE (path, vr, shown) = (?, ?, ?)", key
            ).fetchone()
            if row is None:
                row = self._db.execute(
                    "INSERT INTO term VALUES (NULL, ?, ?, ?) RETURNING id", key
                ).fetchone()
                values = [(path, vr, value, row[0]) for value in comparables(vr, text)]
                self._db.executemany("INSERT OR IGNORE INTO comparable VALUES (?, ?, ?, ?)", values)
            self._ids[key] = row[0]
        return self._ids[key]

    def add(self, series: int, instance: int, values: Iterable[Value]) -> None:
        db, own = self._db, {(self._id(path, vr, text), item) for path, item, vr, text in values}
        if not db.execute(
            "SELECT 1 FROM instance WHERE parent = ? AND id != ?", (series, instance)
        ).fetchone():
            db.executemany(
                "INSERT INTO series_term VALUES (?, ?, ?)", [(series, *link) for link in own]
            )
            return
        shared: set[Link] = set(
            map(tuple, db.execute("SELECT term, item FROM series_term WHERE series = ?", [series]))
        )
        no_longer = [(*link, series) for link in shared - own]
        db.executemany(
            "DELETE FROM series_term WHERE term = ? AND item = ? AND series = ?", no_longer
        )
        db.executemany(
            f"""INSERT INTO instance_term
                SELECT id, ?, ? FROM instance WHERE parent = ? AND id != {instance}""",
            no_longer,
        )
        db.executemany(
            "INSERT INTO instance_term VALUES (?, ?, ?)",
            [(instance, *link) for link in own - shared],
        )

    def remove(self, owner: str, key: int) -> None:
        """Of an `instance` or a `series`. A value that nothing has any more goes too."""
        db = self._db
        for [term] in db.execute(
            f"DELETE FROM {owner}_term WHERE {owner} = ? RETURNING term", [key]
        ).fetchall():
            unused = """DELETE FROM term WHERE id = :id
                AND NOT EXISTS (SELECT 1 FROM series_term WHERE term = :id)
                AND NOT EXISTS (SELECT 1 FROM instance_term WHERE term = :id)
                RETURNING path, vr, shown"""
            for path, vr, text in db.execute(unused, {"id": term}).fetchall():
                self._ids.pop((path, vr, text), None)
                gone = [(path, vr, value, term) for value in comparables(vr, text)]
                db.executemany(
                    "DELETE FROM comparable WHERE (path, vr, value, term) = (?, ?, ?, ?)", gone
                )

    def matching(self, asked: Mapping[str, str]) -> Sql:
        """A query for the objects in which all hold; those of one sequence, in one item."""
        groups = [
            self._in_one_item({p: asked[p] for p in paths})
            for _, paths in itertools.groupby(sorted(asked), lambda p: p[:8])
        ]
        return " INTERSECT ".join(sql for sql, _ in groups), [
            value for _, values in groups for value in values
        ]

    def _in_one_item(self, asked: dict[str, str]) -> Sql:
        tables, values, joins, paths = [], list[object](), ["1"], list(asked)
        for number, path in enumerate(paths):
            terms, given = self._terms(path, asked[path])
            tables.append(
                f"""(SELECT instance, item FROM instance_term WHERE term IN ({terms}) UNION ALL
                     SELECT i.id, item FROM series_term JOIN instance i ON i.parent = series
                     WHERE term IN ({terms})) t{number}"""
            )
            values += given * 2
            if number:
                # The paths are sorted, so each shares the most sequences with the one before it.
                pairs = zip(path.split(".")[:-1], paths[number - 1].split("."), strict=False)
                width = 4 * len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))
                place = "(t{0}.instance, substr(t{0}.item, 1, {1}))"
                joins.append(f"{place.format(number, width)} = {place.format(number - 1, width)}")
        return f"SELECT t0.instance FROM {', '.join(tables)} WHERE {' AND '.join(joins)}", values

    def _terms(self, path: str, value: str) -> Sql:
        """A private tag can have several VRs. The value is tried in each that it fits."""
        selects, values, vr = ["SELECT 0"], list[object](), ""
        while vr := self._db.execute(
            "SELECT min(vr) FROM term WHERE path = ? AND vr > ?", (path, vr)
        ).fetchone()[0]:
            try:
                test, given = sql_for("c.value", condition(path, vr, value))
            except BadInput:
                continue
            selects.append(
                f"SELECT term FROM comparable c WHERE c.path = ? AND c.vr = ? AND {test}"
            )
            values += [path, vr, *given]
        return " UNION ALL ".join(selects), values

    def of(self, instance: int, prefixes: Sequence[str] | None) -> list[Value]:
        """An object's values at or below some paths, or all."""
        rows = self._db.execute(
            """SELECT path, item, vr, shown FROM term JOIN (
                   SELECT term, item FROM instance_term WHERE instance = :id UNION ALL
                   SELECT term, item FROM series_term
                   WHERE series = (SELECT parent FROM instance WHERE id = :id)
               ) ON term = term.id""",
            {"id": instance},
        )
        wanted = tuple(prefixes) if prefixes is not None else ("",)
        return [(path, item, vr, text) for path, item, vr, text in rows if path.startswith(wanted)]
