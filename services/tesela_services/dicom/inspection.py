"""Inspecting an object: its file header, its indexed attributes and its data set's digest."""

import logging
from dataclasses import dataclass

from ..contract.attributes import UID_OF
from ..contract.errors import BadInput
from ..contract.indexing import Indexed
from ..contract.part10 import is_uid
from ..contract.reports.content import content_of
from ..contract.reports.facts import Report, report_of
from ..contract.searches import Attributes, Value
from ..contract.tree import CHARACTER_SET, attributes_in, nested
from .file_header import MAX_HEADER, FileHeader, read_header
from .scanner import Scanner
from .values import decoded

log = logging.getLogger(__name__)

_VALUE_TYPE = "0040A040"
_REQUIRED = (*UID_OF.values(), "SOPClassUID")


@dataclass(frozen=True)
class ObjectInfo:
    head: FileHeader
    attributes: Attributes
    values: list[Value]
    digest: str
    report: Report | None

    @property
    def indexed(self) -> Indexed:
        return Indexed.model_construct(
            attributes=self.attributes, values=self.values, report=self.report
        )


class Inspector:
    """Takes a Part 10 file or a bare data set in pieces. Raises BadInput as early as it can."""

    def __init__(self) -> None:
        self._start: list[bytes] = []
        self._held = 0
        self._opened: tuple[FileHeader, Scanner] | None = None

    def feed(self, data: bytes) -> None:
        if self._opened:
            self._opened[1].feed(data)
        else:
            self._start.append(data)
            self._held += len(data)
            if self._held >= MAX_HEADER:
                self._open()

    def _open(self) -> tuple[FileHeader, Scanner]:
        start = b"".join(self._start)
        head = read_header(start)
        self._opened = opened = (head, Scanner(head.transfer_syntax, content_apart=True))
        self.feed(start[head.length :])
        return opened

    def uids(self) -> tuple[str, str]:
        """The SOP class and instance as far as they were seen, to name an object that failed."""
        seen = attributes_in(decoded(self._opened[1].values[:100], True)) if self._opened else {}
        found = (seen.get(keyword, "") for keyword in ("SOPClassUID", "SOPInstanceUID"))
        sop_class, instance = (uid if is_uid(uid) else "" for uid in found)
        return sop_class, instance

    def finish(self) -> ObjectInfo:
        head, scanner = self._opened or self._open()
        scanner.finish()
        values = [value for value in decoded(scanner.values, scanner.little_endian) if value[3]]
        attributes = attributes_in(values) | {"AvailableTransferSyntaxUID": head.transfer_syntax}
        if absent := [keyword for keyword in _REQUIRED if not attributes.get(keyword)]:
            raise BadInput(
                f"it has no {', no '.join(absent)}",
                "only images, reports and other composite objects can be stored",
            )
        for keyword in _REQUIRED:
            if not is_uid(attributes[keyword]):
                raise BadInput(f"its {keyword} is not a UID", "a UID is up to 64 digits and dots")
        report = _report(scanner, values)
        return ObjectInfo(head, attributes, values, scanner.digest.hexdigest(), report)


def _report(scanner: Scanner, values: list[Value]) -> Report | None:
    if not any(value[0] == _VALUE_TYPE for value in values):
        return None
    if scanner.content_is_cut:
        log.warning("a report's content is too large for the index, which gets only its start")
    declared = next((text for path, _, _, text in values if path == CHARACTER_SET), "")
    items = decoded(scanner.content, scanner.little_endian, declared)
    content = content_of(nested([*values, *items]))
    return report_of(content) if content else None
