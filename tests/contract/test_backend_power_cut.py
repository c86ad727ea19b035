"""What a backend on the site's disk has done stays done when the power goes."""

import os
import subprocess

import pytest

from backends import contents, opened, put
from disks import Disks, require_disks
from tesela_services.storage.backends import Key

KEPT, DELETED, LATE = (Key(f"1.{n}", f"1.9.{n}", "1.8") for n in range(3))


@pytest.fixture
def disk(tmp_path):
    require_disks()
    (folder := tmp_path / "disk").mkdir()
    (disks := Disks(tmp_path)).add(folder, 64)
    yield folder, disks
    disks.unmount()


def test_a_commit_and_a_deletion_outlast_it_and_what_was_not_synced_does_not(disk):
    folder, disks = disk
    backend = opened("filesystem", folder / "data")
    for key in (KEPT, DELETED):
        put(backend, key, b"early")
    subprocess.run(["sync", "-f", folder], check=True)
    put(backend, LATE, late := os.urandom(9000))
    backend.delete_all([DELETED])
    (folder / "unsynced").write_bytes(b"lost")
    disks.lose_power()
    assert contents(opened("filesystem", folder / "data")) == {KEPT.name: b"early", LATE.name: late}
    assert not (folder / "unsynced").exists()
