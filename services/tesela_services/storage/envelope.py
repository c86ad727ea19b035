"""The stored form of an object.

    "TESELA" | format (2 bytes) | site key id (8) | sealed object key (80) | chunk | chunk | ...

The object key is fresh, and sealed to the site's public key with HPKE (RFC 9180) under the
object's EOUID, so one object cannot pass for another. A chunk is AES-256-GCM over CHUNK bytes,
and the last one is shorter. Its nonce is its number and whether it is the last, so chunks cannot
be moved or dropped either.
"""

import hashlib
import io
import os
import struct
from typing import BinaryIO

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ..contract.errors import NewerFormat, Refused

FORMAT = 1
CHUNK = 1 << 20

_MAGIC = b"TESELA"
_HEADER = struct.Struct(">6sH8s80s")
_TAG = 16
_EARLIER_KEY = b"tesela earlier site key"
_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)


class Damaged(Refused):
    def __init__(self, eouid: str, how: str = "fails its integrity check") -> None:
        super().__init__(
            500,
            f"cannot read stored object {eouid}: it {how}",
            "send the original again, which repairs it",
        )


def key_id(key: X25519PublicKey) -> bytes:
    return hashlib.sha256(key.public_bytes_raw()).digest()[:8]


class Keyring:
    """Every private key that a site has had. It only grows, so a reader may hold on to it."""

    def __init__(self, *keys: X25519PrivateKey) -> None:
        self.keys: dict[bytes, X25519PrivateKey] = {}  # by id
        self.add(*keys)

    def add(self, *keys: X25519PrivateKey) -> None:
        self.keys.update({key_id(key.public_key()): key for key in keys})


def wrap(old: X25519PrivateKey, new: X25519PublicKey) -> bytes:
    return _SUITE.encrypt(old.private_bytes_raw(), new, info=_EARLIER_KEY)


def unwrap(wrapped: bytes, new: X25519PrivateKey) -> X25519PrivateKey:
    return X25519PrivateKey.from_private_bytes(_SUITE.decrypt(wrapped, new, info=_EARLIER_KEY))


def _context(eouid: str) -> bytes:
    return f"tesela object {FORMAT} {eouid}".encode()


def _nonce(number: int, last: bool) -> bytes:
    return struct.pack(">QL", number, last)


class Sealer:
    """Turns plain pieces into the bytes to store."""

    def __init__(self, eouid: str, site_key: X25519PublicKey) -> None:
        key = os.urandom(32)
        sealed = _SUITE.encrypt(key, site_key, info=_context(eouid))
        self._header = _HEADER.pack(_MAGIC, FORMAT, key_id(site_key), sealed)
        self._cipher = AESGCM(key)
        self._plain: list[bytes] = []
        self._held = self._number = 0

    def feed(self, data: bytes) -> bytes:
        self._plain.append(data)
        self._held += len(data)
        if self._held < CHUNK:
            return b""
        plain, self._held = memoryview(b"".join(self._plain)), self._held % CHUNK
        whole = len(plain) - self._held
        self._plain = [bytes(plain[whole:])]
        return b"".join(self._seal(plain[at : at + CHUNK]) for at in range(0, whole, CHUNK))

    def finish(self) -> bytes:
        return self._seal(b"".join(self._plain), last=True)

    def _seal(self, plain: bytes | memoryview, last: bool = False) -> bytes:
        chunk = self._cipher.encrypt(_nonce(self._number, last), plain, None)
        self._number += 1
        return self._header + chunk if self._number == 1 else chunk


class Opened(io.RawIOBase):
    """The plain content as a file. No byte is returned before its chunk has been verified."""

    def __init__(self, eouid: str, stored: BinaryIO, site_keys: Keyring) -> None:
        self._eouid, self._stored = eouid, stored
        self._last, rest = divmod(stored.seek(0, os.SEEK_END) - _HEADER.size, CHUNK + _TAG)
        if self._last < 0 or rest < _TAG:
            raise Damaged(eouid, "is cut off")
        self.size = self._last * CHUNK + rest - _TAG
        stored.seek(0)
        magic, version, sealed_to, sealed = _HEADER.unpack(stored.read(_HEADER.size))
        if magic == _MAGIC and version > FORMAT:
            raise NewerFormat(f"stored object {eouid}", version, FORMAT)
        site_key = site_keys.keys.get(sealed_to)
        if (magic, version) != (_MAGIC, FORMAT) or site_key is None:
            raise Damaged(eouid)
        try:
            self._cipher = AESGCM(_SUITE.decrypt(sealed, site_key, info=_context(eouid)))
        except (InvalidTag, ValueError):
            raise Damaged(eouid) from None
        self._position = 0
        self._held = (-1, b"")

    def _chunk(self, number: int) -> bytes:
        if self._held[0] != number:
            self._stored.seek(_HEADER.size + number * (CHUNK + _TAG))
            nonce = _nonce(number, number == self._last)
            try:
                plain = self._cipher.decrypt(nonce, self._stored.read(CHUNK + _TAG), None)
            except InvalidTag:
                raise Damaged(self._eouid) from None
            self._held = (number, plain)
        return self._held[1]

    def read(self, size: int = -1, /) -> bytes:
        number, at = divmod(self._position, CHUNK)
        if number == self._held[0] and 0 <= size < len(self._held[1]) - at:  # as parsers read
            self._position += size
            return self._held[1][at : at + size]
        end = self.size if size < 0 else min(self.size, self._position + size)
        pieces = []
        while self._position < end:
            number, at = divmod(self._position, CHUNK)
            pieces.append(self._chunk(number)[at : at + end - self._position])
            self._position += len(pieces[-1])
        if end == self.size:
            self._chunk(self._last)  # It proves the end, even when it is empty.
        return b"".join(pieces)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def close(self) -> None:
        self._stored.close()
        super().close()
