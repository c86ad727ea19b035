"""What each release stored opens whole."""

import json
import tarfile
from datetime import UTC, datetime

import pytest

import released
from harness import eventually
from released import NAME, RELEASES, answers, later_answers, trail
from samples import dataset, encoded, path_of, saved, stow, wado

# They take turns at the stored ports, so a second worker would only wait.
pytestmark = pytest.mark.xdist_group("released")


def unpack_state(release, vo, hospital, database, s3):
    if hospital:
        released.fill_servers(release, database, s3)
    for machine, name in ((vo, released.STATE), (hospital, released.JOINED_STATE)):
        if machine:
            with tarfile.open(release / name) as archive:
                archive.extractall(machine.home, filter="data")
            machine.run("up", "--vo", NAME, "--yes")


def restore_backup(release, vo, hospital, database, s3):
    vo.run("restore", release / released.BACKUP, "--yes")
    if hospital:
        hospital.run("restore", release / released.JOINED_BACKUP, "--yes")


@pytest.mark.parametrize("bring_back", [unpack_state, restore_backup])
@pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda path: path.name)
def test_it_answers_as_it_did_and_goes_on_working(tmp_path, release, bring_back):
    stored = json.loads((release / released.ANSWERS).read_text(encoding="utf-8"))
    with released.surroundings(tmp_path, "later" in stored) as (vo, hospital, *servers):
        bring_back(release, vo, hospital, *servers)

        eventually(lambda: vo.run("find", status=None).returncode == 0)
        assert answers(vo) == stored["answers"]
        scrubs = (machine.json("scrub")["checked"] for machine in (vo, hospital) if machine)
        assert sum(sum(one.values()) for one in scrubs) == len(stored["answers"]["objects"])
        if hospital:
            assert later_answers(vo, hospital) == stored["later"]
            erased = saved(hospital.folder, dataset(PatientID=released.ERASED))
            refusal = hospital.run("store", "--site", "north", erased, status=1)
            assert "takes no objects of its patient" in refusal.stdout + refusal.stderr
        now = trail(vo)
        assert [event for event in stored["trail"] if event not in now] == []

        places, session, new = vo.places(), vo.session("contributor"), dataset()
        assert stow(session, places["plain"]["dicomweb"], new).status_code == 200
        assert wado(session, places["centre"]["dicomweb"] + path_of(new)) == [encoded(new)]

        for user, token in stored["tokens"].items():
            current = datetime.fromisoformat(token["expires"]) > datetime.now(UTC)
            session.headers["Authorization"] = f"Bearer {token['token']}"
            status = session.get(places["plain"]["dicomweb"] + "/studies").status_code
            assert status == (200 if current and user == "kept" else 401)
