"""What a storage service and its indexer say to each other."""

from .files import Model
from .reports.facts import Report
from .reports.query import ReportAnswer, ReportQuery
from .searches import Attributes, Match, Query, Value

# The templates whose reports a user may see, or None for all reports.
Allowed = tuple[str, ...] | None


class Change(Model):
    """An entry of a storage service's journal: an object came, or (no attributes) it went."""

    position: int
    instance: str
    attributes: Attributes | None
    values: list[Value] = []
    report: Report | None = None


class Journal(Model):
    """Which journal an index must follow, and how far that has got."""

    id: str
    end: int


class IndexUpdate(Model):
    journal: Journal
    after: int
    changes: list[Change]


class IndexPosition(Model):
    position: int


class IndexQuery(Model):
    journal: Journal
    query: Query | None = None
    reports: ReportQuery | None = None
    allowed: Allowed = None


class IndexAnswer(Model):
    behind: bool = False  # it has not reached the journal's end, and so does not answer
    rows: list[Match] = []
    reports: ReportAnswer = ReportAnswer()
