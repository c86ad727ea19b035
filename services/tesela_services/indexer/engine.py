"""What an index engine must do."""

from collections.abc import Sequence
from typing import Protocol

from ..contract.attributes import BY_KEYWORD
from ..contract.messages import Attributes, Change, Level
from ..dicom.matching import Condition, comparable


class Engine(Protocol):
    """Its methods block. The service calls one at a time."""

    def position(self) -> tuple[str, int]:
        """The id of the journal that it follows, and the last line that it has taken in."""

    def reset(self, journal: str) -> None:
        """Forget everything, and follow this journal from its start."""

    def apply(self, changes: Sequence[Change]) -> None:
        """Durably, and all or none, along with the position of the last change."""

    def search(
        self, level: Level, conditions: Sequence[Condition], offset: int, limit: int
    ) -> list[Attributes]:
        """Rows with every attribute of the level and those above, "" where there is no value.

        The order is stable, and starts with StudyDate (latest first), then StudyInstanceUID.
        A study is one UID of one patient: see `patient_of`. Probes match only by their study UID.
        """


def patient_of(attributes: Attributes) -> str:
    """Tells patients apart within a site. IDs get reused, so the name must agree too."""
    name = comparable(BY_KEYWORD["PatientName"], attributes.get("PatientName", ""))
    return repr((attributes.get("PatientID", ""), attributes.get("IssuerOfPatientID", ""), name))
