"""What the centre, the sites and users say of a dataset."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, JsonValue, StringConstraints

from ..errors import BadInput
from ..files import Model, Record
from ..names import Name, Uid
from ..reports.query import ReportQuery

ROOT = "/v1/datasets"
MAX_DATASETS = 10_000  # versions, in one VO
_NAME = r"[a-z][a-z0-9_.-]{0,63}"
# An identifier; or a name, with a version unless the latest is meant.
REFERENCE = rf"[0-9][0-9.]{{0,63}}|{_NAME}(?:@[0-9]{{1,9}})?"
_NAME_REMEDY = "use up to 64 letters (a to z), digits, dots and hyphens, starting with a letter"


def _name(text: str) -> str:
    if not re.fullmatch(_NAME, text):
        raise ValueError(_NAME_REMEDY)
    return text


def checked_name(text: str) -> str:
    if not re.fullmatch(_NAME, name := text.strip().lower()):
        raise BadInput(f"cannot call a dataset {text[:80]!r}", _NAME_REMEDY)
    return name


def checked_reference(text: str) -> str:
    if not re.fullmatch(REFERENCE, found := text.strip().lower().removeprefix("urn:oid:")):
        raise BadInput(
            f"{text[:80]!r} names no dataset", "write NAME, NAME@VERSION or its identifier"
        )
    return found


def selecting(reference: str) -> tuple[str, list[object]]:
    """The end of a SELECT, for a table with the columns `id`, `name` and `version`."""
    name, _, version = reference.partition("@")
    test = "(id = ? OR name = ?)" + " AND version = ?" * bool(version)
    return f"{test} ORDER BY version DESC LIMIT 1", [
        name,
        name,
        *([int(version)] if version else []),
    ]


DatasetName = Annotated[str, AfterValidator(_name)]
UidIfTold = Annotated[str, StringConstraints(pattern=r"^([0-9][0-9.]{0,63})?$")]
# `withdrawn` is erased or deleted at its site. `changed` has other bytes there now.
State = Literal["present", "withdrawn", "changed", "withheld", "away"]


class Order(Model):
    name: DatasetName
    query: ReportQuery
    partial: bool = False  # It may lack the sites that are away, or that withhold their part.


class Label(Model):
    id: Uid
    name: DatasetName
    version: int = Field(ge=1)

    def __str__(self) -> str:
        return f"{self.name}@{self.version}"


class Freezing(Label):
    query: ReportQuery


class Tally(Model):
    patients: int = 0
    studies: int = 0
    instances: int = 0
    bytes: int = 0

    def __add__(self, other: Self) -> Self:
        return self.model_validate({key: value + getattr(other, key) for key, value in self})


class Part(Model):
    """One site's share. A user who may not see it gets neither `tally` nor `digest`."""

    site: Name
    policy: dict[str, JsonValue] = {}  # at the time, without its named users
    tally: Tally | None = None
    digest: str = ""  # SHA-256 of every `Member.line`
    state: State = "present"
    reason: str = ""


class Brief(Label):
    created: str
    created_by: str
    sites: tuple[str, ...]


class Listing(Model):
    datasets: list[Brief]


class Dataset(Record, Brief):
    vo: str
    query: dict[str, JsonValue]  # without any value that could name a patient
    parts: tuple[Part, ...]
    left_out: dict[str, str] = {}  # the sites that it was made without, each with the reason

    @property
    def tally(self) -> Tally:
        return sum((part.tally for part in self.parts if part.tally), Tally())

    @property
    def citation(self) -> str:
        title = f"{self.name} (version {self.version}) [Data set]"
        return f"{self.vo} ({self.created[:4]}). {title}. urn:oid:{self.id}"

    def in_state(self, state: State) -> dict[str, str]:
        """Sites, each with the reason."""
        return {part.site: part.reason for part in self.parts if part.state == state}


class Member(Model):
    """One object. One that the user may not know of has only its state."""

    study_uid: UidIfTold = ""
    series_uid: UidIfTold = ""
    sop_instance_uid: UidIfTold = ""
    size: int = 0  # of its file, as it is retrieved
    sha256: str = ""
    is_report: bool = False
    state: State = "present"

    @property
    def line(self) -> bytes:
        uids = f"{self.study_uid} {self.series_uid} {self.sop_instance_uid}"
        return f"{uids} {self.size} {self.sha256}\n".encode()

    @property
    def path(self) -> str:
        below = f"series/{self.series_uid}/instances/{self.sop_instance_uid}"
        return f"/dicom-web/studies/{self.study_uid}/{below}"


class Members(Model):
    objects: list[Member]
    next: int | None = None  # the `offset` of the page that follows
    reason: str = ""  # why some are withheld
