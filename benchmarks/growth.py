"""One site as it grows: how fast it stores, and how long searches with as many answers take."""

import argparse
import json
import os
import statistics
import time

from dicomweb import bodies, own_site
from slices import Slices, frame_of, study_of
from timing import require, scratch

PAGE = 25
ROUND = 400  # images


def searches(image):
    """Each with the number of its matches, whatever the size."""
    study = study_of(image)
    return {
        "one patient": (f"/studies?PatientID={study.patient}", 2),
        "one name's start": (f"/studies?PatientName={study.name}*", 2),
        "a tag of one series": (f"/instances?FrameOfReferenceUID={frame_of(image)}", 20),
        "a page of a common name": (f"/studies?PatientName=Molina*&limit={PAGE}", PAGE),
        "a page of a year": (f"/studies?StudyDate=20210101-20211231&limit={PAGE}", PAGE),
        "a page of all studies": (f"/studies?limit={PAGE}", PAGE),
    }


def median_ms(work, runs):
    seconds = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return 1000 * statistics.median(seconds)


def measure(site, held, size, runs):
    """The last images on the way to `size` are the timed ones."""
    slices, first = Slices(), size - runs * ROUND
    site.stow(bodies(slices, range(held, first)))
    site.await_found(first - 1)
    ranges = (range(at, at + ROUND) for at in range(first, size, ROUND))
    rounds = iter([(list(bodies(slices, images)), images[-1]) for images in ranges])

    def store():
        prepared, last = next(rounds)
        site.stow(prepared)
        site.await_found(last)

    yield f"storing {ROUND} images", median_ms(store, runs)
    for title, (path, count) in searches(size // 2).items():
        require(len(json.loads(site.json(path))) == count, f"wrong matches for {title}")
        yield f"search: {title}", median_ms(lambda path=path: site.json(path), 5 * runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=int, default=10_000, help="images")
    parser.add_argument("--large", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=5)
    given = parser.parse_args()
    if given.runs * ROUND >= min(given.small, given.large - given.small):
        parser.error(f"each size must add over {given.runs * ROUND:,} images")
    with scratch() as folder:
        site = own_site(folder)
        small = dict(measure(site, 0, given.small, given.runs))
        large = dict(measure(site, given.small, given.large, given.runs))
    print(f"{os.cpu_count()} cores\n\n| ms | at {given.small:,} | at {given.large:,} | ratio |")
    print("|---|--:|--:|--:|")
    for title, less in small.items():
        print(f"| {title} | {less:,.1f} | {large[title]:,.1f} | {large[title] / less:.2f} |")


if __name__ == "__main__":
    main()
