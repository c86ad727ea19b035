"""The catalogue's table of objects that were found missing or damaged."""

from ..contract.probes import is_probe
from ..runtime.vault import Kept
from .entries import ENTRY, Entry, upsert

SCHEMA = "CREATE TABLE IF NOT EXISTS losses (instance TEXT PRIMARY KEY, eouid TEXT) WITHOUT ROWID"
# A resend gives an object another EOUID, and a deletion none, so either ends its loss.
_LOST = """FROM objects WHERE instance IN (SELECT instance FROM losses)
           AND eouid = (SELECT eouid FROM losses WHERE losses.instance = objects.instance)"""


class Losses:
    def __init__(self, database: Kept) -> None:
        self._database = database

    def note(self, entry: Entry) -> None:
        """A probe whose deletion was cut short is no loss, and is cleared away in time."""
        if not is_probe(entry.study):
            self._database.rows(upsert("losses", "instance", "eouid"), entry.instance, entry.eouid)

    def clear(self, entry: Entry) -> None:
        self._database.rows("DELETE FROM losses WHERE instance = ?", entry.instance)

    def count(self) -> int:
        with self._database.snapshot() as db:
            return int(db.execute(f"SELECT count(*) {_LOST}").fetchone()[0])

    def has(self, entry: Entry) -> bool:
        with self._database.snapshot() as db:
            sql = "SELECT 1 FROM losses WHERE instance = ?"
            return bool(db.execute(sql, [entry.instance]).fetchone())

    def entries(self) -> list[Entry]:
        return [Entry(*row) for row in self._database.rows(f"{ENTRY} {_LOST}")]
