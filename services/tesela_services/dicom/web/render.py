"""A frame as a picture (PS3.18 8.3.5.1, 9.5)."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy
from PIL import Image
from pydicom import Dataset
from pydicom.pixels import processing

from ...contract.errors import BadInput
from ..objects import Parsed
from ..pixels import Frames
from ..tree import number

FORMATS = {"image/jpeg": "JPEG", "image/png": "PNG", "image/gif": "GIF"}
MAX_SIDE = 8192
_FUNCTIONS = ("linear", "linear-exact", "sigmoid")


@dataclass(frozen=True)
class Look:
    window: tuple[float, float, str] | None = None  # centre, width, function
    size: tuple[int, int] | None = None  # the box that it must fit; 0 leaves a side free
    quality: int = 90

    @classmethod
    def of(cls, query: Mapping[str, str]) -> Self:
        """From the parameters of WADO-RS, or of WADO-URI."""
        window = query.get("window") or ",".join(
            query[k] for k in ("windowCenter", "windowWidth") if k in query
        )
        box = query.get("viewport") or f"{query.get('columns', '')},{query.get('rows', '')}"
        try:
            width, height = (int(side or 0) for side in box.split(","))
            quality = int(query.get("quality") or query.get("imageQuality") or cls.quality)
            chosen = None
            if window:
                centre, span, function = [*window.split(","), "linear"][:3]
                if (
                    number(centre) is None
                    or (number(span) or 0) <= 0
                    or function.lower() not in _FUNCTIONS
                ):
                    raise ValueError
                chosen = (float(centre), float(span), function.lower())
            if min(width, height) >= 0 and max(width, height) <= MAX_SIDE and 1 <= quality <= 100:
                return cls(chosen, (width, height) if width or height else None, quality)
        except ValueError:
            pass
        raise BadInput(
            "cannot use that window, viewport or quality",
            f"write window=CENTRE,WIDTH,linear, viewport=W,H up to {MAX_SIDE}, quality=1 to 100",
        )


def render(parsed: Parsed, frame: int, look: Look, media_type: str) -> bytes:
    dataset = parsed.dataset
    array, described = Frames(parsed).array(frame)
    kind = described["photometric_interpretation"]
    if kind == "PALETTE COLOR":
        array = processing.apply_color_lut(array, dataset)[..., :3]
        level = array / numpy.iinfo(array.dtype).max
    elif array.ndim == 3:
        level = array / (2 ** described["bits_stored"] - 1)
    else:
        level = _grey(array, dataset, look)
        level = 1 - level if kind == "MONOCHROME1" else level
    picture = Image.fromarray((level.clip(0, 1) * 255 + 0.5).astype(numpy.uint8))
    if look.size:
        scale = min(
            (box or MAX_SIDE) / side for box, side in zip(look.size, picture.size, strict=True)
        )
        picture = picture.resize(
            (max(1, round(picture.width * scale)), max(1, round(picture.height * scale)))
        )
    out = io.BytesIO()
    picture.save(out, FORMATS[media_type], quality=look.quality)
    return out.getvalue()


def _grey(stored: Any, dataset: Dataset, look: Look) -> Any:
    """From 0 to 1, by the window that was asked for, the object's own, or its whole range."""
    values = processing.apply_modality_lut(stored, dataset).astype(numpy.float32)
    window = look.window or _own_window(dataset)
    if window is None:
        return (values - values.min()) / (float(numpy.ptp(values)) or 1)
    centre, width, function = window  # PS3.3 C.11.2.1.2 and 3
    if function == "sigmoid":
        return 0.5 + numpy.tanh(2 * (values - centre) / width) / 2
    if function == "linear":
        centre, width = centre - 0.5, max(width - 1, 1e-6)
    return (values - centre) / width + 0.5


def _own_window(dataset: Dataset) -> tuple[float, float, str] | None:
    found = (numpy.ravel([dataset.get(name)])[0] for name in ("WindowCenter", "WindowWidth"))
    centre, width = (number(str(value)) for value in found)
    function = str(dataset.get("VOILUTFunction") or "linear").lower().replace("_", "-")
    return (centre, width, function) if centre is not None and width and width > 0 else None
