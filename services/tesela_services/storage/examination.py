"""What an object is: its head, its indexed attributes and the digest of its data set."""

import re
from dataclasses import dataclass

from pydicom.charset import convert_encodings, decode_bytes
from pydicom.valuerep import TEXT_VR_DELIMS

from ..contract.attributes import BY_TAG, UID_OF, Attribute
from ..contract.errors import BadInput
from ..contract.messages import Attributes
from ..contract.part10 import is_uid
from .scanner import MAX_HEAD, Head, Scanner, read_head

_CHARACTER_SET = 0x00080005
_WANTED = {tag for tag, attribute in BY_TAG.items() if not attribute.derived} | {_CHARACTER_SET}
_REQUIRED = (*UID_OF.values(), "SOPClassUID")


@dataclass(frozen=True)
class Findings:
    head: Head
    attributes: Attributes
    digest: str


class Examination:
    """Feed it a Part 10 file or a bare data set in pieces. Raises BadInput as early as it can."""

    def __init__(self) -> None:
        self._start = bytearray()
        self._opened: tuple[Head, Scanner] | None = None

    def feed(self, data: bytes) -> None:
        if self._opened:
            self._opened[1].feed(data)
        else:
            self._start += data
            if len(self._start) >= MAX_HEAD:
                self._open()

    def _open(self) -> tuple[Head, Scanner]:
        start = bytes(self._start)
        head = read_head(start)
        self._opened = opened = (head, Scanner(head.transfer_syntax, _WANTED))
        self.feed(start[head.length :])
        return opened

    def uids(self) -> tuple[str, str]:
        """The SOP class and instance as far as they were seen, to name an object that failed."""
        values = self._opened[1].values if self._opened else {}
        found = (_ascii(values.get(tag, b"")) for tag in (0x00080016, 0x00080018))
        sop_class, instance = (uid if is_uid(uid) else "" for uid in found)
        return sop_class, instance

    def finish(self) -> Findings:
        head, scanner = self._opened or self._open()
        scanner.finish()
        values = dict(scanner.values)
        encodings = _encodings(values.pop(_CHARACTER_SET, b""))
        attributes = {
            BY_TAG[tag].keyword: _text(BY_TAG[tag], raw, encodings, scanner.little_endian)
            for tag, raw in values.items()
        }
        if absent := [keyword for keyword in _REQUIRED if not attributes.get(keyword)]:
            raise BadInput(
                f"it has no {', no '.join(absent)}",
                "only images, reports and other composite objects can be stored",
            )
        for keyword in _REQUIRED:
            if not is_uid(attributes[keyword]):
                raise BadInput(f"its {keyword} is not a UID", "a UID is up to 64 digits and dots")
        return Findings(head, attributes, scanner.digest.hexdigest())


def _ascii(raw: bytes) -> str:
    return raw.decode("latin-1").strip("\0 ")


def _encodings(declared: bytes) -> list[str]:
    try:
        return convert_encodings([name.strip() for name in _ascii(declared).split("\\")])
    except (LookupError, ValueError):
        return convert_encodings(None)


def _text(attribute: Attribute, raw: bytes, encodings: list[str], little_endian: bool) -> str:
    if attribute.vr == "US":
        return str(int.from_bytes(raw[:2], "little" if little_endian else "big")) if raw else ""
    if attribute.vr in ("PN", "LO", "SH"):
        try:
            text = decode_bytes(raw, encodings, TEXT_VR_DELIMS)
        except (LookupError, ValueError):
            text = raw.decode("latin-1")
        # The round trip drops lone surrogates, which neither JSON nor SQLite can hold.
        text = text.encode(errors="replace").decode().strip("\0 ")
        return text.rstrip("=") if attribute.vr == "PN" else text
    text = _ascii(raw)
    if attribute.vr == "DA" and re.fullmatch(r"\d{4}[./-]\d\d[./-]\d\d", text):
        return re.sub(r"\D", "", text)  # as ACR-NEMA wrote dates
    return text.replace(":", "") if attribute.vr == "TM" else text
