"""The five queries of the TRENCADIS paper, through the broker, on each engine and at two sizes.

Sending this many files would take hours, so each index is filled directly while the VO is down.
"""

import argparse
import gc
import json
import os
import random
import sqlite3
import statistics
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from datetime import date, timedelta
from itertools import islice, product
from typing import NamedTuple

import requests

from tesela_services.contract.indexing import Change
from tesela_services.contract.reports.codes import Code
from tesela_services.contract.reports.content import Content, Item
from tesela_services.contract.reports.facts import report_of
from tesela_services.contract.stores import Store
from tesela_services.indexer.engine import open_engine
from tesela_services.runtime.records import FolderRecords
from tesela_services.runtime.store_context import StoreContext
from tesela_services.runtime.vault import Vault
from tesela_services.storage.catalogue import Catalogue
from timing import scratch, tesela

ENGINES = ("sqlite", "graph")
VO, TEMPLATE, PATIENT, SINCE = "bench", "breast", "461", "2013-01-02"
BATCH, POOL, PAGE = 4000, 500, 1000
DAYS = [(date(2012, 7, 1) + timedelta(days)).isoformat() for days in range(3 * 365)]
RIGHT, LEFT = Code("RADLEX", "RID29896", "Right breast"), Code("RADLEX", "RID29897", "Left breast")
MASS, CYST, LESION, TYPE, RETROAREOLAR = (
    Code("99BENCH", name, name.title())
    for name in ("mass", "cyst", "lesion", "type", "retroareolar")
)
FINDING = [{"concept": TYPE.key, "eq": MASS.key}, {"concept": RETROAREOLAR.key, "eq": 1}]
QUERIES = {
    "1. count all examinations": {"limit": 0},
    "2. one patient's reports": {"patient": PATIENT},
    "3. those after a date": {"patient": PATIENT, "from": SINCE},
    "4. those with a retroareolar mass on the right": {
        "patient": PATIENT,
        "from": SINCE,
        "where": [{"concept": RIGHT.key, "has": [{"concept": LESION.key, "has": FINDING}]}],
    },
    "5. the patient's examinations by date": {"patient": PATIENT, "count_by": "date", "limit": 0},
}


class Size(NamedTuple):
    reports: int
    patients: int

    def __str__(self):
        return f"{self.reports:,}"


def size(text):
    found = Size(*map(int, text.split("/")))
    if not found.reports >= found.patients > int(PATIENT):
        raise argparse.ArgumentTypeError(f"give over {PATIENT} patients, and a report for each")
    return found


def examination(chance):
    """A report of about 130 values, and whether it has what the fourth query asks for."""

    def flag(name):
        return Item("NUM", Code("99BENCH", name, name), str(int(chance.random() < 0.2)))

    root, wanted = Item("CONTAINER", Code("99BENCH", "exam", "Breast examination")), False
    for side in (RIGHT, LEFT):
        breast = Item("CONTAINER", side, children=[flag(f"finding{n}") for n in range(14)])
        for number in range(chance.randint(1, 3)):
            kind, central = chance.choice([MASS, CYST]), chance.random() < 0.4
            wanted |= (side, kind, central) == (RIGHT, MASS, True)
            values = [
                Item("TEXT", Code("SCT", "118522005", "Identifier"), f"LESION_{number}"),
                Item("CODE", TYPE, code=kind),
                Item("NUM", RETROAREOLAR, str(int(central))),
                Item("NUM", Code("99BENCH", "size", "Size"), str(chance.randint(2, 60))),
                *(flag(f"feature{n}") for n in range(20)),
            ]
            breast.children.append(Item("CONTAINER", LESION, children=values))
        root.children.append(breast)
    return report_of(Content(root, template=TEMPLATE)), wanted


def generated(size):
    """Each report's number, patient, date, and its `examination`."""
    chance = random.Random(1)
    pool = [examination(chance) for _ in range(POOL)]
    for number in range(1, size.reports + 1):
        yield number, str(number % size.patients), chance.choice(DAYS), *chance.choice(pool)


def changes(size, after):
    for number, patient, day, report, _ in generated(size):
        study = f"2.25.{number}"
        attributes = {
            "PatientID": patient,
            "StudyDate": day.replace("-", ""),
            "Modality": "SR",
            "StudyInstanceUID": study,
            "SeriesInstanceUID": f"{study}.1",
            "SOPInstanceUID": f"{study}.1.1",
        }
        yield Change.model_construct(
            position=after + number,
            instance=attributes["SOPInstanceUID"],
            attributes=attributes,
            values=[],
            report=report.model_copy(update={"id": str(number), "patient": patient, "date": day}),
        )


def load(name, site, size):
    """Returns the seconds that it took, those of CPU, and the bytes of the index."""
    [path] = (site / "storage").rglob("catalogue.sqlite")
    [folder] = (site / "indexer").rglob(f"index/{name}")
    journal = Catalogue(Vault(path.parent), FolderRecords(path.parents[1])).journal()
    gc.disable()  # It would walk the millions of objects of a batch again and again.
    start, cpu = time.perf_counter(), time.process_time()
    with closing(open_engine(StoreContext(folder, Store(kind=name), VO))) as engine:
        engine.reset(journal.id)
        rest = changes(size, journal.end)
        while batch := list(islice(rest, BATCH)):
            engine.apply(batch)
            gc.collect()
    taken = time.perf_counter() - start, time.process_time() - cpu
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("INSERT INTO journal VALUES (?, '2.25.0', NULL)", [journal.end + size.reports])
    return *taken, sum(file.stat().st_size for file in folder.iterdir())


def expected(size, query):
    found = [
        (day, str(number))
        for number, patient, day, _, wanted in generated(size)
        if query.get("patient", patient) == patient
        and day >= query.get("from", "")
        and (wanted or "where" not in query)
    ]
    counts = Counter(day for day, _ in found if "count_by" in query)
    return len(found), sorted(found) if query.get("limit", PAGE) else [], dict(counts)


def medians(sites, runs):
    """The sites are asked in turns, since a machine's speed varies."""
    status = json.loads(tesela("status", "--json"))
    url = status["centre"]["dicomweb"].removesuffix("/dicom-web") + "/v1/reports/query"
    with requests.Session() as session:
        session.trust_env, session.verify = False, status["ca_file"]
        session.headers["Authorization"] = f"Bearer {tesela('token').decode().strip()}"
        for title, query in QUERIES.items():
            right = {size: expected(size, query) for size in {one for _, one in sites.values()}}
            seconds = {site: [] for site in sites}
            for site in [*sites] * (1 + runs):
                start = time.perf_counter()
                response = session.post(url, json={"template": TEMPLATE, "sites": [site], **query})
                seconds[site].append(time.perf_counter() - start)
                assert response.ok, response.text
                answer = response.json()
                assert not answer["missing_sites"], answer["reasons"]
                rows = sorted((row["date"], row["id"]) for row in answer["reports"])
                assert (answer["count"], rows, answer["counts"]) == right[sites[site][1]], site
            for site, taken in seconds.items():
                yield (site, title), 1000 * statistics.median(taken[1:])


def measure(sites, runs):
    with scratch() as folder:
        inventory = folder / "federation.yaml"
        engines = {site: {"indexer": {"engine": name}} for site, (name, _) in sites.items()}
        inventory.write_text(json.dumps({"vo": VO, "sites": engines}))
        tesela("up", inventory, "--yes")
        tesela("down")
        with ProcessPoolExecutor(2) as pool:
            places = folder / "home" / VO / "local"
            loads = {
                s: pool.submit(load, e, places / s, n) for s, (e, n) in reversed(sites.items())
            }
            for site, loading in loads.items():
                seconds, cpu, stored = loading.result()
                took = f"{seconds:.0f} s ({cpu:.0f} s of CPU)"
                print(f"{site:12} loaded in {took}, {stored / 1e6:,.0f} MB", flush=True)
        tesela("up", inventory, "--yes")
        return dict(medians(sites, runs))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=size, default="9000/1000", metavar="REPORTS/PATIENTS")
    parser.add_argument("--large", type=size, default="500000/10000", metavar="REPORTS/PATIENTS")
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--runs", type=int, default=21)
    args = parser.parse_args()
    values = statistics.mean(len(report.facts) for *_, report, _ in generated(args.small))
    print(f"{os.cpu_count()} cores; {values:.0f} values a report; medians of {args.runs} runs")
    sizes = {"small": args.small, "large": args.large}
    found = measure({f"{e}-{n}": (e, sizes[n]) for n in sizes for e in args.engines}, args.runs)
    print(f"{'':55} {args.small!s:>11} {args.large!s:>11}  ratio")
    for name, title in product(args.engines, QUERIES):
        less, more = (found[f"{name}-{one}", title] for one in sizes)
        print(f"{name:7} {title:47} {less:8.1f} ms {more:8.1f} ms  {more / less:5.2f}")


if __name__ == "__main__":
    main()
