"""A deletion removes all that it is meant to, and no more, whatever else goes on."""

import os
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pydicom.uid import generate_uid

from samples import AS_STORED, dataset, encoded, saved, stow, values


def test_a_study_that_is_deleted_while_it_is_resent_and_read_leaves_nothing(vo):
    vo.up("a", "b")
    places, sender, admin = vo.places(), vo.session("contributor"), vo.session("admin")
    url, study, over = places["a"]["dicomweb"], generate_uid(), threading.Event()
    files = [encoded(dataset(StudyInstanceUID=study)) for _ in range(100)]

    def read(place):
        reader, statuses = vo.session("reader"), set()
        while not over.is_set():
            for end, headers in (("", AS_STORED), ("/metadata", {})):
                path = f"{places[place]['dicomweb']}/studies/{study}{end}"
                statuses.add(reader.get(path, headers=headers).status_code)
        return statuses

    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read, place) for place in ("a", "centre")]
        try:
            for pause in (0.01, 0.03, 0.06, 0.1, 0.2):
                assert stow(sender, url, *files).status_code == 200
                again = pool.submit(stow, sender, url, *files)
                time.sleep(pause)
                assert admin.delete(f"{url}/studies/{study}").status_code == 204
                assert again.result().status_code == 200
                admin.delete(f"{url}/studies/{study}")
        finally:
            over.set()
    assert readers[0].result() | readers[1].result() <= {200, 404}
    assert not list((vo.home_of("a/storage") / "data/objects").glob("*/*"))


def test_metadata_that_was_given_before_follows_a_deletion_and_a_new_object(shared, web, session):
    sent = dataset(StudyDescription="first")
    study = f"{web['north']}/studies/{sent.StudyInstanceUID}"
    for description in ("first", "second"):
        sent.StudyDescription = description
        assert stow(session, web["north"], sent).status_code == 200
        for _ in range(2):
            assert values(session.get(f"{study}/metadata").json(), "00081030") == [description]
        assert shared.session("admin").delete(study).status_code == 204
        assert session.get(f"{study}/metadata").status_code == 404


def test_of_two_patients_with_one_study_uid_the_user_chooses(shared, web, session):
    study = generate_uid()
    people = [("P1", "Roe^Ann"), ("P1", "Roe^Ann"), ("P2", "Doe^Bo"), ("P2", "Poe^Cy")]
    made = (dataset(StudyInstanceUID=study, PatientID=i, PatientName=n) for i, n in people)
    assert stow(session, web["north"], *made).status_code == 200

    def delete(*more, status=0):
        done = shared.run("delete", study, "--site", "north", "--yes", *more, status=status)
        left = session.get(f"{web['north']}/instances", params={"StudyInstanceUID": study})
        return done, sorted(values(left.json() if left.content else [], "00100020"))

    done, left = delete(status=2)
    assert all(name in done.stderr for _, name in people) and len(left) == 4
    assert len(delete("--patient", "P2", status=2)[1]) == 4
    assert delete("--patient", "P1")[1] == ["P2", "P2"]
    assert len(delete("--patient", "P1", status=2)[1]) == 2
    assert delete("--all-patients")[1] == []


def test_naming_a_patient_deletes_nothing_of_a_study_that_names_none(shared, web, session):
    study = generate_uid()
    made = (dataset(StudyInstanceUID=study, PatientID="", PatientName=name) for name in ("", ""))
    assert stow(session, web["north"], *made).status_code == 200
    for uid in (study, generate_uid()):
        done = shared.run("delete", uid, "--site", "north", "--patient", "P1", "--yes", status=2)
        assert "nothing was deleted" in done.stderr
    assert len(session.get(f"{web['north']}/studies/{study}/instances").json()) == 2


@pytest.mark.parametrize("backend", ["filesystem", "hdf5"])
def test_a_full_disk_takes_the_deletion_that_makes_room(small_disk, vo, tmp_path, backend):
    vo.up(f"a: {{storage: {{backend: {backend}}}}}")
    vo.run("down")
    for service in ("storage", "indexer"):
        data = vo.home_of(f"a/{service}") / "data"
        subprocess.run(["mv", data, small_disk / service], check=True)
        data.symlink_to(small_disk / service)
    vo.run("up", vo.file)
    large, late = dataset(os.urandom(6 << 20)), saved(tmp_path, dataset(os.urandom(1 << 20)))
    vo.run("store", "--site", "a", saved(tmp_path, large))
    subprocess.run(["dd", "if=/dev/zero", f"of={small_disk}/filler", "bs=4k"], check=False)
    assert "No space" in vo.run("store", "--site", "a", late, status=1).stderr
    subprocess.run(["dd", "if=/dev/zero", f"of={small_disk}/more", "bs=4k"], check=False)
    vo.run("delete", large.StudyInstanceUID, "--site", "a", "--yes")
    vo.run("store", "--site", "a", late)
    assert len(vo.json("audit", "--action", "delete")["events"]) == 1
