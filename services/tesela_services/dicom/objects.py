"""Reading a stored object, leaving its large values where they are."""

import array
import contextlib
import io
import zlib
from collections.abc import Generator, Iterator
from typing import IO, Any, NamedTuple

from pydicom import filereader
from pydicom.dataelem import RawDataElement
from pydicom.dataset import FileMetaDataset
from pydicom.uid import UID

from ..contract.errors import Problem, Refused
from ..contract.part10 import EXPLICIT_BIG, EXPLICIT_LITTLE, IMPLICIT_LITTLE
from .head import DEFLATED, MAX_HEAD, is_vr, read_head
from .scanner import known_vr

PIECE = 1 << 20
MAX_PARSED = 32 << 20
MAX_INFLATED_IN_MEMORY = 128 << 20
PIXEL_KEYWORDS = {
    0x7FE00008: "FloatPixelData",
    0x7FE00009: "DoubleFloatPixelData",
    0x7FE00010: "PixelData",
}
WORDS = {"OD": "Q", "OF": "I", "OL": "I", "OV": "Q", "OW": "H"}  # as `array` calls their sizes
_UNDEFINED = 0xFFFFFFFF


class Span(NamedTuple):
    vr: str
    start: int
    length: int

    @property
    def encapsulated(self) -> bool:
        return self.length == _UNDEFINED


@contextlib.contextmanager
def library_errors(what: str) -> Iterator[None]:
    """pydicom and its decoders raise anything at an odd object, and quote its values."""
    try:
        yield
    except (Problem, OSError, MemoryError):
        raise
    except ImportError:
        raise Refused(
            501,
            f"cannot {what}: numpy does not load here",
            "install libstdc++ on the site's machine",
        ) from None
    except Exception as error:
        raise Refused(
            406,
            f"cannot {what} ({type(error).__name__})",
            "ask for it as stored: transfer-syntax=*",
        ) from None


class _Rationed:
    """pydicom loads whole whatever is inside a sequence."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._left = file, MAX_PARSED
        self.seek, self.tell = file.seek, file.tell

    def read(self, size: int) -> bytes:
        self._left -= size
        if self._left < 0:
            raise Refused(
                406,
                f"cannot look into an object with over {MAX_PARSED >> 20} MiB in its sequences",
                "ask for it as stored: transfer-syntax=*",
            )
        return self._file.read(size)


class Parsed:
    """`dataset` lacks the pixel data and other large values, which are in `spans`."""

    def __init__(self, file: IO[bytes]) -> None:
        head = read_head(file.read(MAX_HEAD))
        file.seek(head.length)
        self.syntax, self.little_endian = head.transfer_syntax, head.transfer_syntax != EXPLICIT_BIG
        if self.syntax in DEFLATED:
            file, self.syntax = _inflated(file), EXPLICIT_LITTLE
        self.file, start = file, file.tell()
        self._rationed = _Rationed(file)
        implicit = not is_vr(file.read(6)[4:])
        file.seek(start)
        rationed: Any = self._rationed
        self.dataset = filereader.read_dataset(
            rationed, implicit, self.little_endian, defer_size=PIECE
        )
        self.dataset.file_meta = FileMetaDataset()
        self.dataset.file_meta.TransferSyntaxUID = UID(self.syntax)
        self.spans: dict[int, Span] = {}
        for raw in list(self.dataset.values()):
            if (
                isinstance(raw, RawDataElement)
                and raw.length
                and (raw.value is None or int(raw.tag) in PIXEL_KEYWORDS)
            ):
                self._set_aside(raw)

    def _set_aside(self, raw: RawDataElement) -> None:
        vr = "OW" if raw.tag == 0x7FE00010 and raw.is_implicit_VR else raw.VR or known_vr(raw.tag)
        if vr != "SQ":
            self.spans[raw.tag] = Span(vr, raw.value_tell, raw.length)
            del self.dataset[raw.tag]
        else:
            self.file.seek(raw.value_tell)
            self.dataset[raw.tag] = raw._replace(value=self._rationed.read(raw.length))

    @property
    def native(self) -> bool:
        return self.syntax in (IMPLICIT_LITTLE, EXPLICIT_LITTLE, EXPLICIT_BIG)

    def stream(self, span: Span) -> Generator[bytes, None, None]:
        """In little endian."""
        for at in range(0, span.length, PIECE):
            self.file.seek(span.start + at)
            yield self.in_little_endian(span.vr, self.file.read(min(PIECE, span.length - at)))

    def in_little_endian(self, vr: str, data: bytes) -> bytes:
        if self.little_endian or vr not in WORDS:
            return data
        words = array.array(WORDS[vr], data)
        words.byteswap()
        return words.tobytes()


def _inflated(file: IO[bytes]) -> IO[bytes]:
    inflater, out = zlib.decompressobj(-15), io.BytesIO()
    while not inflater.eof and (data := inflater.unconsumed_tail or file.read(PIECE)):
        out.write(inflater.decompress(data, 8 * PIECE))
        if out.tell() > MAX_INFLATED_IN_MEMORY:
            raise Refused(
                406,
                f"cannot look into a deflated object of over {MAX_INFLATED_IN_MEMORY >> 20} MiB",
                "ask for it as stored: transfer-syntax=*",
            )
    out.write(inflater.flush())
    out.seek(0)
    return out
