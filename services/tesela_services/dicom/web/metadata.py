"""An object's attributes as DICOM JSON, and its bulk data by path (PS3.18 10.4.1.1.2, F.2)."""

import base64
import json
from collections.abc import Generator
from typing import Any

from pydicom import Dataset
from pydicom.dataelem import RawDataElement
from pydicom.multival import MultiValue

from ...contract.errors import Refused
from ...contract.tree import CHARACTER_SET, UTF_8, element
from ..objects import Parsed

MAX_INLINE = 1024
# The character set, and what decides between the VRs that an implicit element may have.
_SETTING = (0x00080005, 0x00280100, 0x00280103, 0x00283002, 0x54001004)
_encode = json.JSONEncoder(ensure_ascii=False).encode
_DECLARATION = f'"{CHARACTER_SET}": {_encode(element("CS", UTF_8))}'


class Describer:
    """For the objects of one answer. Most of an object's elements are those of the one before."""

    def __init__(self) -> None:
        self._setting: object = None
        self._before: dict[object, str] = {}

    def describe(self, parsed: Parsed, bulk_url: str) -> str:
        dataset = parsed.dataset
        unread = {
            int(one.tag): (int(one.tag), one.VR, one.value)
            for one in dataset.values()
            if isinstance(one, RawDataElement)
        }
        # What the meaning of the same bytes can depend on.
        setting = [raw for tag, raw in unread.items() if tag in _SETTING or _is_creator(tag)]
        encoding = (parsed.syntax, dataset.original_encoding, dataset.original_character_set)
        before = self._before if self._setting == (setting, encoding) else {}
        self._setting, self._before, texts = (setting, encoding), {}, {}
        for tag in (tag for tag in map(int, dataset.keys()) if tag & 0xFFFF):
            text = before.get(raw := unread.get(tag))
            texts[tag] = text or _member(tag, _attribute(parsed, dataset, tag, bulk_url))
            if raw and (text or '"BulkDataURI"' not in texts[tag]):
                self._before[raw] = texts[tag]
        for tag, span in parsed.spans.items():
            texts[int(tag)] = _member(tag, {"vr": span.vr, "BulkDataURI": f"{bulk_url}/{tag:08X}"})
        texts[int(CHARACTER_SET, 16)] = _DECLARATION
        return f"{{{', '.join(texts[tag] for tag in sorted(texts))}}}"


def _is_creator(tag: int) -> bool:
    return bool(tag >> 16 & 1) and tag & 0xFFFF <= 0xFF


def _member(tag: int, attribute: dict[str, Any]) -> str:
    return f'"{tag:08X}": {_encode(attribute)}'


def _attribute(parsed: Parsed, dataset: Dataset, tag: int, url: str) -> dict[str, Any]:
    name = f"{tag:08X}"
    try:
        vr, value = (read := dataset[tag]).VR[-2:], read.value
    except Exception:
        # One value that breaks its own VR must not hide the rest.
        vr, value = "UN", dataset.get_item(tag).value
    if vr == "SQ":
        items = [
            {
                f"{inner:08X}": _attribute(parsed, item, inner, f"{url}/{name}/{at}")
                for inner in sorted(one for one in item.keys() if one.element)  # noqa: SIM118
            }
            for at, item in enumerate(value)
        ]
        return {"vr": vr, "Value": items} if items else {"vr": vr}
    if isinstance(value, bytes) and len(value) > MAX_INLINE:
        return {"vr": vr, "BulkDataURI": f"{url}/{name}"}
    if isinstance(value, bytes) and value:
        inline = base64.b64encode(parsed.in_little_endian(vr, value)).decode()
        return {"vr": vr, "InlineBinary": inline}
    if not isinstance(value, MultiValue | list):
        value = [] if value in (None, b"") else [value]
    texts = (f"{one:08X}" if vr == "AT" else "" if one is None else str(one) for one in value)
    return element(vr, UTF_8 if name == CHARACTER_SET else "\\".join(texts))


def bulk(parsed: Parsed, path: str) -> Generator[bytes, None, None]:
    """`path` is TAG, or TAG/ITEM/TAG and so on."""
    *way, last = path.split("/")
    try:
        if not way and (span := parsed.spans.get(int(last, 16))):
            pieces = parsed.stream(span)
        else:
            dataset = parsed.dataset
            for tag, item in zip(way[::2], way[1::2], strict=True):
                dataset = dataset[int(tag, 16)].value[int(item)]
            found = dataset[int(last, 16)]
            pieces = (piece for piece in [parsed.in_little_endian(found.VR, b"" + found.value)])
    except (LookupError, ValueError, TypeError, OverflowError):
        raise Refused(404, "cannot find bulk data there") from None
    return pieces
