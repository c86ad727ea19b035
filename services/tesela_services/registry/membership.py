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
from ..contract.certificates import SERVICE_LIFETIME, SITE_OPERATOR_LIFETIME
from ..contract.errors import BadInput
from ..contract.messages import Directory, Redemption, Token, TokenOrder, Trust
from ..contract.names import CENTRE, OPERATOR, Identity
from ..runtime.access import TOKEN_ALGORITHM
from ..runtime.database import Database
from . import invitations

_MIGRATIONS = [
    """
    CREATE TABLE documents (name TEXT PRIMARY KEY, content BLOB);
    CREATE TABLE certificates (serial INTEGER PRIMARY KEY, member TEXT);
    CREATE TABLE revocations (member TEXT PRIMARY KEY, up_to_serial INTEGER);
    CREATE TABLE tokens (id TEXT PRIMARY KEY, user TEXT, role TEXT, expires INTEGER);
    CREATE TABLE arrivals (site TEXT PRIMARY KEY);
    """
    + invitations.SCHEMA
]


class Membership:
    def __init__(self, path: Path, vo: str, issuer: certificates.Issuer) -> None:
        self._database = Database(path, _MIGRATIONS)
        self.invitations = invitations.Invitations(self._database)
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
        return Trust(
            token_key=public.decode(),
            revoked={row[0]: row[1] for row in rows},
            groups=self.directory.groups,
        )

    def certify(self, identity: Identity, request: str, names: list[x509.GeneralName]) -> str:
        key = certificates.requested_key(request)
        with self._database.transaction() as db:
            # Serial numbers only grow, so one number revokes all that a member was ever given.
            serial = max(time.time_ns(), _last_serial(db) + 1)
            db.execute("INSERT INTO certificates VALUES (?, ?)", (serial, str(identity)))
        lifetime = SITE_OPERATOR_LIFETIME if identity.service == OPERATOR else SERVICE_LIFETIME
        return self._issuer.leaf(identity, key, names, lifetime, serial)

    def admit(self, order: Redemption) -> str:
        """A site's operator certificate. Whoever had the site before is revoked."""
        key = certificates.requested_key(order.request).public_numbers()
        if self.invitations.redeem(order.site, order.secret, f"{key.x:x}"):
            with self._database.transaction() as db:
                _revoke(db, [f"{order.site}/*"])
            self.trust = self._read_trust()
        identity = Identity(vo=self._vo, site=order.site, service=OPERATOR)
        return self.certify(identity, order.request, certificates.alternative_names(identity, ()))

    def token(self, order: TokenOrder) -> Token:
        if unknown := set(order.groups) - self.directory.groups.keys():
            raise BadInput(
                f"there is no group called {min(unknown)}",
                "add it under `groups:`, and run `tesela up`",
            )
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
            "groups": order.groups,
            "nbf": now - int(certificates.CLOCK_SKEW.total_seconds()),
            "exp": expires,
        }
        return Token(
            token=jwt.encode(claims, self._token_key, TOKEN_ALGORITHM),
            role=order.role,
            expires=datetime.fromtimestamp(expires, UTC).isoformat(),
        )

    def publish(self, directory: Directory) -> None:
        """Replace the directory, and revoke each member and each site that it leaves out."""
        old, new = self.directory.members, directory.members
        sites = {member.site for member in old} - {member.site for member in new}
        with self._database.transaction() as db:
            _revoke(db, [*({*map(str, old)} - {*map(str, new)}), *(f"{site}/*" for site in sites)])
            for site in sites:
                db.execute("DELETE FROM arrivals WHERE site = ?", [site])
                db.execute("UPDATE invitations SET withdrawn = 1 WHERE site = ?", [site])
            arrived = {row[0] for row in db.execute("SELECT site FROM arrivals")}
            directory = _saved(db, directory, set(directory.joining) - arrived)
        self.directory = directory
        self.trust = self._read_trust()

    def announce(self, directory: Directory) -> None:
        """Add members and take none away. New sites are awaited until the next `publish`."""
        old = self.directory
        members = {member.ref: member for member in (*old.members, *directory.members)}
        new = {m.site for m in directory.members} - {m.site for m in old.members} - {CENTRE}
        merged = old.model_copy(update={"members": tuple(members.values())})
        with self._database.transaction() as db:
            merged = _saved(db, merged, {*old.awaited, *new})
        self.directory = merged

    def arrive(self, site: str) -> None:
        with self._database.transaction() as db:
            db.execute("INSERT OR IGNORE INTO arrivals VALUES (?)", [site])
            directory = _saved(db, self.directory, set(self.directory.awaited) - {site})
        self.directory = directory


def _saved(db: sqlite3.Connection, directory: Directory, awaited: set[str]) -> Directory:
    directory = directory.model_copy(update={"awaited": tuple(sorted(awaited))})
    content = directory.model_dump_json().encode()
    db.execute("UPDATE documents SET content = ? WHERE name = 'directory'", [content])
    return directory


def _revoke(db: sqlite3.Connection, members: list[str]) -> None:
    last = _last_serial(db)
    db.executemany("REPLACE INTO revocations VALUES (?, ?)", [(one, last) for one in members])


def _last_serial(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(serial), 0) FROM certificates").fetchone()[0])
