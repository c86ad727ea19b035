"""An object's attributes as DICOM JSON, and its bulk data by path (PS3.18 10.4.1.1.2, F.2)."""

import base64
from collections.abc import Generator
from typing import Any

from pydicom import Dataset
from pydicom.multival import MultiValue

from ...contract.errors import Refused
from ...contract.tree import CHARACTER_SET, UTF_8, element
from ..objects import Parsed

MAX_INLINE = 1024


def metadata(parsed: Parsed, bulk_url: str) -> dict[str, Any]:
    found = _attributes(parsed, parsed.dataset, bulk_url)
    for tag, span in parsed.spans.items():
        found[f"{tag:08X}"] = {"vr": span.vr, "BulkDataURI": f"{bulk_url}/{tag:08X}"}
    found[CHARACTER_SET] = element("CS", UTF_8)
    return dict(sorted(found.items()))


def _attributes(parsed: Parsed, dataset: Dataset, url: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for tag in sorted(tag for tag in dataset.keys() if tag.element):  # noqa: SIM118
        name = f"{tag:08X}"
        try:
            vr, value = dataset[tag].VR[-2:], dataset[tag].value
        except Exception:
            # One value that breaks its own VR must not hide the rest.
            vr, value = "UN", dataset.get_item(tag).value
        if vr == "SQ":
            items = [
                _attributes(parsed, item, f"{url}/{name}/{at}") for at, item in enumerate(value)
            ]
            found[name] = {"vr": vr, "Value": items} if items else {"vr": vr}
        elif isinstance(value, bytes) and len(value) > MAX_INLINE:
            found[name] = {"vr": vr, "BulkDataURI": f"{url}/{name}"}
        elif isinstance(value, bytes) and value:
            inline = base64.b64encode(parsed.in_little_endian(vr, value)).decode()
            found[name] = {"vr": vr, "InlineBinary": inline}
        else:
            values = (
                value
                if isinstance(value, MultiValue | list)
                else []
                if value in (None, b"")
                else [value]
            )
            texts = (
                f"{one:08X}" if vr == "AT" else "" if one is None else str(one) for one in values
            )
            found[name] = element(vr, UTF_8 if name == CHARACTER_SET else "\\".join(texts))
    return found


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
