"""The SQLite engine: a table for each level, with a comparable column for each attribute."""

import json
import sqlite3
from collections.abc import Sequence
from pathlib import Path

from ..contract.attributes import LEVELS, UID_OF, visible_at
from ..contract.messages import Attributes, Change, Level
from ..contract.probes import PROBE_ROOT
from ..dicom.matching import Condition, comparable
from ..runtime.database import Database
from .engine import patient_of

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
    CREATE INDEX study_by_patient ON study (PatientID);
    CREATE INDEX study_by_accession ON study (AccessionNumber);
    CREATE TABLE series (
        id INTEGER PRIMARY KEY, parent INTEGER, shown TEXT,
        SeriesInstanceUID TEXT, Modality TEXT, SeriesNumber TEXT, SeriesDate TEXT, SeriesTime TEXT,
        SeriesDescription TEXT, InstitutionName TEXT, BodyPartExamined TEXT,
        PerformedProcedureStepStartDate TEXT, PerformedProcedureStepStartTime TEXT,
        UNIQUE (parent, SeriesInstanceUID)
    );
    CREATE INDEX series_by_uid ON series (SeriesInstanceUID);
    CREATE TABLE instance (
        id INTEGER PRIMARY KEY, parent INTEGER, shown TEXT,
        SOPInstanceUID TEXT UNIQUE, SOPClassUID TEXT, InstanceNumber TEXT, NumberOfFrames TEXT,
        "Rows" TEXT, Columns TEXT, BitsAllocated TEXT
    );
    CREATE INDEX instance_by_parent ON instance (parent)
    """
]
_STORED = {
    level: [one for one in visible_at(level) if one.level == level and not one.derived]
    for level in LEVELS
}
_DERIVED = {
    "ModalitiesInStudy": """(SELECT replace(group_concat(m), ',', '\\') FROM (
        SELECT DISTINCT s.Modality m FROM series s WHERE s.parent = study.id AND m != '' ORDER BY m
    ))""",
    "NumberOfStudyRelatedSeries": "(SELECT count(*) FROM series s WHERE s.parent = study.id)",
    "NumberOfStudyRelatedInstances": """(SELECT count(*) FROM series s
        JOIN instance i ON i.parent = s.id WHERE s.parent = study.id)""",
    "NumberOfSeriesRelatedInstances": "(SELECT count(*) FROM instance WHERE parent = series.id)",
}
_JOIN = {
    "study": "study",
    "series": "JOIN series ON series.parent = study.id",
    "instance": "JOIN instance ON instance.parent = series.id",
}
_ORDER = {
    "study": "study.StudyDate DESC, study.StudyInstanceUID, study.id",
    "series": "CAST(series.SeriesNumber AS INTEGER), series.SeriesInstanceUID",
    "instance": "CAST(instance.InstanceNumber AS INTEGER), instance.SOPInstanceUID",
}


class SqliteEngine:
    def __init__(self, data: Path) -> None:
        self._database = Database(data / "index.sqlite", _MIGRATIONS)

    def position(self) -> tuple[str, int]:
        [(journal, position)] = self._database.rows("SELECT journal, position FROM following")
        return journal, position

    def reset(self, journal: str) -> None:
        with self._database.transaction() as db:
            for level in LEVELS:
                db.execute(f"DELETE FROM {level}")
            db.execute("UPDATE following SET journal = ?, position = 0", [journal])

    def apply(self, changes: Sequence[Change]) -> None:
        with self._database.transaction() as db:
            for change in changes:
                _remove(db, change.instance)
                if change.attributes is not None:
                    parent: str | int = patient_of(change.attributes)
                    for level in LEVELS:
                        parent = _merge(db, level, parent, change.attributes)
                db.execute("UPDATE following SET position = ?", [change.position])

    def search(
        self, level: Level, conditions: Sequence[Condition], offset: int, limit: int
    ) -> list[Attributes]:
        levels = LEVELS[: LEVELS.index(level) + 1]
        derived = [one.keyword for one in visible_at(level) if one.derived]
        tests = [_test(condition) for condition in conditions]
        if not any(one.attribute.keyword == UID_OF["study"] for one in conditions):
            tests.append(("study.StudyInstanceUID NOT GLOB ?", [PROBE_ROOT + "*"]))
        columns = [f"{at}.shown" for at in levels] + [_DERIVED[name] for name in derived]
        rows = self._database.rows(
            f"""SELECT {", ".join(columns)} FROM {" ".join(_JOIN[at] for at in levels)}
                WHERE {" AND ".join(sql for sql, _ in tests)}
                ORDER BY {", ".join(_ORDER[at] for at in levels)} LIMIT ? OFFSET ?""",
            *(value for _, values in tests for value in values),
            limit,
            offset,
        )
        return [
            {key: value for shown in row[: len(levels)] for key, value in json.loads(shown).items()}
            | {
                key: str(value or "")
                for key, value in zip(derived, row[len(levels) :], strict=True)
            }
            for row in rows
        ]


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
    names = ", ".join(f'"{keyword}"' for keyword in shown)
    values = [comparable(one, shown[one.keyword]) for one in _STORED[level]]
    cursor = db.execute(
        f"REPLACE INTO {level} (id, parent, shown, {names}) VALUES (?, ?, ?{', ?' * len(values)})",
        (row["id"] if row else None, parent, json.dumps(shown, ensure_ascii=False), *values),
    )
    return cursor.lastrowid or 0


def _remove(db: sqlite3.Connection, instance: str) -> None:
    gone = db.execute("DELETE FROM instance WHERE SOPInstanceUID = ? RETURNING parent", [instance])
    for level, below in (("series", "instance"), ("study", "series")):
        if not (parents := gone.fetchall()):
            return
        gone = db.execute(
            f"""DELETE FROM {level} WHERE id = :id
                AND NOT EXISTS (SELECT 1 FROM {below} WHERE parent = :id) RETURNING parent""",
            {"id": parents[0][0]},
        )
    gone.fetchall()


def _test(condition: Condition) -> tuple[str, list[str]]:
    attribute, values = condition.attribute, list(condition.values)
    if attribute.keyword == "ModalitiesInStudy":
        column = "s.Modality"
        frame = "EXISTS (SELECT 1 FROM series s WHERE s.parent = study.id AND {})"
    elif attribute.derived:
        column, frame = f"CAST({_DERIVED[attribute.keyword]} AS TEXT)", "{}"
    else:
        column, frame = f'{attribute.level}."{attribute.keyword}"', "{}"
    if condition.kind == "range":
        sql = f"{column} BETWEEN ? AND ?"
    elif condition.kind == "one of":
        sql = f"{column} IN ({', '.join('?' * len(values))})"
    else:
        # GLOB shares * and ? with DICOM, and has one more special character.
        sql = f"EXISTS (SELECT 1 FROM json_each(?) WHERE {column} GLOB value)"
        values = [json.dumps([pattern.replace("[", "[[]") for pattern in values])]
    return frame.format(sql), values
