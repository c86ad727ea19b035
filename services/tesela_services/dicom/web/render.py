"""A frame as a picture."""

import io
from typing import Any

import numpy
from PIL import Image
from pydicom import Dataset
from pydicom.pixels import processing

from ...contract.tree import number
from ..objects import Parsed
from ..pixels import Frames
from .look import FORMATS, MAX_SIDE, Look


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
