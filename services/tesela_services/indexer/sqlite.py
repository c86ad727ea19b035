"""The SQLite engine: a table for each level, with a comparable column for each usual attribute."""

import json
import sqlite3
from collections.abc import Sequence
from pathlib import Path

from ..contract.attributes import BY_KEYWORD, LEVELS, UID_OF, visible_at
from ..contract.messages import Attributes, Change, Level, Match, Query
from ..contract.probes import PROBE_ROOT
from ..dicom import names
from ..dicom.matching import Condition, Criteria, comparable, criteria
from ..runtime.database import Database
from . import terms
from .engine import patient_of
from .terms import Sql, Terms, sql_for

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
_TABLE_OF: dict[Level, Level] = {"patient": "study", **{level: level for level in LEVELS}}
_STORED = {
    level: [one for one in visible_at(level) if _TABLE_OF[one.level] == level and not one.derived]
    for level in LEVELS
}
_OF_PATIENT = "(SELECT count(*) FROM study p {} WHERE p.parent = study.parent)"
_SERIES, _INSTANCES = "JOIN series s ON s.parent = p.id", "JOIN instance i ON i.parent = s.id"
_DERIVED = {
    "NumberOfPatientRelatedStudies": _OF_PATIENT.format(""),
    "NumberOfPatientRelatedSeries": _OF_PATIENT.format(_SERIES),
    "NumberOfPatientRelatedInstances": _OF_PATIENT.format(f"{_SERIES} {_INSTANCES}"),
    "ModalitiesInStudy": """(SELECT replace(group_concat(m), ',', '\\') FROM (
        SELECT DISTINCT s.Modality m FROM series s WHERE s.parent = study.id AND m != '' ORDER BY m
    ))""",
    "NumberOfStudyRelatedSeries": "(SELECT count(*) FROM series s WHERE s.parent = study.id)",
    "NumberOfStudyRelatedInstances": f"""(SELECT count(*) FROM series s {_INSTANCES}
        WHERE s.parent = study.id)""",
    "NumberOfSeriesRelatedInstances": "(SELECT count(*) FROM instance WHERE parent = series.id)",
}
_JOIN = {
    "study": "study",
    "series": "JOIN series ON series.parent = study.id",
    "instance": "JOIN instance ON instance.parent = series.id",
}
_ORDER = {
    "study": "study.StudyDate DESC, study.StudyInstanceUID, study.id",
    "series": "series.SeriesNumber, series.SeriesInstanceUID",
    "instance": "instance.InstanceNumber, instance.SOPInstanceUID",
}
# The object whose other tags stand for a row: its first, of those that matched if tags were asked.
_FIRST = {
    "study": f"(SELECT min(i.id) FROM series s {_INSTANCES} WHERE s.parent = study.id)",
    "series": "(SELECT min(id) FROM instance WHERE parent = series.id)",
    "instance": "instance.id",
}
_OWNER = {"study": "s.parent", "series": "s.id", "instance": "i.id"}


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
        wanted, table = criteria(query), _TABLE_OF[query.level]
        tables, visible = LEVELS[: LEVELS.index(table) + 1], visible_at(query.level)
        derived = [one.keyword for one in visible if one.keyword in _DERIVED]
        whole = query.level == "instance" and "all" in query.include
        with self._database.transaction() as db:
            known = Terms(db)
            joins = [(_JOIN[at], list[object]()) for at in tables] + _narrowing(
                db, known, table, wanted
            )
            tests = [_test(keyword, test) for keyword, test in wanted.fixed.items()]
            if UID_OF["study"] not in wanted.fixed:
                tests.append(("study.StudyInstanceUID NOT GLOB ?", [PROBE_ROOT + "*"]))
            first = "hit.first" if wanted.tags else _FIRST[table] if query.include else "0"
            columns = [first, "alike.value" if wanted.like else "0.0"]
            columns += [*(_DERIVED[name] for name in derived), *(f"{at}.shown" for at in tables)]
            order = ["alike.value DESC"] if wanted.like else []
            order += (
                ["study.PatientID, study.parent"]
                if query.level == "patient"
                else map(_ORDER.__getitem__, tables)
            )
            rows = db.execute(
                f"""SELECT {", ".join(columns)} FROM {" ".join(sql for sql, _ in joins)}
                    WHERE {" AND ".join(sql for sql, _ in tests)}
                    {"GROUP BY study.parent" if query.level == "patient" else ""}
                    ORDER BY {", ".join(order)} LIMIT ? OFFSET ?""",
                [
                    *(value for _, values in (*joins, *tests) for value in values),
                    query.limit,
                    query.offset,
                ],
            ).fetchall()
            matches = []
            for instance, score, *rest in rows:
                found = {key: str(value or "") for key, value in zip(derived, rest, strict=False)}
                for shown in rest[len(derived) :]:
                    found |= json.loads(shown)
                if query.level == "patient":
                    found = {one.keyword: found.get(one.keyword, "") for one in visible}
                more = known.of(instance, None if whole else query.include) if query.include else []
                matches.append(Match(site="", attributes=found, more=more, score=score))
        return matches


def _narrowing(db: sqlite3.Connection, known: Terms, table: Level, wanted: Criteria) -> list[Sql]:
    joins: list[Sql] = []
    if wanted.tags:
        matching, values = known.matching(wanted.tags)
        hits = f"""SELECT {_OWNER[table]} owner, min(i.id) first FROM instance i
                   JOIN series s ON s.id = i.parent WHERE i.id IN ({matching}) GROUP BY owner"""
        joins.append((f"JOIN ({hits}) hit ON hit.owner = {table}.id", values))
    if wanted.like:
        keys = json.dumps(list(names.search_keys(wanted.like)))
        near = db.execute(
            "SELECT DISTINCT name FROM name_key WHERE key IN (SELECT value FROM json_each(?))",
            [keys],
        )
        scores = {name: score for [name] in near if (score := names.similarity(wanted.like, name))}
        joins.append(
            (
                "JOIN json_each(?) alike ON study.PatientName = alike.key",
                [json.dumps(scores, ensure_ascii=False)],
            )
        )
    return joins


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


def _test(keyword: str, test: Condition) -> Sql:
    if keyword == "ModalitiesInStudy":
        sql, values = sql_for("s.Modality", test)
        return f"EXISTS (SELECT 1 FROM series s WHERE s.parent = study.id AND {sql})", values
    return sql_for(
        _DERIVED.get(keyword) or f'{_TABLE_OF[BY_KEYWORD[keyword].level]}."{keyword}"', test
    )
