"""A table for each level, with a comparable column for each usual attribute."""

import json
import sqlite3
from collections.abc import Sequence
from pathlib import Path

from ...contract.attributes import LEVELS, UID_OF, visible_at
from ...contract.messages import Attributes, Change, Level, Match, Query
from ...dicom import names
from ...dicom.matching import comparable
from ...runtime.database import Database
from ..engine import patient_of
from . import terms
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
        InstanceNumber, NumberOfFrames, "Rows", Columns, BitsAllocated
    );
    CREATE INDEX instance_by_parent ON instance (parent);
    """
    + terms.SCHEMA
]
_TABLES = (*LEVELS, "name_key", "term", "comparable", "series_term", "instance_term")
_STORED = {
    level: [one for one in visible_at(level) if TABLE_OF[one.level] == level and not one.derived]
    for level in LEVELS
}


class SqliteEngine:
    def __init__(self, data: Path) -> None:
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
            known = Terms(db)
            for change in changes:
                _remove(db, known, change.instance)
                if change.attributes is not None:
                    study = _merge(db, "study", patient_of(change.attributes), change.attributes)
                    series = _merge(db, "series", study, change.attributes)
                    known.add(
                        series, _merge(db, "instance", series, change.attributes), change.values
                    )
                db.execute("UPDATE following SET position = ?", [change.position])
        if any(change.attributes is None for change in changes):
            self._database.checkpoint()

    def search(self, query: Query) -> list[Match]:
        with self._database.transaction() as db:
            return search(db, query)


def _merge(db: sqlite3.Connection, level: Level, parent: str | int, attributes: Attributes) -> int:
    """Add a row, or fill in the values that it lacks: a report often has fewer than its images."""
    uid = UID_OF[level]
    row = db.execute(
        f"SELECT id, shown FROM {level} WHERE {uid} = ? AND parent = ?", (attributes[uid], parent)
    ).fetchone()
    known = json.loads(row["shown"]) if row else {}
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


def _remove(db: sqlite3.Connection, known: Terms, uid: str) -> None:
    """With its series, its study and its patient's name, where it was their last object."""

    def if_empty(level: str, below: str, key: int, returned: str) -> list[sqlite3.Row]:
        childless = f"NOT EXISTS (SELECT 1 FROM {below} WHERE parent = :id)"
        return db.execute(
            f"DELETE FROM {level} WHERE id = :id AND {childless} RETURNING {returned}", {"id": key}
        ).fetchall()

    for instance, series in db.execute(
        "DELETE FROM instance WHERE SOPInstanceUID = ? RETURNING id, parent", [uid]
    ).fetchall():
        known.remove("instance", instance)
        for [study] in if_empty("series", "instance", series, "parent"):
            known.remove("series", series)
            for [name] in if_empty("study", "series", study, "PatientName"):
                if not db.execute("SELECT 1 FROM study WHERE PatientName = ?", [name]).fetchone():
                    db.executemany(
                        "DELETE FROM name_key WHERE key = ? AND name = ?",
                        [(key, name) for key in names.index_keys(name)],
                    )
