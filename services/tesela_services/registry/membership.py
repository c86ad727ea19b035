"""The registry's books: what it certified, whom it gave tokens, who is listed, who is revoked."""

import secrets
import sqlite3
import time
from datetime import UTC, datetime
from pathlib import Path

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from ..contract import certificates
from ..contract.messages import Directory, Token, TokenOrder, Trust
from ..contract.names import Identity
from ..runtime.access import TOKEN_ALGORITHM
from ..runtime.database import Database

_MIGRATIONS = [
    """
    CREATE TABLE documents (name TEXT PRIMARY KEY, content BLOB);
    CREATE TABLE certificates (serial INTEGER PRIMARY KEY, member TEXT);
    CREATE TABLE revocations (member TEXT PRIMARY KEY, up_to_serial INTEGER);
    CREATE TABLE tokens (id TEXT PRIMARY KEY, user TEXT, role TEXT, expires INTEGER)
    """
]


class Membership:
    def __init__(self, path: Path, vo: str, issuer: certificates.Issuer) -> None:
        self._database = Database(path, _MIGRATIONS)
        self._vo = vo
        self._issuer = issuer
        self._token_key = certificates.load_key(
            self._document("token key", certificates.key_pem(certificates.new_key()))
        )
        empty = Directory().model_dump_json().encode()
        self.directory = Directory.parse(self._document("directory", empty), path)
        self.trust = self._read_trust()

    def _document(self, name: str, initial: bytes) -> bytes:
        self._database.rows("INSERT OR IGNORE INTO documents VALUES (?, ?)", name, initial)
        return bytes(
            self._database.rows("SELECT content FROM documents WHERE name = ?", name)[0][0]
        )

    def _read_trust(self) -> Trust:
        public = self._token_key.public_key().public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        rows = self._database.rows("SELECT member, up_to_serial FROM revocations ORDER BY member")
        return Trust(token_key=public.decode(), revoked={row[0]: row[1] for row in rows})

    def certify(self, identity: Identity, request: str, names: list[x509.GeneralName]) -> str:
        key = certificates.requested_key(request)
        with self._database.transaction() as db:
            # Serial numbers only grow, so one number revokes all that a member was ever given.
            serial = max(time.time_ns(), _last_serial(db) + 1)
            db.execute("INSERT INTO certificates VALUES (?, ?)", (serial, str(identity)))
        return self._issuer.leaf(identity, key, names, serial=serial)

    def token(self, order: TokenOrder) -> Token:
        now, token_id = int(time.time()), secrets.token_hex(8)
        expires = now + order.seconds
        self._database.rows(
            "INSERT INTO tokens VALUES (?, ?, ?, ?)", token_id, order.user, order.role, expires
        )
        claims = {
            "jti": token_id,
            "aud": self._vo,
            "sub": order.user,
            "role": order.role,
            "nbf": now - int(certificates.CLOCK_SKEW.total_seconds()),
            "exp": expires,
        }
        return Token(
            token=jwt.encode(claims, self._token_key, TOKEN_ALGORITHM),
            role=order.role,
            expires=datetime.fromtimestamp(expires, UTC).isoformat(),
        )

    def publish(self, directory: Directory) -> None:
        """Replace the directory, and revoke each member that it leaves out."""
        gone = set(map(str, self.directory.members)) - set(map(str, directory.members))
        with self._database.transaction() as db:
            db.executemany(
                "INSERT OR REPLACE INTO revocations VALUES (?, ?)",
                [(member, _last_serial(db)) for member in gone],
            )
            db.execute(
                "UPDATE documents SET content = ? WHERE name = 'directory'",
                [directory.model_dump_json().encode()],
            )
        self.directory, self.trust = directory, self._read_trust()


def _last_serial(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(serial), 0) FROM certificates").fetchone()[0])
