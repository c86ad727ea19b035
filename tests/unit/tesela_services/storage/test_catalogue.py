import sqlite3
from contextlib import closing
from types import SimpleNamespace

from tesela_services.contract.indexing import Indexed
from tesela_services.contract.probes import new_probe_uid
from tesela_services.runtime.records import FolderRecords
from tesela_services.runtime.vault import Vault
from tesela_services.storage.catalogue import Catalogue
from tesela_services.storage.entries import Entry


def test_what_the_index_has_taken_in_leaves_its_line_and_no_empty_page(tmp_path):
    catalogue = Catalogue(Vault(tmp_path / "data"), FolderRecords(tmp_path))
    info = SimpleNamespace(indexed=Indexed(attributes={"ImageComments": "x" * 3500}))
    for number in range(1, 201):
        uid = f"1.{number}"
        catalogue.swap(None, Entry(uid, "1", "1", "1", "1", "", uid, 0, None, "", "a"), info)
        if number % 10 == 0:
            catalogue.confirm(number - 1)
    lines = [(one.position, one.instance, bool(one.found)) for one in catalogue.lines(0, 500)]
    assert lines == [(number, f"1.{number}", number == 200) for number in range(1, 201)]
    with closing(sqlite3.connect(tmp_path / "data/catalogue.sqlite")) as db:
        assert db.execute("PRAGMA page_count").fetchone()[0] < 70


def test_a_missing_probe_is_no_loss(tmp_path):
    catalogue = Catalogue(Vault(tmp_path / "data"), FolderRecords(tmp_path))
    for uid in (new_probe_uid(), "1.2"):
        entry = Entry(uid, uid, uid, "1", "1", "", uid, 0, None, "", "a")
        catalogue.swap(None, entry, SimpleNamespace(indexed=Indexed(attributes={})))
        catalogue.losses.note(entry)
    assert [one.instance for one in catalogue.losses.entries()] == ["1.2"]
