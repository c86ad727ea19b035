"""A table for each level, with a comparable column for each usual attribute."""

import json
import sqlite3
from collections.abc import Sequence
from pathlib import Path

from ...contract.attributes import LEVELS, UID_OF, visible_at
from ...contract.indexing import Allowed, Change
from ...contract.probes import is_probe
from ...contract.reports.query import QUERY_SECONDS, ReportAnswer
from ...contract.searches import Attributes, Level, Match, Query
from ...contract.tree import attributes_in
from ...dicom import names
from ...dicom.matching import comparable
from ...runtime.database import Database
from ...runtime.footing import Footing
from ..engine import patient_of
from ..reports import Question
from . import reports, terms
from .search import TABLE_OF, search
from .terms import Terms

_MIGRATIONS = [
    """
    CREATE TABLE following (journal TEXT, position INTEGER);
    INSERT INTO following VALUES ('', 0);
    CREATE TABLE study (
        id INTEGER PRIMARY KEY, parent TEXT, shown TEXT,
        StudyInstanceUID TEXT, StudyDate TEXT, StudyTime TEXT, AccessionNumber TEXT,
        ReferringPhysicianName TEXT, StudyDescription TEXT, StudyID TEXT, PatientName TEXT,
        PatientID TEXT, IssuerOfPatientID TEXT, PatientBirthDate TEXT, PatientSex TEXT,
        UNIQUE (StudyInstanceUID, parent)
    );
    CREATE INDEX study_in_order ON study (StudyDate DESC, StudyInstanceUID);
    CREATE INDEX study_by_parent ON study (parent);
    CREATE INDEX study_by_name ON study (PatientName);
    CREATE INDEX study_by_patient ON study (PatientID);
    CREATE INDEX study_by_accession ON study (AccessionNumber);
    CREATE TABLE name_key (key TEXT, name TEXT, PRIMARY KEY (key, name)) WITHOUT ROWID;
    CREATE TABLE series (
        id INTEGER PRIMARY KEY, parent INTEGER, shown TEXT,
        SeriesInstanceUID TEXT, Modality TEXT, SeriesNumber, SeriesDate TEXT, SeriesTime TEXT,
        SeriesDescription TEXT, InstitutionName TEXT, BodyPartExamined TEXT,
        PerformedProcedureStepStartDate TEXT, PerformedProcedureStepStartTime TEXT,
        UNIQUE (parent, SeriesInstanceUID)
    );
    CREATE INDEX series_by_uid ON series (SeriesInstanceUID);
    CREATE TABLE instance (
        id INTEGER PRIMARY KEY, parent INTEGER, shown TEXT,
        SOPInstanceUID TEXT UNIQUE, SOPClassUID TEXT, AvailableTransferSyntaxUID TEXT,
        InstanceNumber, NumberOfFrames, "Rows", Columns, BitsAllocated,
        template TEXT  -- NULL unless it is a report
    );
    CREATE INDEX instance_by_parent ON instance (parent);
    """
    + f"{terms.SCHEMA}; {reports.SCHEMA}"
]
_TABLES = (
    *LEVELS,
    "name_key",
    "term",
    "comparable",
    "series_term",
    "instance_term",
    *reports.TABLES,
)
_STORED = {
    level: [one for one in visible_at(level) if TABLE_OF[one.level] == level and not one.derived]
    for level in LEVELS
}


class SqliteEngine:
    def __init__(self, data: Path, keep_reports: bool = True) -> None:
        self._keep_reports = keep_reports
        self._database = Database(data / "index.sqlite", _MIGRATIONS)

    def position(self) -> tuple[str, int]:
        [(journal, position)] = self._database.rows("SELECT journal, position FROM following")
        return journal, position

    def reset(self, journal: str) -> None:
        with self._database.transaction() as db:
            for table in _TABLES:
                db.execute(f"DELETE FROM {table}")
            db.execute("UPDATE following SET journal = ?, position = 0", [journal])

    def apply(self, changes: Sequence[Change]) -> None:
        with self._database.transaction() as db:
            known, content, shrunk = Terms(db), reports.Reports(db), set[int]()
            for change in changes:
                shrunk.update(_remove(db, known, change.instance))
                content.remove(change.instance)
                if (attributes := change.attributes) is not None:
                    study = _merge(db, "study", patient_of(attributes), attributes)
                    series = _merge(db, "series", study, attributes)
                    instance = _merge(db, "instance", series, attributes)
                    known.add(series, instance, change.values)
                    if report := change.report:
                        sql = "UPDATE instance SET template = ? WHERE id = ?"
                        db.execute(sql, (report.template, instance))
                        if self._keep_reports and not is_probe(attributes[UID_OF["study"]]):
                            content.add(attributes, report)
                db.execute("UPDATE following SET position = ?", [change.position])
            for study in shrunk:
                _refill(db, known, study)
        if any(change.attributes is None for change in changes):
            self._database.checkpoint()

    def search(self, query: Query, allowed: Allowed = None) -> list[Match]:
        with self._database.transaction() as db:
            return search(db, query, allowed)

    def reports(self, question: Question) -> ReportAnswer:
        with self._database.reading(QUERY_SECONDS) as db:
            return reports.answer(db, question)

    def count(self) -> int:
        return int(self._database.rows("SELECT count(*) FROM instance")[0][0])

    def close(self) -> None:
        self._database.close()


def open_engine(footing: Footing) -> SqliteEngine:
    return SqliteEngine(footing.folder)


def _merge(
    db: sqlite3.Connection,
    level: Level,
    parent: str | int,
    attributes: Attributes,
    afresh: bool = False,
) -> int:
    """Add a row, or fill in the values that it lacks: a report often has fewer than its images."""
    uid = UID_OF[level]
    sql = f"SELECT id, shown FROM {level} WHERE {uid} = ? AND parent = ?"
    row = db.execute(sql, (attributes[uid], parent)).fetchone()
    known = json.loads(row["shown"]) if row and not afresh else {}
    shown = {
        a.keyword: known.get(a.keyword) or attributes.get(a.keyword, "") for a in _STORED[level]
    }
    if row and shown == known:
        return int(row["id"])
    if level == "study" and not row:
        name = str(comparable("PN", shown["PatientName"]))
        db.executemany(
            "INSERT OR IGNORE INTO name_key VALUES (?, ?)",
            [(key, name) for key in names.index_keys(name)],
        )
    columns = ", ".join(f'"{keyword}"' for keyword in shown)
    values = [comparable(one.vr, shown[one.keyword]) for one in _STORED[level]]
    marks = ", ".join("?" * (3 + len(values)))
    cursor = db.execute(
        f"REPLACE INTO {level} (id, parent, shown, {columns}) VALUES ({marks})",
        (row["id"] if row else None, parent, json.dumps(shown, ensure_ascii=False), *values),
    )
    return cursor.lastrowid or 0


def _refill(db: sqlite3.Connection, known: Terms, study: int) -> None:
    """A study and its series may have had values from an object that has gone."""
    sql = """SELECT study.parent, i.parent, i.id FROM study JOIN series s ON s.parent = study.id
             JOIN instance i ON i.parent = s.id WHERE study.id = ? ORDER BY i.id"""
    seen: set[int] = set()
    for patient, series, instance in db.execute(sql, [study]).fetchall():
        attributes = attributes_in(known.of(instance, None))
        if UID_OF["study"] in attributes:  # Of a damaged object, nothing was read.
            _merge(db, "study", patient, attributes, afresh=not seen)
            _merge(db, "series", study, attributes, afresh=series not in seen)
            seen.add(series)


def _remove(db: sqlite3.Connection, known: Terms, uid: str) -> list[int]:
    """With its series, study and patient's name, where it was their last. Returns its study."""
    sql = """SELECT i.id, s.id, study.id, PatientName FROM instance i
             JOIN series s ON s.id = i.parent JOIN study ON study.id = s.parent
             WHERE SOPInstanceUID = ?"""
    if (found := db.execute(sql, [uid]).fetchone()) is None:
        return []
    instance, series, study, name = found

    def delete_if_empty(level: str, below: str, key: int) -> bool:
        childless = f"NOT EXISTS (SELECT 1 FROM {below} WHERE parent = :id)"
        return (
            db.execute(f"DELETE FROM {level} WHERE id = :id AND {childless}", {"id": key}).rowcount
            > 0
        )

    db.execute("DELETE FROM instance WHERE id = ?", [instance])
    known.remove("instance", instance)
    if delete_if_empty("series", "instance", series):
        known.remove("series", series)
    delete_if_empty("study", "series", study)
    if not db.execute("SELECT 1 FROM study WHERE PatientName = ?", [name]).fetchone():
        keys = [(key, name) for key in names.index_keys(name)]
        db.executemany("DELETE FROM name_key WHERE key = ? AND name = ?", keys)
    return [study]
