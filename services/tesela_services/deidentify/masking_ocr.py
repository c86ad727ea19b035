"""Finding text in a picture, with PaddleOCR's detector. It need not read the text to cover it.

OpenCV runs the model. Of RapidOCR only the model's file is read, so nothing is ever downloaded.
"""

import threading
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from itertools import product
from typing import Any, NamedTuple

import numpy

from ..contract.errors import Refused, install_extra

_MODEL = "rapidocr/models/PP-OCRv6_det_small.onnx"
# Tiles bound the memory. They overlap by more than the height of any text that a pass is to find.
_TILE, _OVERLAP = 736, 96
_MOST_ENLARGED = 3
_MAY_BE_TEXT, _IS_TEXT = 0.2, 0.4  # likelihoods: of a pixel, and the mean of a line's
_THICKEST = 40  # Beyond that, the detector has taken an organ for a letter.
_detecting = threading.Lock()


class Box(NamedTuple):
    left: int
    top: int
    right: int
    bottom: int


@cache
def detector() -> Any:
    try:
        import cv2

        model = metadata.distribution("rapidocr").locate_file(_MODEL)
    except ImportError:
        raise Refused(
            501,
            "cannot mask: OCR is not installed at this site",
            f"on the target local, {install_extra('ocr')}; on any other, "
            "run `tesela join --ocr`, or set the site's `storage: {ocr: true}` and run `tesela up`",
        ) from None
    cv2.setNumThreads(1)  # The site goes on serving meanwhile.
    return cv2.dnn.readNetFromONNX(str(model))


def find_text(picture: Any) -> set[Box]:
    """The boxes around the lines of text in a PIL image."""
    picture, boxes = picture.convert("RGB"), set[Box]()
    whole = min(_TILE / max(picture.size), _MOST_ENLARGED)
    # Small text is found near its own size, and large text in the whole picture.
    for scale in (whole, 1.0) if whole < 0.7 else (max(whole, 1.0),):
        size = tuple(max(1, round(side * scale)) for side in picture.size)
        scaled = numpy.asarray(picture.resize(size))
        for left, top in product(*map(_starts, size)):
            for corner, sides in _detect(scaled[top : top + _TILE, left : left + _TILE]):
                # It marks only a line's core, and may leave out the first or the last sign.
                margin = sides.prod() / sides.sum() * numpy.where(sides == sides.max(), 2.5, 1.1)
                low = (corner + numpy.array([left, top]) - margin) / scale
                high = low + (sides + 2 * margin) / scale + 1
                boxes.add(Box(*map(int, (*low.clip(0), *numpy.minimum(high, picture.size)))))
    return boxes


def _starts(side: int) -> Iterator[int]:
    yield from range(0, side - _TILE, _TILE - _OVERLAP)
    yield max(0, side - _TILE)


def _detect(tile: Any) -> Iterator[tuple[Any, Any]]:
    """The corner and the sides of each line's core."""
    model = detector()
    import cv2

    # The model takes sides that 32 divides, and finds text at the very edge better with a border.
    rows, columns = (side + 32 + -side % 32 for side in tile.shape[:2])
    border = ((16, rows - tile.shape[0] - 16), (16, columns - tile.shape[1] - 16), (0, 0))
    padded = numpy.pad(tile, border)
    with _detecting:
        model.setInput(cv2.dnn.blobFromImage(padded, 1 / 127.5, mean=(127.5,) * 3, swapRB=True))
        likely = model.forward()[0, 0].copy()
    _, labels, found, _ = cv2.connectedComponentsWithStats((likely > _MAY_BE_TEXT).astype("u1"))
    sums = numpy.bincount(labels.ravel(), likely.ravel())
    for line, total in zip(found[1:], sums[1:], strict=True):
        area, length = line[cv2.CC_STAT_AREA], line[2:4].max()
        if total > _IS_TEXT * area and area <= _THICKEST * length:
            yield line[:2] - 16, line[2:4]
