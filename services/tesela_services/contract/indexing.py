"""Messages between a storage service and its indexer."""

import json
from collections.abc import Iterable
from typing import NamedTuple

from pydantic import Field, JsonValue

from .files import Model
from .reports.facts import Report
from .reports.query import ReportAnswer, ReportQuery
from .searches import Attributes, Match, Query, Value

INDEX_KEY = "Tesela-Index-Key"  # a header, at a site whose index is encrypted

# The templates whose reports a user may see, or None for all reports.
Allowed = tuple[str, ...] | None


class Indexed(Model):
    """The part of an object that is indexed."""

    attributes: Attributes | None
    values: list[Value] = []
    report: Report | None = None


class Change(Indexed):
    """An entry of a storage service's journal: an object came, or (no attributes) it went."""

    position: int
    instance: str


class Journal(Model):
    """The id of the journal that an index must follow, and its last position."""

    id: str
    end: int


class IndexUpdate(Model):
    journal: Journal
    after: int
    changes: list[Change] = []
    filling: bool = False  # for the engine that is to take over

    def json_with(self, changes: Iterable[tuple[int, str, str]]) -> bytes:
        """Each change is a position, an instance and an `Indexed` as JSON, which is not parsed."""
        each = (
            f'{{"position":{at},"instance":{json.dumps(uid)},{it[1:]}' for at, uid, it in changes
        )
        rest = self.model_dump_json(exclude={"changes"})
        return f'{{"changes":[{",".join(each)}],{rest[1:]}'.encode()


class IndexPosition(Model):
    position: int
    filling: bool = False


class Totals(Model):
    journal: Journal
    objects: int


class Cypher(Model):
    query: str = Field(max_length=100_000)


class Rows(Model):
    columns: list[str] = []
    rows: list[list[JsonValue]] = []
    more: bool = False


class Sighting(NamedTuple):
    """An object, and whose it is."""

    study: str
    instance: str
    unread: bool  # It was too damaged to tell.
    patient_id: str
    issuer: str
    name: str
    birth_date: str

    @classmethod
    def of(cls, study: str, instance: str, unread: object, found: Attributes) -> "Sighting":
        keywords = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate")
        return cls(study, instance, bool(unread), *(found.get(one, "") for one in keywords))


class RollCall(Model):
    """Asks for the objects of these `studies`; or else for the page of studies `after` a UID."""

    studies: list[str] = []
    after: str = ""


class Roll(Model):
    # In the order of their UIDs: the UID, a patient ID in it, and whether an object is unread.
    studies: list[tuple[str, str, bool]] = []
    objects: list[Sighting] = []


class Purged(Model):
    remains: list[str] = []  # what may stay where Tesela cannot reach, in sentences


class IndexQuery(Model):
    """A request to the indexer, with one kind of query."""

    journal: Journal = Field(default_factory=lambda: Journal(id="", end=0))
    query: Query | None = None
    reports: ReportQuery | None = None
    cypher: Cypher | None = None
    roll: RollCall | None = None
    allowed: Allowed = None


class IndexAnswer(Model):
    behind: bool = False  # it has not reached the journal's end, and so does not answer
    rows: list[Match] = []
    reports: ReportAnswer | None = None
    table: Rows | None = None
    roll: Roll | None = None
