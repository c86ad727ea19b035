"""Answers a report query.

Cypher finds the values that pass each test. What lies below what is then worked out from their
positions, since Ladybug runs a correlated subquery as a join of whole tables.
"""

import heapq
from bisect import bisect_left
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import compress, islice
from typing import Any

from ...contract.reports.facts import counted_as
from ...contract.reports.query import ReportAnswer, ReportRow
from ...runtime import jobs
from ..reports import AnyOf, Exists, Not, Predicate, Question, patient_key, require_countable
from ..sql.cohorts import Study
from .schema import REPORT, VALUE, value_keys
from .store import Session

Span = tuple[int, int]  # positions, with both ends
Parameters = dict[str, object]
Source = tuple[str, Parameters]  # a statement up to the end of its WHERE
Hits = dict[Exists, set[Span]]  # for each value that passes: the span of those below it

PART_VALUES = 200_000
_ROWS_AT_ONCE = 500
_SCANNED_PER_LOOKUP = 50  # values that a scan passes in the time that one key takes
_OF_PATIENT = """MATCH (p:Patient)-[:HAS_REPORT]->(r:Report) WHERE p.id = $id
                 RETURN r.sop_instance_uid"""
_SHOWN = [name for name in ReportRow.model_fields if name != "site"]


def answer(
    session: Session, question: Question, within: Container[Study] | None
) -> tuple[ReportAnswer, Counter[Study]]:
    """Of the reports `within` those studies. With it goes how many of them each study has."""
    counts, studies, matching = Counter[str](), Counter[Study](), None
    if question.templates == ():
        return ReportAnswer(patients=0, studies=0), studies
    reports, given = _reports(session, question)
    if question.where or within is not None or question.count_by not in ("", "date"):
        shown = "r.position, r.last, r.date, r.study_uid, r.patient"
        about = {
            (first, last): (date, (uid, patient))
            for first, last, date, uid, patient in session.rows(
                f"{reports} RETURN {shown}", **given
            )
            if within is None or (uid, patient) in within or (uid, "") in within
        }
        dates, matching = Counter[str](), set[int]()
        for part in _parts(sorted(about)):
            spans = _Values(session, part).matching(question.where)
            matching.update(first for first, _ in spans)
            dates.update(about[span][0] for span in spans)
            studies.update(about[span][1] for span in spans)
            if spans and question.count_by not in ("", "date"):
                counts.update(_Values(session, sorted(spans)).counted(question.count_by))
                require_countable(len(counts))
    else:
        found = session.rows(f"{reports} RETURN r.date, count(*)", **given)
        dates = Counter({row[0]: row[1] for row in found})
        found = session.rows(f"{reports} RETURN r.study_uid, r.patient, count(*)", **given)
        studies.update({(uid, patient): count for uid, patient, count in found})
    if question.count_by == "date":
        require_countable(len(counts := dates))
    whole = ReportAnswer(
        count=dates.total(),
        patients=len({patient_key(*one) for one in studies}),
        studies=len({uid for uid, _ in studies}),
        reports=_page(session, question, (reports, given), dates, matching),
        counts=dict(counts),
    )
    return whole, studies


def _reports(session: Session, question: Question) -> Source:
    found, tests, given = "MATCH (r:Report)", ["true"], Parameters()
    if question.patient:
        # In a statement of its own: with tests on the reports, Ladybug would scan them all.
        owned = session.rows(_OF_PATIENT, id=question.patient)
        found = f"UNWIND $uids AS uid MATCH {REPORT.by_key('r', 'uid')} WITH r"
        given["uids"] = [uid for [uid] in owned] or [""]  # An empty list would have no type.
    if question.templates:
        tests.append("r.template IN $templates")
        given["templates"] = list(question.templates)
    if question.days:
        tests.append("r.date >= $since AND r.date <= $until")
        given["since"], given["until"] = question.days
    return f"{found} WHERE {' AND '.join(tests)}", given


def _page(
    session: Session,
    question: Question,
    source: Source,
    dates: Counter[str],
    matching: set[int] | None,
) -> list[ReportRow]:
    """The requested page. Only the reports of the days that it reaches are read."""
    days, skip, before = [], question.offset, 0
    end = question.offset + question.limit
    for day in sorted(dates, reverse=True):
        if before + dates[day] <= question.offset:
            skip -= dates[day]
        elif before < end:
            days.append(day)
        before += dates[day]
    if not (days and question.limit):
        return []
    reports, given = source
    found = session.rows(
        f"""{reports} AND r.date <= $latest AND r.date >= $earliest
            RETURN r.position, {", ".join(f"r.{name}" for name in _SHOWN)}""",
        **given,
        latest=days[0],
        earliest=days[-1],
    )
    rank = {day: at for at, day in enumerate(days)}
    rows = (
        dict(zip(_SHOWN, shown, strict=True))
        for first, *shown in found
        if matching is None or first in matching
    )
    first_rows = heapq.nsmallest(
        skip + question.limit, rows, lambda row: (rank[row["date"]], row["sop_instance_uid"])
    )
    return [ReportRow(**row) for row in first_rows[skip:]]


def _parts(reports: Iterable[Span]) -> Iterator[list[Span]]:
    """Split reports into batches, so that a query's memory does not grow with the graph."""
    part, size = [], 0
    for first, last in reports:
        part.append((first, last))
        if (size := size + last - first + 1) >= PART_VALUES:
            yield part
            part, size = [], 0
    if part:
        yield part


class _Values:
    """The values of some reports, which are given in order."""

    def __init__(self, session: Session, reports: list[Span]) -> None:
        self._session, self._reports = session, reports
        self._wanted = {first for first, _ in reports}

    def _source(self) -> Source:
        first, last = self._reports[0][0], self._reports[-1][1]
        size = sum(end - start + 1 for start, end in self._reports)
        if last - first < size * _SCANNED_PER_LOOKUP:
            # Positions ascend through the table, so only the blocks in this range are read.
            return f"MATCH (v:Value) WHERE v.report >= {first} AND v.report <= {last}", {}
        # As one text, since Ladybug's client looks at the type of each item of a list.
        keys = " ".join(key for span in self._reports for key in value_keys(*span))
        each = f"UNWIND string_split($keys, ' ') AS k MATCH {VALUE.by_key('v', 'k')}"
        return f"{each} WHERE true", {"keys": keys}

    def _rows(self, test: str, shown: str, given: Parameters) -> Iterator[list[Any]]:
        values, keys = self._source()
        rows = self._session.rows(
            f"{values} AND ({test}) RETURN v.report, {shown}", **keys, **given
        )
        while some_rows := list(islice(rows, _ROWS_AT_ONCE)):
            jobs.pause_for_searches()
            yield from (row for row in some_rows if row[0] in self._wanted)

    def matching(self, conditions: Sequence[Predicate]) -> set[Span]:
        """The reports that meet them all. Their values are read once, for every test."""
        hits: Hits = {one: set() for one in _items_in(conditions)}
        given = Parameters()
        if tests := [_test(one, given) for one in hits]:
            shown = ", ".join(f"{test} AS test{number}" for number, test in enumerate(tests))
            rows = self._rows(" OR ".join(tests), f"v.position, v.last, {shown}", given)
            for _, at, last, *passes in rows:
                for spans in compress(hits.values(), passes):
                    spans.add((at + 1, last))
        return _with_all(conditions, set(self._reports), hits)

    def counted(self, concept: str) -> Iterator[str]:
        rows = self._rows("v.concept = $concept", "v.number, v.text", {"concept": concept})
        pairs = {(report, counted_as(number, text)) for report, number, text in rows}
        return (value for _, value in pairs if value)


def _items_in(conditions: Iterable[Predicate]) -> Iterator[Exists]:
    for one in conditions:
        if isinstance(one, Exists):
            yield one
            yield from _items_in(one.below)
        else:
            yield from _items_in([one.part] if isinstance(one, Not) else one.parts)


def _test(some: Exists, given: Parameters) -> str:
    """Cypher for whether `v` is such an item. Its values are added to `given`."""

    def compared(field: str, operator: str, value: object) -> str:
        given[name := f"value{len(given)}"] = value
        return f"v.{field} {operator} ${name}"

    tests = [compared("concept", "=", some.concept) if some.concept else "v.position >= 0"]
    for alternatives in some.tests:
        tests.append(f"({' OR '.join(['false', *(compared(*one) for one in alternatives)])})")
    return f"({' AND '.join(tests)})"


def _with_all(conditions: Iterable[Predicate], spans: set[Span], hits: Hits) -> set[Span]:
    for wanted in conditions:
        spans = _with(wanted, spans, hits)
    return spans


def _with(wanted: Predicate, spans: set[Span], hits: Hits) -> set[Span]:
    if not spans:
        return spans
    if isinstance(wanted, Not):
        return spans - _with(wanted.part, spans, hits)
    if isinstance(wanted, AnyOf):
        return set[Span]().union(*(_with(part, spans, hits) for part in wanted.parts))
    found = sorted(start - 1 for start, _ in _with_all(wanted.below, hits[wanted], hits))
    return {span for span in spans if _any_within(found, span)}


def _any_within(positions: list[int], span: Span) -> bool:
    at = bisect_left(positions, span[0])
    return at < len(positions) and positions[at] <= span[1]
