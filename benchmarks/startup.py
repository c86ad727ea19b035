"""Three sites from nothing to checked, beside NVIDIA FLARE; and commands that only look."""

import argparse
import json

import flare
from timing import Stopwatch, scratch, tesela

FIRST = "up: three sites, from nothing to checked"
FLARE = f"NVIDIA FLARE {flare.VERSION}: poc prepare -n 3, poc start"


def three_sites(watch):
    with scratch() as folder:
        inventory = folder / "federation.yaml"
        inventory.write_text("vo: bench\nsites: [a, b, c]\n")
        with watch.timing(FIRST):
            assert b"is up, and passed" in tesela("up", inventory)
        with watch.timing("up with nothing to do"):
            assert b"there was nothing to do" in tesela("up", inventory)
        with watch.timing("status"):
            assert b"bench is healthy" in tesela("status")
        with watch.timing("check"):
            assert json.loads(tesela("check", "--json"))["ok"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--without-flare", action="store_true")
    asked, watch = parser.parse_args(), Stopwatch()
    commands = None if asked.without_flare else flare.installed()
    for run in range(1, asked.runs + 1):
        three_sites(watch)
        if commands:
            flare.start_three_clients(commands, watch.timing(FLARE))
        latest = ", ".join(f"{seconds[-1]:.2f}" for seconds in watch.seconds.values())
        print(f"run {run} of {asked.runs}: {latest} s", flush=True)
    watch.report(base=FIRST)


if __name__ == "__main__":
    main()
