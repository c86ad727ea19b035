"""One site beside Orthanc: storing, searching and retrieving, in turns."""

import argparse
import base64
import itertools
import json
import os
import shutil
import statistics
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from dicomweb import Archive, bodies, own_site
from slices import FIRST_STUDY, OTHER_STUDIES, ROOT, Slices, frame_of, instance_of, study_of
from timing import Stopwatch, require, scratch

from peers import Orthanc, dcmtk  # isort: skip

# Its defaults sync each file, as Tesela does, and give a study's whole metadata.
SETTINGS = {
    "HttpCompressionEnabled": False,
    "KeepAlive": True,
    "TcpNoDelay": True,
    "MaximumPduLength": 131072,
    "DicomThreadsCount": 4,
}


class Contest:
    def __init__(self, archives, folder, given):
        self._archives, self._folder, self._given = archives, folder, given
        self._slices, self._next = Slices(512), 0

    def _compare(self, title, rounds):
        """Each round is work for an archive, which returns a check of what it did."""
        watch = Stopwatch()
        for work in rounds:
            for name, archive in self._archives.items():
                os.sync()  # What was written before is not this one's work.
                archive.connect()
                with watch.timing(name):
                    check = work(archive)
                require(check(), f"{name} is wrong at: {title}")
        ours, theirs = (1000 * statistics.median(runs) for runs in watch.seconds.values())
        print(f"| {title} | {ours:,.1f} | {theirs:,.1f} | {theirs / ours:.2f} |", flush=True)

    def _new(self, count):
        self._next += count
        return range(self._next - count, self._next)

    def _stored(self, archive, images):
        """Ends when a search finds the last."""
        archive.await_found(images[-1])
        uids = ",".join(dict.fromkeys(study_of(image).uid for image in images))

        def all_are_there():
            found = archive.json(f"/instances?StudyInstanceUID={uids}").decode()
            return all(instance_of(image) in found for image in images)

        return all_are_there

    def c_store(self, senders):
        def send(archive, images, files):
            shares = (files[number::senders] for number in range(senders))
            with ThreadPoolExecutor(senders) as pool:
                options = ("storescu", {"dimse": archive.dimse}, "--max-send-pdu", 131072)
                for done in pool.map(lambda share: dcmtk(*options, *share), shares):
                    require(done.returncode == 0, done.stderr[-300:])
            return self._stored(archive, images)

        def rounds():
            for _ in range(self._given.runs):
                (folder := self._folder / "sent").mkdir()
                images = self._new(self._given.slices)
                for image in images:
                    (folder / str(image)).write_bytes(self._slices[image])
                yield partial(send, images=images, files=[folder / str(one) for one in images])
                shutil.rmtree(folder)

        self._compare(f"C-STORE of {self._given.slices} slices, {senders} at once", rounds())

    def stow(self):
        def send(archive, images, prepared):
            archive.stow(prepared)
            return self._stored(archive, images)

        fresh = (self._new(self._given.slices) for _ in range(self._given.runs))
        rounds = (partial(send, images=i, prepared=list(bodies(self._slices, i))) for i in fresh)
        self._compare(f"STOW-RS of {self._given.slices} slices", rounds)

    def fill(self):
        """Up to so many studies, each new one with one small image."""
        held = {study_of(image) for image in range(self._next)}
        more = itertools.count(self._next + OTHER_STUDIES, OTHER_STUDIES)
        self._single = list(itertools.islice(more, max(1, self._given.studies - len(held))))
        for archive in self._archives.values():
            archive.connect()
            archive.stow(bodies(Slices(16), self._single))
        self._studies = held | set(map(study_of, self._single))

    def _ask(self, title, path, count, runs):
        def ask(archive):
            answer = archive.json(path)
            return lambda: len(json.loads(answer)) == count

        self._compare(title, [ask] * runs)

    def search(self):
        runs, studies, last = 5 * self._given.runs, self._studies, self._single[-1]
        patient = study_of(last).patient
        for title, (query, matches) in {
            "one patient": (f"PatientID={patient}", lambda one: one.patient == patient),
            "a name's start": ("PatientName=Molina*", lambda one: one.name.startswith("Molina")),
            "a month": ("StudyDate=20200101-20200131", lambda one: one.day <= "20200131"),
        }.items():
            count = sum(map(matches, studies))
            title = f"search of {len(studies):,} studies for {title}: {count} found"
            self._ask(title, f"/studies?{query}", count, runs)
        path = f"/instances?FrameOfReferenceUID={frame_of(last)}"
        self._ask("search on a tag that Orthanc does not index", path, 1, self._given.runs)

    def metadata(self):
        """Of studies that neither has described yet, and then of the same ones again."""

        def ask(archive, root):
            answer = archive.json(f"/studies/{study_of(0).uid.replace(ROOT, root)}/metadata")
            return lambda: len(json.loads(answer)) == FIRST_STUDY

        roots = [f"2.{26 + run}." for run in range(self._given.runs)]
        for root, archive in itertools.product(roots, self._archives.values()):
            images = range(FIRST_STUDY)
            copies = [self._slices[one].replace(ROOT.encode(), root.encode()) for one in images]
            archive.stow(bodies(copies, images))
            archive.json("/studies?limit=1")  # which waits for the index
        for when in ("for the first time", "again"):
            rounds = (partial(ask, root=root) for root in roots)
            self._compare(f"metadata of {FIRST_STUDY} slices, {when}", rounds)

    def retrieve(self):
        pixels = [self._slices[image][-4096:] for image in range(0, FIRST_STUDY, 9)]

        def fetch(archive):
            content = archive.objects(f"/studies/{study_of(0).uid}")
            return lambda: (
                content.count(b"DICM\2\0") == FIRST_STUDY and all(p in content for p in pixels)
            )

        self._compare(f"retrieving {FIRST_STUDY} slices", [fetch] * self._given.runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--slices", type=int, default=300, help="of 512 KB, in each ingest")
    parser.add_argument("--studies", type=int, default=2000)
    given = parser.parse_args()
    if given.slices < FIRST_STUDY:
        parser.error(f"it takes at least {FIRST_STUDY} slices")
    with scratch() as folder, Orthanc(folder, **SETTINGS) as orthanc:
        login = f"Basic {base64.b64encode(':'.join(orthanc.session.auth).encode()).decode()}"
        theirs = Archive(f"{orthanc.url}/dicom-web", login, orthanc.dimse)
        contest = Contest({"Tesela": own_site(folder), "Orthanc": theirs}, folder, given)
        print("| work | Tesela, ms | Orthanc, ms | times as fast |\n|---|--:|--:|--:|")
        contest.c_store(1)
        contest.c_store(4)
        contest.stow()
        contest.fill()
        contest.search()
        contest.metadata()
        contest.retrieve()


if __name__ == "__main__":
    main()
