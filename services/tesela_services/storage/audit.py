"""A lasting record of what was deleted, and by whom."""

from datetime import UTC, datetime
from pathlib import Path

from ..contract.messages import AuditEvent, AuditTrail
from ..runtime.database import Database

_MIGRATIONS = [
    "CREATE TABLE events (time TEXT, user TEXT, action TEXT, subject TEXT, objects INTEGER)"
]


class Audit:
    def __init__(self, path: Path) -> None:
        self._database = Database(path, _MIGRATIONS)

    def record(self, user: str, action: str, subject: str, objects: int) -> None:
        now = datetime.now(UTC).isoformat(timespec="seconds")
        self._database.rows(
            "INSERT INTO events VALUES (?, ?, ?, ?, ?)", now, user, action, subject, objects
        )

    def trail(self) -> AuditTrail:
        return AuditTrail(
            events=[AuditEvent(**row) for row in self._database.rows("SELECT * FROM events")]
        )
