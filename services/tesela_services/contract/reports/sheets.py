"""An answer as CSV, in which no text can become a spreadsheet's formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from .query import ReportRow

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?(e[+-]?[0-9]+)?")


def as_csv(rows: Iterable[Sequence[object]]) -> str:
    out = io.StringIO()
    # Quoted, since some spreadsheets would also split a bare cell at a semicolon.
    csv.writer(out, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_inert, row) for row in rows)
    return out.getvalue()


def reports_csv(reports: Iterable[ReportRow]) -> str:
    return as_csv([list(ReportRow.model_fields), *(list(vars(one).values()) for one in reports)])


def _inert(cell: object) -> object:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NEGATIVE.fullmatch(cell)
    return f"'{cell}" if risky else cell
