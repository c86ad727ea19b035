"""Takes reports into the graph, and out of it."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, cast

from ...contract.indexing import Change
from ...contract.probes import is_probe
from .batch import Batch, Cell, Columns
from .schema import PATIENT, REPORT, STRUCTURE, TABLES, VALUE, Nodes, Table, value_keys
from .store import Following, Session, Store

# COPY is many times quicker for each value, but ends in a checkpoint that takes about a second.
BULK_VALUES = 5000
_ROWS_AT_ONCE = 2000
_NULL = "\x01"
_CSV = f"""header = false, auto_detect = false, parallel = false, escape = '"',
           null_strings = ['{_NULL}']"""


def apply(store: Store, changes: Sequence[Change]) -> None:
    """Applying the same changes again does no harm."""
    before, latest = store.following(), {change.instance: change for change in changes}
    batch = Batch(before.unused)
    for change in latest.values():
        attributes = change.attributes
        if attributes and change.report and not is_probe(attributes["StudyInstanceUID"]):
            batch.add(attributes, change.report)
    then = Following(before.journal, changes[-1].position, batch.unused)
    if batch.unused - before.unused >= BULK_VALUES and _fits_a_file(batch):
        with store.alone() as alone:
            if alone:
                _load(store, latest, batch, then)
                return
    with store.writing(then) as session:
        if before.unused:
            _remove(session, latest)
        for table in _filled(session, batch):
            _create(session, table, batch.columns(table))


def _load(store: Store, instances: Iterable[str], batch: Batch, then: Following) -> None:
    """What COPY adds is durable only after a checkpoint, so the line moves on after that."""
    with store.writing(then._replace(line=store.following().line)) as session:
        _remove(session, instances)
    with store.writing(None) as session:
        for table in _filled(session, batch):
            _copy(session, table, batch.columns(table), store.bulk_file)
    store.follow(then)


def _filled(session: Session, batch: Batch) -> list[Table]:
    batch.add_shared(
        _absent(session, PATIENT, batch.patients), _absent(session, STRUCTURE, batch.structures)
    )
    return [table for table in TABLES if batch.columns(table)[0]]


def _each(session: Session, rows: Iterable[object], statement: str) -> Iterator[list[Any]]:
    rest = iter(rows)
    while some := list(islice(rest, _ROWS_AT_ONCE)):
        yield from session.rows(f"UNWIND $rows AS row {statement}", rows=some)


def _for_each(session: Session, rows: Iterable[object], statement: str) -> None:
    list(_each(session, rows, statement))


def _absent(session: Session, table: Nodes, keys: Collection[str]) -> list[str]:
    found = _each(session, keys, f"MATCH {table.by_key('n', 'row')} RETURN n.key")
    there = {str(key) for [key] in found}
    return [key for key in keys if key not in there]


def _remove(session: Session, instances: Iterable[str]) -> None:
    """With their patients, where these have no other report."""
    report = f"MATCH {REPORT.by_key('r', 'row')}"
    shown = "r.sop_instance_uid, r.patient, r.position, r.last"
    if not (gone := list(_each(session, instances, f"{report} RETURN {shown}"))):
        return
    uids = {uid for uid, *_ in gone}
    owned = session.rows(
        """MATCH (p:Patient)-[:HAS_REPORT]->(r:Report) WHERE p.id IN $ids
           RETURN p.key, collect(r.sop_instance_uid)""",
        ids=list({patient for _, patient, *_ in gone}),
    )
    patients = [str(key) for key, reports in owned if uids.issuperset(reports)]
    keys = (key for *_, first, last in gone for key in value_keys(first, last))
    _for_each(session, keys, f"MATCH {VALUE.by_key('v', 'row')} DETACH DELETE v")
    _for_each(session, uids, f"{report} DETACH DELETE r")
    _for_each(session, patients, f"MATCH {PATIENT.by_key('p', 'row')} DETACH DELETE p")


def _create(session: Session, table: Table, columns: Columns) -> None:
    if isinstance(table, Nodes):
        cells = enumerate(table.columns.items(), start=1)
        properties = ", ".join(f"{name}: CAST(row[{at}] AS {kind})" for at, (name, kind) in cells)
        statement = f"CREATE (:{table.name} {{{properties}}})"
    else:
        # Without the WITH, Ladybug scans both tables instead of looking up the keys.
        statement = f"""MATCH {table.source.by_key("a", "row[1]")} WITH a, row
                        MATCH {table.target.by_key("b", "row[2]")}
                        CREATE (a)-[:{table.name}]->(b)"""
    # As text, since a list has one type and a parameter cannot be as large as a key.
    texts = ([None if cell is None else str(cell) for cell in column] for column in columns)
    _for_each(session, map(list, zip(*texts, strict=True)), statement)


def _fits_a_file(batch: Batch) -> bool:
    shared = (*batch.patients.values(), *batch.structures.values())
    texts: list[Sequence[Cell]] = [
        column
        for table in (REPORT, VALUE)
        for kind, column in zip(table.types, batch.columns(table), strict=True)
        if kind == "STRING"
    ]
    return not any(_NULL in cells for cells in (*texts, *shared))


def _copy(session: Session, table: Table, columns: Columns, path: Path) -> None:
    lines = map(",".join, zip(*map(_fields, table.types, columns), strict=True))
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            while some := list(islice(lines, _ROWS_AT_ONCE)):
                file.write("\n".join(some) + "\n")
        literal = str(path).replace("\\", "\\\\").replace("'", "\\'")
        session.run(f"COPY {table.name} FROM '{literal}' ({_CSV})")
    finally:
        path.unlink(missing_ok=True)


def _fields(kind: str, column: list[Cell]) -> Iterable[str]:
    if kind == "UINT64":
        return cast(list[str], column)
    if kind == "INT64":
        return map(str, column)
    return map(cache(_quoted if kind == "STRING" else _number), column)


def _number(number: Cell) -> str:
    return "" if number is None else str(number)


def _quoted(text: Cell) -> str:
    return _NULL if text is None else '"' + str(text).replace('"', '""') + '"'
