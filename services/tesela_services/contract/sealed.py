"""The passwords that a service needs, as they lie in its home.

They are sealed to a key that lies with its identity, so that a copy of its configuration or its
data gives nothing away.
"""

import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .config import IDENTITY
from .files import Record

SEALED, SEALING_KEY = "secrets.sealed", f"{IDENTITY}/sealing.key"
_NONCE = 12


class Secrets(Record):
    version: str = ""  # as in the service's configuration
    values: dict[str, str] = {}  # by `env:VARIABLE` or `file:PATH`

    def sealed(self, key: bytes) -> bytes:
        nonce = os.urandom(_NONCE)
        return nonce + AESGCM(key).encrypt(nonce, self.model_dump_json().encode(), None)


def unsealed(sealed: bytes | None, key: bytes | None) -> Secrets:
    """Empty if either is missing, or half written."""
    try:
        nonce, rest = (sealed or b"")[:_NONCE], (sealed or b"")[_NONCE:]
        return Secrets.parse(AESGCM(key or b"").decrypt(nonce, rest, None), SEALED)
    except (InvalidTag, ValueError):
        return Secrets()
