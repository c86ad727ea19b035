"""Storing, the five kinds of C-FIND, retrieval and disk use, for each engine and backend."""

import argparse
import contextlib
import os
import socket
import statistics
import sys
import time

from pydicom.dataset import Dataset
from pynetdicom import AE, _config
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelFind as FIND

from dicomweb import bodies, own_site
from slices import FIRST_STUDY, Slices, study_of
from timing import Stopwatch, require, scratch, wait_until

OPTIONS = {
    "default": ("filesystem", "sqlite"),
    **{f"engine-{name}": ("filesystem", name) for name in ("graph", "tantivy", "postgresql")},
    **{f"backend-{name}": (name, "sqlite") for name in ("hdf5", "s3", "postgresql")},
}
SHOWN = ("StudyInstanceUID", "PatientID", "PatientName", "StudyDate", "StudyDescription")


def questions(count):
    """For each kind: the keys, and the studies that must match among `count` images."""
    studies = sorted({study_of(image) for image in range(count)})
    patient = studies[len(studies) // 2].patient
    listed = [study.uid for study in studies[:: max(1, len(studies) // 10)][:10]]
    kinds = {
        "single value": ({"PatientID": patient}, lambda s: s.patient == patient),
        "universal": ({}, lambda s: True),
        "wildcard": ({"PatientName": "M*"}, lambda s: s.name.startswith("M")),
        "UID list": ({"StudyInstanceUID": listed}, lambda s: s.uid in listed),
        "date range": ({"StudyDate": "20200101-20200630"}, lambda s: s.day <= "20200630"),
    }
    return {
        kind: (keys, [study.uid for study in studies if matches(study)])
        for kind, (keys, matches) in kinds.items()
    }


class Site:
    def __init__(self, folder, backend, engine, bucket):
        self._backend, self._bucket, self._slices = backend, bucket, Slices()
        storage = {"backend": backend}
        if bucket:
            os.environ["BENCH_S3"] = bucket.credentials
            where = {"endpoint": bucket.endpoint, "bucket": bucket.bucket}
            storage["s3"] = where | {"credentials_env": "BENCH_S3"}
        site = {"storage": storage, "indexer": {"engine": engine}}
        self._archive, self._services = own_site(folder, site), folder / "home/bench/local/a"
        self._empty = self._disk()

    def store(self, images):
        """Images a second, until a search finds the last."""
        start = time.perf_counter()
        self._archive.stow(bodies(self._slices, images))
        self._archive.await_found(images[-1])
        return len(images) / (time.perf_counter() - start)

    def settle(self):
        """So that HDF5 is measured as study files, and packing does not slow the searches."""
        wait_until(lambda: not any(self._services.rglob("*.loose")), "studies stay unpacked")

    def find(self, count, watch, runs):
        dimse, client = self._archive.dimse, AE()
        client.add_requested_context(FIND)
        link = client.associate(dimse["host"], dimse["port"], ae_title=dimse["ae_title"])
        require(link.is_established, "the site refuses the association")
        link.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            for kind, (keys, expected) in questions(count).items():
                query = Dataset()
                query.update({"QueryRetrieveLevel": "STUDY"} | dict.fromkeys(SHOWN, "") | keys)
                for _ in range(runs):
                    with watch.timing(kind):
                        *matches, (final, _) = link.send_c_find(query, FIND)
                    found = sorted(match.StudyInstanceUID for _, match in matches)
                    wrong = f"{kind} gives {len(found)} matches for {len(expected)}, and {final}"
                    require(final.get("Status") == 0 and found == expected, wrong)
        finally:
            link.release()

    def retrieve(self, watch, runs):
        for _ in range(runs):
            with watch.timing("retrieve"):
                content = self._archive.objects(f"/studies/{study_of(0).uid}")
            whole = all(self._slices[image] in content for image in range(FIRST_STUDY))
            require(whole, "the study does not come back as it was sent")

    def _disk(self):
        objects, index = (allocated(self._services / name) for name in ("storage", "indexer"))
        database = allocated(self._services / "postgresql")
        if self._backend == "postgresql":
            return objects + database, index
        return objects + (self._bucket.size() if self._bucket else 0), index + database

    def growth(self):
        return [now - empty for now, empty in zip(self._disk(), self._empty, strict=True)]


def allocated(service):
    """Without what does not grow with the archive, or is the same for every option."""
    total = 0
    for path in (service / "home" / "data").rglob("*"):
        if "pg_wal" not in path.parts and not path.name.startswith(("catalogue", "audit")):
            with contextlib.suppress(FileNotFoundError):
                total += path.stat().st_blocks * 512
    return total


def measure(backend, engine, sizes, runs):
    with contextlib.ExitStack() as stack:
        bucket = None
        if backend == "s3":
            from buckets import s3_server

            bucket = stack.enter_context(s3_server())
        site = Site(stack.enter_context(scratch()), backend, engine, bucket)
        for stored, size in zip([0, *sizes], sizes, strict=False):
            row, watch = {"store, images/s": site.store(range(stored, size))}, Stopwatch()
            site.settle()
            site.find(size, watch, runs)
            site.retrieve(watch, runs)
            row |= {f"{n}, ms": 1000 * statistics.median(s) for n, s in watch.seconds.items()}
            objects, index = site.growth()
            yield size, row | {"objects, MB": objects / 1e6, "index, MB": index / 1e6}


def report(size, rows):
    matches = ", ".join(f"{kind} {len(found)}" for kind, (_, found) in questions(size).items())
    print(f"\n{size:,} images, {os.cpu_count()} cores. Matching studies: {matches}.\n")
    columns, base = list(next(iter(rows.values()))), rows.get("default", {})
    print("| option |", " | ".join(columns), "|\n|---|" + "--:|" * len(columns))
    for option, row in rows.items():
        ratios = {c: f" ({row[c] / base[c]:.2f}×)" for c in base if base[c] and row is not base}
        print(f"| {option} |", " | ".join(f"{row[c]:.1f}{ratios.get(c, '')}" for c in columns), "|")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10_000], help="in images")
    parser.add_argument("--options", nargs="+", choices=OPTIONS, default=list(OPTIONS))
    parser.add_argument("--runs", type=int, default=5, help="of each search and retrieval")
    given = parser.parse_args()
    if min(given.sizes) < FIRST_STUDY or given.runs < 1:
        parser.error(f"it takes at least {FIRST_STUDY} images and one run")
    _config.LOG_RESPONSE_IDENTIFIERS, _config.LOG_HANDLER_LEVEL = False, "none"
    tables, failed = {size: {} for size in sorted(given.sizes)}, []
    for option in given.options:
        try:
            for size, row in measure(*OPTIONS[option], list(tables), given.runs):
                tables[size][option] = row
                print(f"measured {option} at {size:,}: {row}", file=sys.stderr)
        except Exception as error:  # One option's failure must not cost the others' figures.
            failed.append(f"cannot measure {option}: {error!r}")
    for size, rows in tables.items():
        if rows:
            report(size, rows)
    sys.exit("\n".join(failed) or None)


if __name__ == "__main__":
    main()
