"""The content of reports, in SQLite.

Items are filed by concept, then by report and position. So one tree serves both ways of asking: all
reports that have a concept lie together, and so do its items below any one item.
"""

import json
import sqlite3

from ...contract.reports.facts import Report, counted_as
from ...contract.reports.query import MAX_COUNTED, ReportAnswer, ReportRow
from ...contract.searches import Attributes
from ..reports import AnyOf, Not, Question, Test, Wanted, require_countable

TABLES = ("report", "concept", "item", "report_concepts")
SCHEMA = """
    CREATE TABLE report (
        key INTEGER PRIMARY KEY, sop_instance_uid TEXT UNIQUE, study_uid TEXT, series_uid TEXT,
        id TEXT, patient TEXT, date TEXT, template TEXT, title TEXT
    );
    CREATE INDEX report_by_patient ON report (patient);
    CREATE INDEX report_in_order ON report (date DESC, sop_instance_uid, template);
    CREATE TABLE concept (key INTEGER PRIMARY KEY, code TEXT UNIQUE);
    CREATE TABLE report_concepts (report INTEGER PRIMARY KEY, concepts TEXT);
    CREATE TABLE item (
        concept INTEGER, report INTEGER, at INTEGER, until INTEGER,
        number REAL, day TEXT, text TEXT, words TEXT, PRIMARY KEY (concept, report, at)
    ) WITHOUT ROWID
"""
_CONCEPTS_OF = "SELECT value FROM report_concepts c, json_each(c.concepts) WHERE c.report = {}"
_COLUMNS = ", ".join(name for name in ReportRow.model_fields if name != "site")


class Reports:
    """For the length of one transaction."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._concepts: dict[str, int] = {}

    def _concept(self, code: str) -> int:
        self._db.execute("INSERT OR IGNORE INTO concept (code) VALUES (?)", [code])
        return int(self._db.execute("SELECT key FROM concept WHERE code = ?", [code]).fetchone()[0])

    def add(self, attributes: Attributes, report: Report) -> None:
        uids = (attributes[f"{level}InstanceUID"] for level in ("SOP", "Study", "Series"))
        about = (report.id, report.patient, report.date, report.template, report.title)
        key = self._db.execute(
            "INSERT INTO report VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", (*uids, *about)
        ).lastrowid
        codes, known = {fact.concept for fact in report.facts}, self._concepts
        known |= {code: self._concept(code) for code in codes if code not in known}
        self._db.execute(
            "INSERT INTO report_concepts VALUES (?, ?)",
            (key, json.dumps([known[code] for code in codes], separators=(",", ":"))),
        )
        self._db.executemany(
            "INSERT INTO item VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            [(known[fact[0]], key, at, *fact[1:]) for at, fact in enumerate(report.facts)],
        )

    def remove(self, uid: str) -> None:
        db, sql = self._db, "DELETE FROM report WHERE sop_instance_uid = ? RETURNING key"
        for [key] in db.execute(sql, [uid]).fetchall():
            concepts = _CONCEPTS_OF.format(key)
            db.execute(f"DELETE FROM item WHERE concept IN ({concepts}) AND report = {key}")
            db.execute(f"DELETE FROM report_concepts WHERE report = {key}")


def answer(db: sqlite3.Connection, question: Question) -> ReportAnswer:
    """`db` is a connection of its own, whose temporary table goes with it."""
    sql = _Translation(question)
    found = sql.reports()
    if question.where:  # Worked out once, for the count, the page and the counts.
        db.execute(f"CREATE TEMP TABLE hit AS SELECT r.* FROM {found}", sql.values)
        found = "hit r"
    page = f"""SELECT {_COLUMNS} FROM {found} ORDER BY date DESC, sop_instance_uid
               LIMIT {question.limit} OFFSET {question.offset}"""
    counts: dict[str, int] = {}
    if question.count_by:
        counting = f"{sql.counting(found)} LIMIT {MAX_COUNTED + 1}"
        groups = db.execute(counting, sql.values).fetchall()
        require_countable(len(groups))
        for number, text, reports in groups:
            counts[counted_as(number, text)] = counts.get(counted_as(number, text), 0) + reports
    return ReportAnswer(
        count=db.execute(f"SELECT count(*) FROM {found}", sql.values).fetchone()[0],
        reports=[ReportRow(**row) for row in db.execute(page, sql.values)],
        counts=counts,
    )


class _Translation:
    def __init__(self, question: Question) -> None:
        self._question = question
        self.values: dict[str, object] = {}

    def _bind(self, value: object) -> str:
        self.values[name := f"v{len(self.values)}"] = value
        return f":{name}"

    def _is(self, item: str, concept: str) -> str:
        return f"{item}.concept = (SELECT key FROM concept WHERE code = {self._bind(concept)})"

    def reports(self) -> str:
        question, table, tests = self._question, "report r", ["1"]
        if question.patient:
            table += " INDEXED BY report_by_patient"
            tests.append(f"r.patient = {self._bind(question.patient)}")
        if question.templates is not None:
            tests.append(f"r.template IN ({', '.join(map(self._bind, question.templates))})")
        if question.days:
            tests.append("r.date BETWEEN {} AND {}".format(*map(self._bind, question.days)))
        tests += (self._holds(one, 0) for one in question.where)
        return f"{table} WHERE {' AND '.join(tests)}"

    def counting(self, found: str) -> str:
        if self._question.count_by == "date":
            return f"SELECT NULL, date, count(*) FROM {found} GROUP BY date"
        return f"""SELECT number, text, count(DISTINCT report) FROM item i
            WHERE {self._is("i", self._question.count_by)} AND report IN (SELECT key FROM {found})
            AND coalesce(number, text) IS NOT NULL GROUP BY number, text"""

    def _holds(self, wanted: Wanted, depth: int) -> str:
        """Of the report `r` at depth 0, and else below the item `iDEPTH`."""
        if isinstance(wanted, Not):
            return f"NOT {self._holds(wanted.part, depth)}"
        if isinstance(wanted, AnyOf):
            return f"({' OR '.join(['0', *(self._holds(one, depth) for one in wanted.parts)])})"
        item, above = f"i{depth + 1}", f"i{depth}"
        # Of all patients' reports, it is faster to read a concept's items than to visit each.
        report = f"{above}.report" if depth else "r.key" if self._question.patient else ""
        tests = [f"{item}.report = {report}" if report else "1"]
        if wanted.concept:
            tests.append(self._is(item, wanted.concept))
        elif report:
            tests.append(f"{item}.concept IN ({_CONCEPTS_OF.format(report)})")
        if depth:
            tests.append(f"{item}.at > {above}.at AND {item}.at <= {above}.until")
        tests += (f"({' OR '.join(self._test(item, t) for t in ways)})" for ways in wanted.tests)
        tests += (self._holds(one, depth + 1) for one in wanted.below)
        items = f"(SELECT {item}.report FROM item {item} WHERE {' AND '.join(tests)})"
        return f"EXISTS {items}" if report else f"r.key IN {items}"

    def _test(self, item: str, test: Test) -> str:
        if test.operator == "contains":
            return f"instr({item}.{test.field}, {self._bind(test.value)})"
        return f"{item}.{test.field} {test.operator} {self._bind(test.value)}"
