"""The registry's database: certificates, tokens, the directory and revocations."""

import json
import sqlite3
import time
from datetime import timedelta

from cryptography import x509

from ..contract import certificates
from ..contract.certificates import SITE_OPERATOR_LIFETIME, PeerCertificate
from ..contract.errors import RESTORE, BadInput, Refused
from ..contract.messages import (
    AdminRenewal,
    Directory,
    Redemption,
    RotationStatus,
    Token,
    TokenRequest,
    Trust,
)
from ..contract.names import CENTRE, DEPUTY, OPERATOR, Identity
from ..contract.sign_in import Provider
from ..runtime.records import Records
from . import invitations, tokens
from .authority import Authority
from .deputies import Deputies, proofs
from .host_names import HostNames
from .people import Admissions
from .tables import Tables, last_serial, note_certificate

_FILE = "membership.sqlite"
_MIGRATIONS = [
    f"""
    CREATE TABLE documents (name TEXT PRIMARY KEY, content BLOB);
    CREATE TABLE certificates (
        member TEXT PRIMARY KEY, serial INTEGER, generation INTEGER, expires REAL
    );
    CREATE TABLE revocations (member TEXT PRIMARY KEY, up_to_serial INTEGER);
    CREATE TABLE admins (site TEXT PRIMARY KEY, key TEXT);
    CREATE TABLE arrivals (site TEXT PRIMARY KEY);
    {tokens.SCHEMA};
    {invitations.SCHEMA}
    """
]
_REMEDY = (
    f"{RESTORE}; or move membership.sqlite* away and run `tesela up`, "
    "which ends every token, invitation and deputy"
)
# Documents that hold a generation: the last that was rotated to, and the oldest that is accepted.
_ROTATED, _OLDEST = "rotated generation", "oldest generation"
_DEPARTED = "departed sites"  # a document too: those that have left, and are still listed
_REVOKE = """INSERT INTO revocations VALUES (?, ?)
             ON CONFLICT (member) DO UPDATE SET up_to_serial = excluded.up_to_serial"""
_SET_ADMIN = "INSERT INTO admins VALUES (?, ?) ON CONFLICT (site) DO UPDATE SET key = excluded.key"
_ARRIVE = "INSERT INTO arrivals VALUES (?) ON CONFLICT (site) DO NOTHING"


class Membership:
    """The membership records. `trust`, `directory` and `departed` are as of the last `refresh`."""

    def __init__(
        self,
        records: Records,
        vo: str,
        authority: Authority,
        lifetime: timedelta,
        last: Trust | None,
        provider: Provider | None = None,
    ) -> None:
        """`last` is the latest trust given to members, which a new database starts from."""
        database = records.database(_FILE, _MIGRATIONS, remedy=_REMEDY, verified=True, counted=True)
        is_new = not database.rows("SELECT 1 FROM documents LIMIT 1")
        self.tables = Tables(records, database)
        if last and is_new:
            self._carry_over(last)
        self.invitations = invitations.Invitations(self.tables)
        self.host_names = HostNames(database)
        self.deputies = Deputies(self.tables, _revoke)
        self._vo, self._authority, self._lifetime = vo, authority, lifetime
        token_key = self._settled("token key", certificates.key_pem(certificates.new_key()))
        self.tokens = tokens.Tokens(database, vo, certificates.load_key(token_key))
        self._parsed: tuple[bytes | None, Directory] = None, Directory()
        self._settled("directory", Directory().model_dump_json().encode())
        # The serial number of the last certificate whose host names are not on record.
        self.unrecorded_up_to = int(self._settled("host names since", b"%d" % time.time_ns()))
        self.admissions = Admissions(self.tables, provider)
        self.refresh()

    def _carry_over(self, last: Trust) -> None:
        """Carry revocations into a new database. Tokens need nothing: their key is gone."""
        with self.tables.transaction() as db:
            db.executemany(_REVOKE, last.revoked.items())
            for site, key in last.admins.items():
                if not site.startswith(DEPUTY):
                    db.execute(_SET_ADMIN, (site, key))
                    db.execute(_ARRIVE, [site])
            self._raise_generation(db, _OLDEST, last.oldest_generation)

    def _settled(self, name: str, initial: bytes) -> bytes:
        with self.tables.transaction() as db:
            if not (content := self.tables.document(db, name)):
                self.tables.put(db, name, initial)
        return content or initial

    def _generation(self, db: sqlite3.Connection, name: str) -> int:
        return int(self.tables.document(db, name) or 0)

    def _raise_generation(self, db: sqlite3.Connection, name: str, generation: int) -> None:
        self.tables.put(db, name, b"%d" % max(generation, self._generation(db, name)))

    def _directory(self, db: sqlite3.Connection) -> Directory:
        if (text := self.tables.document(db, "directory")) != (parsed := self._parsed)[0]:
            self._parsed = parsed = text, Directory.parse(text, _FILE)
        return parsed[1]

    def _departed(self, db: sqlite3.Connection) -> set[str]:
        return set(json.loads(self.tables.document(db, _DEPARTED) or b"[]"))

    def refresh(self) -> None:
        with self.tables.recalling() as db:
            directory, departed = self._directory(db), sorted(self._departed(db))
            rotated, oldest = (self._generation(db, name) for name in (_ROTATED, _OLDEST))
            revoked, admins = (
                {row[0]: row[1] for row in db.execute(f"SELECT * FROM {table}")}
                for table in ("revocations", "admins")
            )
            admins |= proofs(db)
            revoked_tokens = tokens.revoked(db)
            self.admissions.read(db)
        self._authority.reconcile()
        self.directory, self.departed, self._rotated = directory, departed, rotated
        self.trust = Trust(
            token_key=self.tokens.public_key,
            revoked=dict(sorted(revoked.items())),
            revoked_tokens=revoked_tokens,
            groups=dict(sorted(self.directory.groups.items())),
            group_templates=self.directory.group_templates,
            time_scale=self.directory.time_scale,
            certificate_seconds=int(self._lifetime.total_seconds()),
            generation=self._authority.issuer.generation,
            oldest_generation=oldest,
            admins=dict(sorted(admins.items())),
        )

    def certify(
        self,
        identity: Identity,
        request: str,
        names: list[x509.GeneralName],
        asker: PeerCertificate | None = None,
    ) -> str:
        """Refuses an `asker` that was revoked since their request came, or at another replica."""
        with self.tables.transaction() as db:
            if asker and _is_revoked(db, asker):
                raise Refused(
                    403, f"cannot accept the certificate of {asker.holder}: it is revoked"
                )
            return self._certify(db, identity, request, names)

    def _certify(
        self,
        db: sqlite3.Connection,
        identity: Identity,
        request: str,
        names: list[x509.GeneralName],
    ) -> str:
        key = certificates.requested_key(request)
        is_person = identity.service == OPERATOR or str(identity).startswith(DEPUTY)
        lifetime = SITE_OPERATOR_LIFETIME if is_person else self._lifetime
        # Serial numbers only grow, so one number revokes all that a member was ever given.
        serial, issuer = max(time.time_ns(), last_serial(db) + 1), self._authority.issuer
        expires = time.time() + lifetime.total_seconds()
        note_certificate(db, str(identity), serial, issuer.generation, expires)
        return issuer.leaf(identity, key, names, lifetime, serial)

    def admit(self, order: Redemption) -> str:
        """Certify a joining site's operator, and revoke whoever had the site before."""
        key = certificates.requested_key(order.request)
        with self.tables.transaction() as db:
            if invitations.redeem(db, order.site, order.secret, f"{key.public_numbers().x:x}"):
                _revoke(db, [f"{order.site}/*"])
            db.execute(_SET_ADMIN, (order.site, certificates.key_id(key)))
            self._save_departed(db, self._departed(db) - {order.site})
            return self._certify_admin(db, order.site, order.request)

    def renew_admin(self, order: AdminRenewal) -> str:
        """Renew an admin's certificate. The key that they joined with is proof enough."""
        key = certificates.key_id(certificates.requested_key(order.request))
        with self.tables.transaction() as db:
            sql = "SELECT 1 FROM admins WHERE site = ? AND key = ?"
            if db.execute(sql, (order.site, key)).fetchone():
                return self._certify_admin(db, order.site, order.request)
        raise Refused(
            403,
            f"cannot renew the certificate of the admin of {order.site}: the key is not theirs",
            "ask the VO's lead for a new invitation",
        )

    def _certify_admin(self, db: sqlite3.Connection, site: str, request: str) -> str:
        identity = Identity(vo=self._vo, site=site, service=OPERATOR)
        return self._certify(db, identity, request, certificates.alternative_names(identity, ()))

    def token(self, order: TokenRequest) -> Token:
        if unknown := set(order.groups) - self.directory.groups.keys():
            raise BadInput(
                f"there is no group called {min(unknown)}",
                "add it under `groups:`, and run `tesela up`",
            )
        return self.tokens.issue(order)

    def rotate(self, chain: str) -> None:
        self._authority.install(chain)
        with self.tables.transaction() as db:
            self._raise_generation(db, _ROTATED, self._authority.issuer.generation)

    @property
    def is_retiring(self) -> bool:
        return self.trust.oldest_generation < self._rotated

    def retire(self, before: int) -> None:
        with self.tables.transaction() as db:
            self._raise_generation(db, _OLDEST, before)

    def rotation_status(self) -> RotationStatus:
        issuer, listed = self._authority.issuer, {str(one) for one in self.directory.members}
        sql = "SELECT member, expires FROM certificates WHERE generation < ? AND expires > ?"
        rows = self.tables.rows(sql, issuer.generation, time.time())
        return RotationStatus(
            generation=issuer.generation,
            oldest_generation=self.trust.oldest_generation,
            expires=issuer.certificate.not_valid_after_utc.timestamp(),
            behind={member: end for member, end in rows if member in listed},
        )

    def publish(self, directory: Directory) -> None:
        """Replace the directory, and revoke each member and each site that it leaves out."""
        with self.tables.transaction() as db:
            old, new = self._directory(db).members, directory.members
            sites = {member.site for member in old} - {member.site for member in new}
            _revoke(db, [*({*map(str, old)} - {*map(str, new)}), *(f"{site}/*" for site in sites)])
            for site in sites:
                _forget(db, site)
            self._save_departed(db, self._departed(db) & set(directory.joining))
            arrived = {row[0] for row in db.execute("SELECT site FROM arrivals")}
            self._save(db, directory, set(directory.joining) - arrived)
        self.host_names.keep_only({CENTRE, *(member.site for member in new)})

    def announce(self, directory: Directory) -> None:
        """Add members and take none away. New sites are awaited until the next `publish`."""
        with self.tables.transaction() as db:
            old = self._directory(db)
            members = {member.ref: member for member in (*old.members, *directory.members)}
            new = {m.site for m in directory.members} - {m.site for m in old.members} - {CENTRE}
            time_scale = max(old.time_scale, directory.time_scale)
            changes = {"members": tuple(members.values()), "time_scale": time_scale}
            self._save(db, old.model_copy(update=changes), {*old.awaited, *new})

    def arrive(self, site: str) -> None:
        with self.tables.transaction() as db:
            db.execute(_ARRIVE, [site])
            directory = self._directory(db)
            self._save(db, directory, set(directory.awaited) - {site})

    def depart(self, site: str) -> None:
        """Revoke a site that leaves. Until the lead removes it, it is as one that is invited."""
        with self.tables.transaction() as db:
            if site not in (directory := self._directory(db)).joining:
                raise BadInput(f"cannot let {site} leave: it is not a joined site")
            _revoke(db, [f"{site}/*"])
            _forget(db, site)
            self._save_departed(db, {*self._departed(db), site})
            self._save(db, directory, {*directory.awaited, site})

    def _save_departed(self, db: sqlite3.Connection, sites: set[str]) -> None:
        self.tables.put(db, _DEPARTED, json.dumps(sorted(sites)).encode())

    def _save(self, db: sqlite3.Connection, directory: Directory, awaited: set[str]) -> None:
        directory = directory.model_copy(update={"awaited": tuple(sorted(awaited))})
        self.tables.put(db, "directory", text := directory.model_dump_json().encode())
        self._parsed = text, directory


def _forget(db: sqlite3.Connection, site: str) -> None:
    db.execute("DELETE FROM arrivals WHERE site = ?", [site])
    db.execute("DELETE FROM admins WHERE site = ?", [site])
    db.execute(invitations.WITHDRAW, [site])


def _revoke(db: sqlite3.Connection, members: list[str]) -> None:
    last = last_serial(db)
    db.executemany(_REVOKE, [(one, last) for one in members])


def _is_revoked(db: sqlite3.Connection, shown: PeerCertificate) -> bool:
    assert shown.holder is not None
    sql = "SELECT up_to_serial FROM revocations WHERE member IN (?, ?)"
    rows = db.execute(sql, (str(shown.holder), f"{shown.holder.site}/*"))
    return any(shown.serial <= row[0] for row in rows)
