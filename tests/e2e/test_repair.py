"""A federation that repairs itself, and one that is broken on purpose."""

import os
import signal
import subprocess
import sys
import time

import pytest

from disks import require_disks
from harness import ROOT, eventually, running
from samples import dataset, saved, stow
from workloads import watching


def test_what_hangs_is_replaced_and_a_crash_loop_shows_with_its_cause(vo):
    vo.up("a", extra="healing: {hang_seconds: 5}")
    os.kill(frozen := vo.pids()["centre/ontology"], signal.SIGSTOP)
    eventually(lambda: not running(frozen))
    eventually(lambda: vo.services()["centre/ontology"]["state"] == "healthy")

    shares = vo.home_of("a/keyserver") / "data"
    shares.rename(aside := shares.with_name("aside"))
    shares.mkdir()
    (shares / "shares.sqlite").write_bytes(b"not a database" * 100)
    os.kill(vo.pids()["a/keyserver"], signal.SIGKILL)
    eventually(lambda: "crash loop" in vo.services()["a/keyserver"]["detail"])
    assert "shares.sqlite: file is not a database" in vo.run("status").stdout.replace("\n", " ")
    assert "could not be rebuilt now" in vo.json("status")["warnings"][-1]["message"]
    aside.joinpath("shares.sqlite").replace(shares / "shares.sqlite")
    for file in aside.glob("shares.sqlite-*"):
        file.replace(shares / file.name)
    eventually(lambda: vo.json("status")["healthy"], 60)


@pytest.mark.long
def test_watch_repairs_what_nothing_else_would_and_leaves_faults_and_down_alone(vo):
    vo.up("a", "b")
    vo.run("store", "--site", "a", saved(vo.folder, dataset()))
    assert [one["kind"] for one in vo.json("status")["warnings"]] == ["backup"]
    assert "no service called 'x'" in vo.run("fault", "stop", "a/x", status=2).stderr
    vo.run("fault", "stop", "B/indexer")
    vo.run("fault", "cut", "a")
    session, places = vo.session("contributor"), vo.places()
    for site in "ab":
        assert stow(session, places[site]["dicomweb"], dataset()).status_code == 200
    assert len(session.get(places["a"]["dicomweb"] + "/studies").json()) == 2

    with watching(vo) as said:
        vo.halt("centre/ontology")  # and the supervisor
        eventually(lambda: "Started centre/ontology (" in said(), 60)
        eventually(lambda: "waits for its index to take in 1 objects" in said(), 60)
        vo.run("up", vo.file)
        assert set(vo.json("find", status=3)["missing_sites"]) == {"a", "b"}
        status = vo.json("status")
        assert status["faults"] == ["stop b/indexer", "cut a"]
        assert "one more loss would make the key of b unreadable" in str(status["warnings"])

        vo.run("fault", "heal")
        assert vo.json("find")["count"] == 3
        assert vo.json("status")["healthy"]
        vo.run("down")
        eventually(lambda: "b/storage is stopped" in said())
        time.sleep(3)  # Ten looks, and a repair takes two.
    # Only now, because the watch itself opens the VO's files at each look.
    assert vo.processes() == []


def test_nothing_that_was_acknowledged_is_lost_in_a_short_run_of_faults():
    require_disks()
    command = [sys.executable, ROOT / "benchmarks/faults.py", "--faults=20", "--seed=7"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(f"{what}: 0" in done.stdout for what in ("changed", "came back", "silent gaps"))
