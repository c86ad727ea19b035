"""Follows the structure of a DICOM stream as it arrives, keeping a few values and nothing else.

pydicom needs the whole object at hand, and reads a cut-off one without complaint.
"""

import hashlib
import struct
import zlib
from collections.abc import Container
from dataclasses import dataclass

from ..contract.errors import BadInput
from ..contract.part10 import (
    EXPLICIT_BIG,
    EXPLICIT_LITTLE,
    IMPLICIT_LITTLE,
    LONG_VRS,
    PREAMBLE,
    is_uid,
)

MAX_HEAD = 1 << 17
MAX_NESTING = 64
MAX_ELEMENTS = 20_000_000
MAX_INFLATED = 1 << 30
MAX_KEPT_VALUE = 4096
_MAX_OUT_OF_ORDER = 1000

_DEFLATED = ("1.2.840.10008.1.2.1.99", "1.2.840.10008.1.2.4.95", "1.2.840.10008.1.2.4.205")
_PADDING = 0xFFFCFFFC
_UNDEFINED = 0xFFFFFFFF
_DELIMITERS = (0xFFFEE00D, 0xFFFEE0DD)
_RESEND = "export it again from its source"


def _cut_off() -> BadInput:
    return BadInput("it is cut off, or it is not DICOM", _RESEND)


@dataclass(frozen=True)
class Head:
    """What stands before the data set. Files in the field lack the preamble, or the meta too."""

    length: int
    transfer_syntax: str
    has_preamble: bool

    @property
    def has_meta(self) -> bool:
        return self.length > 0


def read_head(start: bytes) -> Head:
    """`start` is the first MAX_HEAD bytes or more, or the whole of a shorter object."""
    has_preamble = start[128:132] == b"DICM"
    at, syntax = len(PREAMBLE) if has_preamble else 0, ""
    while start[at : at + 2] == b"\x02\x00" and at + 12 <= len(start):
        element, vr, length = struct.unpack_from("<H2sH", start, at + 2)
        if vr in LONG_VRS:
            at, length = at + 4, struct.unpack_from("<L", start, at + 8)[0]
        elif not _is_vr(vr):
            length = struct.unpack_from("<L", start, at + 4)[0]
        at += 8 + length
        if element == 0x0010:
            syntax = start[at - length : at].decode("latin-1").strip("\0 ")
    if at > MAX_HEAD - 12:
        raise BadInput(f"its file meta information is over {MAX_HEAD >> 10} KiB", _RESEND)
    first = start[at : at + 8]
    if not at and first[:2] not in (b"\x08\x00", b"\x00\x08"):
        raise BadInput("it is not DICOM: it has no DICM mark and no SOP Instance UID at its start")
    if len(first) < 8:
        raise _cut_off()
    if not syntax:
        explicit = EXPLICIT_BIG if first[:2] == b"\x00\x08" else EXPLICIT_LITTLE
        syntax = explicit if _is_vr(first[4:6]) else IMPLICIT_LITTLE
    if not is_uid(syntax):
        raise BadInput("its transfer syntax is not a UID", _RESEND)
    return Head(at, syntax, has_preamble)


def _is_vr(two: bytes) -> bool:
    return two.isalpha() and two.isupper()


class Scanner:
    """Feed it a data set in pieces of any size. `values` gets the wanted top-level elements."""

    def __init__(self, transfer_syntax: str, wanted: Container[int]) -> None:
        self.values: dict[int, bytes] = {}
        self.little_endian = transfer_syntax != EXPLICIT_BIG
        # Of the data set, inflated, and without the trailing padding that some senders drop.
        self.digest = hashlib.sha256()
        self._padded = False
        self._wanted = wanted
        self._inflater = zlib.decompressobj(-15) if transfer_syntax in _DEFLATED else None
        self._inflated = 0
        self._rest = b""
        self._skip = 0
        # Whether VRs are explicit: for the data set, then each open sequence and item. The first
        # element decides, because files in the field declare one thing and do the other.
        self._explicit: list[bool] = []
        self._elements = self._out_of_order = 0
        self._last_tag = -1

    def feed(self, data: bytes) -> None:
        if self._inflater is None:
            self._walk(data)
            return
        while not self._inflater.eof:
            try:
                piece = self._inflater.decompress(data, 1 << 20)
            except zlib.error:
                raise BadInput("its deflated data set is damaged", _RESEND) from None
            if not piece:
                return
            self._inflated += len(piece)
            if self._inflated > MAX_INFLATED:
                raise BadInput(f"it inflates to over {MAX_INFLATED >> 30} GiB", "send it inflated")
            self._walk(piece)
            data = self._inflater.unconsumed_tail

    def finish(self) -> None:
        unfinished = self._inflater is not None and not self._inflater.eof
        if unfinished or self._skip or len(self._explicit) != 1 or self._rest.strip(b"\0"):
            raise _cut_off()

    def _walk(self, data: bytes) -> None:
        data, at = self._rest + data, self._skip
        order = "<" if self.little_endian else ">"
        header = struct.Struct(order + "HH2sH").unpack_from
        long_length = struct.Struct(order + "L").unpack_from
        end, explicit = len(data), self._explicit
        while at + 8 <= end:
            group, element, vr, length = header(data, at)
            tag, value_at = group << 16 | element, at + 8
            if not explicit:
                explicit.append(_is_vr(vr))
            if group == 0xFFFE or not explicit[-1] or not _is_vr(vr):
                vr, [length] = b"", long_length(data, at + 4)
            elif vr in LONG_VRS:
                if at + 12 > end:
                    break
                value_at, [length] = at + 12, long_length(data, at + 8)
            if len(explicit) == 1:
                if tag in self._wanted and length <= MAX_KEPT_VALUE:
                    if value_at + length > end:
                        break
                    self.values.setdefault(tag, data[value_at : value_at + length])
                if tag == _PADDING and not self._padded:
                    self.digest.update(data[:at])
                    self._padded = True
                self._out_of_order += tag <= self._last_tag
                self._last_tag = tag
                if self._out_of_order > _MAX_OUT_OF_ORDER:
                    raise BadInput("its elements are in no order, so it is not DICOM", _RESEND)
            self._elements += 1
            at = value_at
            if tag in _DELIMITERS:
                if len(explicit) > 1:
                    explicit.pop()
            elif length == _UNDEFINED:
                explicit.append(explicit[-1] and vr != b"UN")  # PS3.5 6.2.2
                if len(explicit) > 2 * MAX_NESTING + 1:
                    raise BadInput(f"its sequences nest over {MAX_NESTING} deep", _RESEND)
            else:
                at += length
        if self._elements > MAX_ELEMENTS:
            raise BadInput(f"it has over {MAX_ELEMENTS:,} elements")
        if not self._padded:
            self.digest.update(memoryview(data)[:at])
        self._rest, self._skip = data[at:], max(0, at - end)
