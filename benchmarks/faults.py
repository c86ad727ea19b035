"""Seeded faults, up to three at once, under ingest, deletes, erasures, key rotation and migration.

It needs root, and runs in namespaces of its own, where each site has a disk in an image file.
The exit status says whether anything was lost, came back, or was left out of an answer in silence.
"""

import argparse
import contextlib
import itertools
import json
import os
import random
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from chores import Chores
from tesela.targets.local import units
from tesela_services.contract.config import FAULT, Fault
from timing import TESELA, require, tesela, wait_until
from traffic import Traffic

sys.path.append(str(Path(__file__).parents[1] / "tests/support"))
from disks import Disks, filled

SITES = ("north", "south", "east")
HANG_SECONDS, FAULT_SECONDS = 4, 0.7
INVENTORY = {
    "vo": "faults",
    "healing": {"hang_seconds": HANG_SECONDS},
    "sites": {site: {} for site in SITES},
}
MIX = {"killed": 26, "frozen": 2, "cut_site": 4, "lost_centre": 3, "full_disk": 4, "power_cut": 1}
INSIDE = "TESELA_BENCH_NAMESPACE"


class Saboteur:
    """Each fault takes a source of chance, and returns when it has ended."""

    def __init__(self, root, disks, chores):
        self._root, self._disks, self._chores = root, disks, chores

    def _running(self, place="*"):
        records = self._root.glob(f"{place}/*/{units.PROCESS}")
        found = map(units.Process.load_if_whole, sorted(records))
        return [one for one in found if one and one.alive]

    def _signal(self, chance, number):
        with contextlib.suppress(ProcessLookupError, IndexError):  # The power was cut first.
            os.kill((process := chance.choice(self._running())).pid, number)
            wait_until(lambda: not process.alive, "a service has not ended")

    def killed(self, chance):
        self._signal(chance, signal.SIGKILL)

    def frozen(self, chance):
        """Its watchdog ends it."""
        self._signal(chance, signal.SIGSTOP)

    def lost_centre(self, chance):
        for process in self._running("centre"):
            with contextlib.suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGKILL)

    def cut_site(self, chance):
        """As `tesela fault cut` does it, which would wait for the admin's command to end."""
        homes = list(self._root.glob(f"{chance.choice(SITES)}/*/{units.HOME}"))
        for home in homes:
            with contextlib.suppress(OSError):
                Fault(cut=True).save(home / FAULT)
        time.sleep(FAULT_SECONDS)

    def full_disk(self, chance):
        with contextlib.suppress(OSError), filled(self._root / chance.choice(SITES)) as fill:
            for _ in range(10):
                fill()
                time.sleep(FAULT_SECONDS / 10)

    def power_cut(self, chance):
        """Of the whole machine: every service, the supervisor, and the admin's command."""
        self._chores.starting.acquire()
        end_all()

    def mend(self, faults):
        """What ends only after the other faults of its round."""
        if "power_cut" in faults:
            try:
                self._disks.lose_power()
            finally:
                self._chores.starting.release()
        for file in self._root.glob(f"*/*/{units.HOME}/{FAULT}"):
            file.unlink()
        if "power_cut" in faults:
            subprocess.run([TESELA, "resume"], capture_output=True)


def end_all():
    while others := list(filter(_is_another, map(int, filter(str.isdigit, os.listdir("/proc"))))):
        for pid in others:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


def _is_another(pid):
    """In this namespace there are only its first process, this one, and those that it started."""
    with contextlib.suppress(psutil.NoSuchProcess):
        is_dead = (
            process := psutil.Process(pid)
        ).status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
        return pid not in (1, os.getpid()) and not is_dead


def rounds(count, chance):
    """Each kind comes once in the first few, so that a short run has them all."""
    mix = list(Counter(MIX).elements())
    decks = (chance.sample(mix, len(mix)) for _ in itertools.count())
    kinds = itertools.islice(itertools.chain(MIX, itertools.chain.from_iterable(decks)), count)
    while some := list(itertools.islice(kinds, chance.choices((1, 2, 3), (1, 2, 7))[0])):
        yield some


def inflict(saboteur, traffic, faults, chance):
    def one(kind, seed):
        time.sleep((own := random.Random(seed)).uniform(0.02, 0.2))
        getattr(saboteur, kind)(own)

    traffic.hurry(0.2)
    with ThreadPoolExecutor(len(faults)) as pool:
        # One power cut is enough for a round.
        kinds = [k for n, k in enumerate(faults) if k != "power_cut" or k not in faults[:n]]
        list(pool.map(one, kinds, [chance.random() for _ in kinds]))
    saboteur.mend(faults)


def traces(root, erased):
    """The erased patients whose ID is in a file of their site."""
    left = set()
    for site in SITES:
        for file in filter(Path.is_file, (root / site).rglob("*")):
            content = file.read_bytes()
            left |= {
                patient for its, patient in erased if its == site and patient.encode() in content
            }
    return left


def campaign(folder, disks, options):
    root, chance = folder / "machine/home/faults/local", random.Random(options.seed)
    (file := folder / "vo.yaml").write_text(json.dumps(INVENTORY))
    tesela("up", file)
    tesela("down")
    for site in SITES:
        disks.add(root / site, 128 + options.faults // 2)
    tesela("up", file)
    token = tesela("token", "--role", "admin").decode().strip()
    status = json.loads(tesela("status", "--json"))
    status["ca_file"] = shutil.copy(status["ca_file"], folder)  # Its disk is away at times.
    traffic, whole, inflicted = Traffic(status, token), defaultdict(list), Counter()
    with traffic, Chores(file, traffic, options.seed) as chores:
        saboteur = Saboteur(root, disks, chores)
        traffic.await_whole_answer()
        for faults in rounds(options.faults, chance):
            began = time.monotonic()
            inflict(saboteur, traffic, faults, chance)
            traffic.await_whole_answer()
            worst = next((one for one in ("power_cut", "frozen") if one in faults), "")
            whole[worst or f"{len(faults)} at once"].append(time.monotonic() - began)
            inflicted.update(faults)
            if options.verbose:
                print(inflicted.total(), *faults, f"{time.monotonic() - began:.1f} s", flush=True)
    tesela("check")
    tesela("scrub")
    lost, back, left = traffic.losses(), traffic.comebacks(), traces(root, chores.erased)
    admitted = [one for one in chores.erased if not traffic.is_refused(*one)]
    stored = sum(map(len, traffic.acknowledged.values()))
    print(f"{inflicted.total()} faults, seed {options.seed}: {dict(inflicted)}")
    print(f"{stored} objects acknowledged, {traffic.refused} not; lost or changed: {len(lost)}")
    print(f"{traffic.deleted} deleted, {len(traffic.gone)} gone in all; came back: {len(back)}")
    print(f"chores done: {dict(chores.done)}; commands broken off: {dict(chores.failures)}")
    print(f"erased patients with a trace: {len(left)}; admitted again: {len(admitted)}")
    gaps = len(traffic.omissions)
    print(f"{traffic.answers} answers, {traffic.partial} partial; silent gaps: {gaps}")
    print("From a round's start until every site stores and is found:")
    for name, runs in sorted(whole.items()):
        median = statistics.median(runs)
        print(f"  {name:12} {len(runs):4} times   median {median:5.2f} s   most {max(runs):5.2f} s")
    require(traffic.partial and traffic.refused and traffic.deleted, "the faults were not felt")
    return bool(lost or back or left or admitted or gaps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=250)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="print each round")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        (machine := (folder := Path(name)) / "machine").mkdir()
        os.environ |= {"TESELA_HOME": f"{machine}/home", "XDG_CACHE_HOME": f"{machine}/cache"}
        (disks := Disks(folder)).add(machine, 256)
        try:
            return campaign(folder, disks, options)
        except BaseException:
            subprocess.run([TESELA, "status"])
            subprocess.run([TESELA, "scrub"])
            for place in ("centre", *SITES):
                subprocess.run([TESELA, "logs", place])
            raise
        finally:
            end_all()
            disks.unmount()


if __name__ == "__main__":
    if INSIDE not in os.environ or os.getppid() != 1:
        # The shell is the namespace's first process, which reaps the others.
        apart = ["unshare", "--mount", "--pid", "--kill-child", "--mount-proc"]
        command = [*apart, "sh", "-c", '"$@"; exit $?', "sh", sys.executable, *sys.argv]
        os.execvpe(command[0], command, os.environ | {INSIDE: "1"})
    sys.exit(main())
