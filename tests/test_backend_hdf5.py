"""What the HDF5 backend does beyond the contract."""

import itertools
import os
import signal
import subprocess
import sys

import h5py
import pytest

from backends import contents, got, opened, put
from harness import eventually
from tesela_services.contract.errors import NewerFormat, Refused
from tesela_services.storage.backends import Key, hdf5, hdf5_study

# Forks a writer for each line, which is killed at the step that the line numbers.
WRITER = """
import itertools, os, signal, sys
from pathlib import Path
from backends import opened, put
from tesela_services.storage.backends import Key, hdf5

def write(folder, fatal):
    backend, steps = opened("hdf5", Path(folder)), itertools.count()
    key = lambda name: Key(name, "1.9", "1.9.1")
    for name in "abc":
        put(backend, key(name), name.encode() * 99)
    backend.tidy()
    backend.delete(key("b"))
    backend.delete(key("c"))
    put(backend, key("c"), b"C" * 99)

    def step(event, arguments):
        filling = event == "open" and str(arguments[0]).endswith(".loose")
        if (filling or event in ("os.rename", "os.remove")) and next(steps) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(step)
    put(backend, key("d"), b"d" * 99)
    Path(folder, "acknowledged").touch()
    backend.tidy()

for line in sys.stdin:
    if not (pid := os.fork()):
        write(line.strip(), int(Path(line.strip()).name))
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
"""


def key(name, series="1.9.1"):
    return Key(str(name), "1.9", series)


def files(folder):
    return sorted(folder.glob("hdf5/studies/*/*/*"))


@pytest.fixture
def backend(tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5, "QUIET_SECONDS", 3600)
    return opened("hdf5", tmp_path)


def test_a_quiet_study_becomes_a_file_that_any_hdf5_program_reads(backend, tmp_path, monkeypatch):
    put(backend, key("1.1"), b"one")
    monkeypatch.setattr(hdf5, "QUIET_SECONDS", 0)
    put(opened("hdf5", tmp_path), key("1.2", "1.9.2"), b"two")
    eventually(lambda: [path.suffix for path in files(tmp_path)] == [".h5"])
    with h5py.File(files(tmp_path)[0]) as pack:
        assert dict(pack.attrs) == {"format": 1, "study": "1.9"}
        assert [bytes(pack[at][:]) for at in ("1.9.1/1.1", "1.9.2/1.2")] == [b"one", b"two"]


def test_a_kill_at_any_step_of_writing_or_packing_loses_and_revives_nothing(tmp_path):
    command, pipes = [sys.executable, "-c", WRITER], {"stdin": -1, "stdout": -1, "text": True}
    with subprocess.Popen(command, cwd=os.path.dirname(__file__), **pipes) as writers:
        for step in itertools.count():
            print(folder := tmp_path / str(step), file=writers.stdin, flush=True)
            status = int(writers.stdout.readline())
            backend = opened("hdf5", folder)
            found = contents(backend)
            names = "aCd" if (folder / "acknowledged").exists() or "d" in found else "aC"
            assert found == {name.lower(): name.encode() * 99 for name in names}
            backend.tidy()
            assert contents(backend) == found
            [pack] = files(folder) + list(folder.glob("hdf5/incoming/*"))
            assert b"b" * 99 not in pack.read_bytes()
            if status != -signal.SIGKILL:
                break
    assert status == 0 and step > 10


def test_neither_a_trickle_nor_deleting_one_by_one_copies_quadratically(
    backend, tmp_path, monkeypatch
):
    copied, write_pack = [], hdf5_study.write_pack
    monkeypatch.setattr(
        hdf5_study, "write_pack", lambda to, all_: (copied.extend(all_), write_pack(to, all_))
    )
    for number in range(32):
        put(backend, key(number), bytes(20_000))
        hdf5_study.Study(files(tmp_path)[0].parent).pack(whole=False)
    assert len(files(tmp_path)) <= 5 and len(contents(backend)) == 32
    for number in range(32):
        backend.delete(key(number))
    backend.tidy()
    assert len(copied) < 32 * 5 and files(tmp_path) == []


def test_deleting_removes_the_bytes_while_a_reader_keeps_what_it_opened(backend, tmp_path):
    put(backend, key(1), b"to be forgotten")
    put(backend, key(2), b"stays")
    backend.tidy()
    with backend.open(key(1)) as stored:
        opened("hdf5", tmp_path).delete_all([key(1)])
        assert stored.read() == b"to be forgotten"
    [pack] = files(tmp_path)
    assert b"forgotten" not in pack.read_bytes() and contents(backend) == {"2": b"stays"}


def test_a_damaged_pack_is_no_missing_object_and_does_not_stop_its_study(backend, tmp_path):
    put(backend, key(1), b"lost")
    backend.tidy()
    [pack] = files(tmp_path)
    pack.write_bytes(pack.read_bytes()[:100])
    with pytest.raises(OSError, match="damaged"):
        backend.open(key(1))
    put(backend, key(2), b"resent")
    backend.delete_all([key(1)])
    assert pack.exists() and contents(backend) == {"2": b"resent"}


def test_a_newer_pack_is_refused_untouched(backend, tmp_path):
    put(backend, key(1), b"one")
    backend.tidy()
    with h5py.File(files(tmp_path)[0], "r+") as pack:
        pack.attrs["format"] = 2
    put(backend, key(2), b"two")
    before = files(tmp_path)
    for use in (backend.tidy, lambda: backend.open(key(1))):
        with pytest.raises(NewerFormat):
            use()
    assert files(tmp_path) == before


def test_a_disk_that_is_away_is_an_outage(backend, tmp_path):
    put(backend, key(1), b"one")
    (tmp_path / "hdf5").rename(tmp_path / "away")
    with pytest.raises(Refused, match="cannot find the folder"):
        backend.open(key(1))
    (tmp_path / "away").rename(tmp_path / "hdf5")
    assert got(backend, key(1)) == b"one"
