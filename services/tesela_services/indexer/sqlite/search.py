"""A query as SQL."""

import json
import sqlite3

from ...contract.attributes import BY_KEYWORD, LEVELS, UID_OF, visible_at
from ...contract.indexing import Allowed
from ...contract.probes import PROBE_ROOT
from ...contract.searches import Level, Match, Query
from ...dicom import names
from ...dicom.matching import Condition, criteria
from .terms import Sql, Terms, sql_for

TABLE_OF: dict[Level, Level] = {"patient": "study", **{level: level for level in LEVELS}}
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
# These take the places of the tables, for a user who may not see every report.
_VISIBLE = """WITH instance AS NOT MATERIALIZED (
        SELECT * FROM main.instance
        WHERE template IS NULL OR template IN (SELECT value FROM json_each(?))
    ), series AS NOT MATERIALIZED (
        SELECT * FROM main.series s WHERE EXISTS (SELECT 1 FROM instance WHERE parent = s.id)
    ), study AS NOT MATERIALIZED (
        SELECT * FROM main.study s WHERE EXISTS (SELECT 1 FROM series WHERE parent = s.id)
    ) """


def search(db: sqlite3.Connection, query: Query, allowed: Allowed) -> list[Match]:
    terms, visible = Terms(db), [one.keyword for one in visible_at(query.level)]
    derived = [keyword for keyword in visible if keyword in _DERIVED]
    included = None if query.level == "instance" and "all" in query.include else query.include
    statement, values = _statement(db, query, derived)
    if allowed is not None:
        statement, values = _VISIBLE + statement, [json.dumps(allowed), *values]
    matches = []
    for instance, score, *rest in db.execute(statement, values).fetchall():
        found = {key: str(value or "") for key, value in zip(derived, rest, strict=False)}
        for shown in rest[len(derived) :]:
            found |= json.loads(shown)
        attributes = {keyword: found[keyword] for keyword in visible}
        more = terms.of(instance, included) if query.include else []
        matches.append(Match(site="", attributes=attributes, more=more, score=score))
    return matches


def _statement(db: sqlite3.Connection, query: Query, derived: list[str]) -> Sql:
    """A row is an object that stands for it, its score, the `derived`, and each level's values."""
    wanted, table = criteria(query), TABLE_OF[query.level]
    tables = LEVELS[: LEVELS.index(table) + 1]
    joins: list[Sql] = [(_JOIN[one], []) for one in tables]
    tests = [_test(keyword, test) for keyword, test in wanted.fixed.items()]
    first, score = _FIRST[table] if query.include else "0", "0.0"
    grouping, order = "", [_ORDER[one] for one in tables]
    if query.level == "patient":
        grouping, order = "GROUP BY study.parent", ["study.PatientID, study.parent"]
    if UID_OF["study"] not in wanted.fixed:
        tests.append(("study.StudyInstanceUID NOT GLOB ?", [PROBE_ROOT + "*"]))
    if wanted.tags:
        joins.append(_hits(table, *Terms(db).matching(wanted.tags)))
        first = "hit.first"
    if wanted.like:
        joins.append(_alike(db, wanted.like))
        score, order = "alike.value", ["alike.value DESC", *order]
    columns = [first, score, *map(_DERIVED.__getitem__, derived), *(f"{t}.shown" for t in tables)]
    statement = f"""SELECT {", ".join(columns)} FROM {" ".join(sql for sql, _ in joins)}
        WHERE {" AND ".join(sql for sql, _ in tests)} {grouping}
        ORDER BY {", ".join(order)} LIMIT ? OFFSET ?"""
    given = [value for _, values in (*joins, *tests) for value in values]
    return statement, [*given, query.limit, query.offset]


def _hits(table: Level, instances: str, values: list[object]) -> Sql:
    hits = f"""SELECT {_OWNER[table]} owner, min(i.id) first FROM instance i
        JOIN series s ON s.id = i.parent WHERE i.id IN ({instances}) GROUP BY owner"""
    return f"JOIN ({hits}) hit ON hit.owner = {table}.id", values


def _alike(db: sqlite3.Connection, asked: str) -> Sql:
    """Only the names that share a key with it are scored."""
    sql = "SELECT DISTINCT name FROM name_key WHERE key IN (SELECT value FROM json_each(?))"
    near = db.execute(sql, [json.dumps(list(names.search_keys(asked)))])
    scores = {name: score for [name] in near if (score := names.similarity(asked, name))}
    join = "JOIN json_each(?) alike ON study.PatientName = alike.key"
    return join, [json.dumps(scores, ensure_ascii=False)]


def _test(keyword: str, test: Condition) -> Sql:
    if keyword == "ModalitiesInStudy":
        sql, values = sql_for("s.Modality", test)
        return f"EXISTS (SELECT 1 FROM series s WHERE s.parent = study.id AND {sql})", values
    return sql_for(
        _DERIVED.get(keyword) or f'{TABLE_OF[BY_KEYWORD[keyword].level]}."{keyword}"', test
    )
