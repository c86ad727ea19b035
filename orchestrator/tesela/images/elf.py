"""Dropping a compiled library's debugging symbols, where there may be no `strip` for its kind."""

import struct

_START = b"\x7fELF\x02\x01"  # 64 bits, little endian
_SEGMENTS = struct.Struct("<32xQ14xHH")  # of the file's header: their table, its stride and length
_SEGMENT = struct.Struct("<8xQ16xQ")  # where one begins in the file, and its size there


def stripped(library: bytes) -> bytes:
    """Without the sections that follow its last segment. The loader reads only segments."""
    if not library.startswith(_START):
        return library
    table, stride, count = _SEGMENTS.unpack_from(library)
    segments = (_SEGMENT.unpack_from(library, table + n * stride) for n in range(count))
    kept = bytearray(library[: max(table + count * stride, *map(sum, segments))])
    kept[40:48], kept[60:64] = bytes(8), bytes(4)  # It has no table of sections now.
    return bytes(kept)
