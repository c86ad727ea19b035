"""The frames of an image, one at a time."""

from collections.abc import Generator
from typing import Any

from pydicom import encaps
from pydicom.pixels.decoders.base import get_decoder
from pydicom.pixels.utils import as_pixel_options, pack_bits

from ..contract.errors import Refused
from .objects import PIXEL_KEYWORDS, Parsed, Span

MAX_DECODED_FRAME = 256 << 20


class Frames:
    """Numbered from 1."""

    def __init__(self, parsed: Parsed) -> None:
        found = [tag for tag in PIXEL_KEYWORDS if tag in parsed.spans]
        if not found:
            raise Refused(404, "cannot find pixel data in that object")
        self._parsed, self.tag, self.span = parsed, found[0], parsed.spans[found[0]]
        self._options = options = as_pixel_options(parsed.dataset)
        self.count: int = options["number_of_frames"]
        samples = options["rows"] * options["columns"] * options.get("samples_per_pixel", 1)
        self.bits: int = options["bits_allocated"]
        self.size: int = -(-samples * self.bits // 8)

    def _index(self, number: int) -> int:
        if not 1 <= number <= self.count:
            raise Refused(404, f"cannot find frame {number}: there are {self.count}")
        self._parsed.file.seek(self.span.start)
        return number - 1

    def compressed(self, number: int) -> bytes:
        index, offsets = self._index(number), self._options.get("extended_offsets")
        file: Any = self._parsed.file
        return encaps.get_frame(file, index, number_of_frames=self.count, extended_offsets=offsets)

    def array(self, number: int) -> tuple[Any, dict[str, Any]]:
        """With colour as RGB, and the Image Pixel values that then hold."""
        if self.size > MAX_DECODED_FRAME:
            raise Refused(406, f"cannot decode a frame of over {MAX_DECODED_FRAME >> 20} MiB")
        index = self._index(number)
        options: dict[str, Any] = self._options | {
            "pixel_keyword": PIXEL_KEYWORDS[self.tag],
            "pixel_vr": self.span.vr,
        }
        file: Any = self._parsed.file
        return get_decoder(self._parsed.syntax).as_array(file, index=index, **options)

    def uncompressed(self, number: int) -> Generator[bytes, None, None]:
        """In little endian."""
        if self._parsed.native and self._parsed.little_endian and self.bits >= 8:
            halved = self._options["photometric_interpretation"] == "YBR_FULL_422"
            size = self.size * 2 // 3 if halved else self.size
            start = self._index(number) * size
            if start + size > self.span.length:
                raise Refused(404, f"cannot find frame {number}: the pixel data ends before it")
            yield from self._parsed.stream(Span(self.span.vr, self.span.start + start, size))
            return
        array = self.array(number)[0]
        if self.bits == 1:
            yield pack_bits(array, pad=False)
        else:
            yield array.astype(f"<{array.dtype.kind}{self.bits // 8}").tobytes()
