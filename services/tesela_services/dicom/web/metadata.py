"""An object's attributes as DICOM JSON, and its bulk data by path (PS3.18 10.4.1.1.2, F.2)."""

import base64
import io
import json
import os
from collections.abc import Container, Generator
from typing import IO, Any

from pydicom import Dataset
from pydicom.multival import MultiValue

from ...contract.errors import Refused
from ...contract.tree import CHARACTER_SET, UTF_8, element
from ..file_header import FileHeader, read_header
from ..objects import Parsed, foreign_text
from ..values import decoded
from .likeness import Likeness
from .outline import PIXEL_DATA, is_explicit, outline, pixels_alone, plain_value

MAX_INLINE = 1024
_MAX_COMPARED = 2 << 20  # A larger object is not read whole.
# The character set, and what decides between the VRs that an implicit element may have.
_SETTING = (0x00080005, 0x00280100, 0x00280103, 0x00283002, 0x54001004)
_encode = json.JSONEncoder(ensure_ascii=False).encode
_DECLARATION = f'"{CHARACTER_SET}": {_encode(element("CS", UTF_8))}'


class MetadataEncoder:
    """Encodes one answer's objects. Most of an image's elements are reused from the last."""

    def __init__(self) -> None:
        self._setting: object = None
        self._before: dict[bytes, str] = {}  # by the whole element
        self._changing: set[int] = set()
        self._like: tuple[Likeness, dict[int, str]] | None = None  # with its members, in order

    def describe(self, file: IO[bytes], bulk_url: str) -> str:
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        if size > _MAX_COMPARED:
            texts = _in_order(_members(Parsed(file), bulk_url, ()))
        else:
            head = read_header(content := file.read())
            texts = self._alike(content, head, bulk_url) or self._compared(content, head, bulk_url)
        return f"{{{', '.join(texts.values())}}}"

    def _alike(self, content: bytes, head: FileHeader, url: str) -> dict[int, str] | None:
        if not (self._like and (found := self._like[0].changes(content, head))):
            return None
        values, end = found
        if not (vr := pixels_alone(content, end, is_explicit(content, head))):
            return None
        changed = {tag: _member(tag, element(*value)) for tag, value in values.items()}
        return self._like[1] | changed | {PIXEL_DATA: _bulk_member(PIXEL_DATA, vr, url)}

    def _compared(self, content: bytes, head: FileHeader, url: str) -> dict[int, str]:
        """Reuse known elements. pydicom gets only the rest, what they depend on, and the first."""
        elements, explicit = outline(content, head), is_explicit(content, head)
        needed = {tag: raw for tag, raw in elements.items() if tag in _SETTING or _is_creator(tag)}
        if self._setting != (setting := (head.transfer_syntax, needed)):
            self._setting, self._before = setting, {}
        texts = {tag: self._before[raw] for tag, raw in elements.items() if raw in self._before}
        unknown = {tag for tag in elements.keys() - texts.keys() if tag & 0xFFFF}
        plain = {
            tag: value
            for tag in (unknown | self._changing) & elements.keys() - needed.keys()
            if (value := plain_value(tag, elements[tag], explicit))
        }
        texts |= {tag: _member(tag, element(*value)) for tag, value in plain.items()}
        unknown -= plain.keys()
        end = head.length + sum(map(len, elements.values()))
        if elements and not unknown and (vr := pixels_alone(content, end, explicit)):
            texts = _in_order(texts | {PIXEL_DATA: _bulk_member(PIXEL_DATA, vr, url)})
            self._changing = set(plain)
            self._like = Likeness(head.transfer_syntax, explicit, elements, plain), texts
        else:
            given = {*unknown, *needed, min(elements, default=0)}
            kept = (raw for tag, raw in elements.items() if tag in given)
            reduced = b"".join((content[: head.length], *kept, memoryview(content)[end:]))
            texts = _in_order(texts | _members(Parsed(io.BytesIO(reduced)), url, texts))
        self._before = {
            raw: text
            for tag, raw in elements.items()
            if (text := texts.get(tag)) and '"BulkDataURI"' not in text
        }
        return texts


def _in_order(members: dict[int, str]) -> dict[int, str]:
    return dict(sorted((members | {int(CHARACTER_SET, 16): _DECLARATION}).items()))


def _members(parsed: Parsed, url: str, known: Container[int]) -> dict[int, str]:
    tags = [tag for tag in map(int, parsed.dataset.keys()) if tag & 0xFFFF and tag not in known]
    declared = _character_set(parsed.dataset, "")
    texts = {t: _member(t, _attribute(parsed, parsed.dataset, t, url, declared)) for t in tags}
    return texts | {int(t): _bulk_member(t, span.vr, url) for t, span in parsed.spans.items()}


def _bulk_member(tag: int, vr: str, url: str) -> str:
    return _member(tag, {"vr": vr, "BulkDataURI": f"{url}/{tag:08X}"})


def _is_creator(tag: int) -> bool:
    return tag & 0x1FF00 == 0x10000


def _member(tag: int, attribute: dict[str, Any]) -> str:
    return f'"{tag:08X}": {_encode(attribute)}'


def _character_set(dataset: Dataset, inherited: str) -> str:
    own = dataset.get("SpecificCharacterSet")
    return "\\".join(own) if isinstance(own, MultiValue) else str(own or inherited)


def _attribute(
    parsed: Parsed, dataset: Dataset, tag: int, url: str, declared: str
) -> dict[str, Any]:
    name = f"{tag:08X}"
    if foreign := foreign_text(dataset, tag):
        [(_, _, vr, text)] = decoded([(name, "", *foreign)], True, declared)
        return element(vr, text)
    try:
        vr, value = (read := dataset[tag]).VR[-2:], read.value
    except Exception:
        # One value that breaks its own VR must not hide the rest.
        vr, value = "UN", dataset.get_item(tag).value
    if vr == "SQ":
        items = [
            {
                f"{inner:08X}": _attribute(
                    parsed, item, inner, f"{url}/{name}/{at}", _character_set(item, declared)
                )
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
    """The bulk data at `path`, which is TAG, or TAG/ITEM/TAG and so on."""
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
