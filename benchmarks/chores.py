"""An admin who never stops: erasing patients, rotating keys, and migrating sites."""

import itertools
import json
import random
import subprocess
import threading
from collections import Counter

from timing import TESELA, require

STORES = [("filesystem", "sqlite"), ("hdf5", "tantivy")]


class Chores:
    """A command that a fault has broken off is run again, until it succeeds."""

    def __init__(self, file, traffic, seed):
        self._file, self._traffic, self._random = file, traffic, random.Random(seed)
        self._inventory = json.loads(file.read_text())
        self._moves, self._chosen = Counter(), set()
        self.erased, self.done, self.failures = [], Counter(), Counter()
        self.starting = threading.Lock()  # held while there is no power
        self._ended, self._thread = threading.Event(), threading.Thread(target=self._work)
        self._stuck = ""

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._thread.join()
        require(not self._stuck, self._stuck)

    def _run(self, *command):
        tries_in_peace = 3
        while tries_in_peace and not self._stuck:
            tries_in_peace -= self._ended.is_set()
            with self.starting:
                process = subprocess.Popen(
                    [TESELA, *command], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
                )
            said = process.communicate()[0]
            if not process.returncode:
                return
            self.failures[command[0]] += 1
            if "Traceback" in said:
                break
        self._stuck = self._stuck or f"`tesela {command[0]}` fails: {said}"

    def _work(self):
        for chore in itertools.cycle((self.erasure, self.rotation, self.erasure, self.migration)):
            if self._stuck or (self._ended.is_set() and len(self.done) == 3):
                return
            self.done += {chore.__name__: chore(self._random.choice([*self._inventory["sites"]]))}
            self._ended.wait(1)

    def erasure(self, site):
        """Of a patient of whom no more is sent."""
        if not (earlier := sorted({*[*self._traffic.patients[site]][:-2]} - self._chosen)):
            return 0
        self._chosen.add(patient := self._random.choice(earlier))
        self._traffic.doomed.update(uids := self._traffic.patients[site][patient])
        self._run("erase", "--site", site, "--patient-id", patient, "--yes")
        self._traffic.note_gone(site, uids)
        self.erased.append((site, patient))
        return 1

    def rotation(self, site):
        self._run("keys", "rotate", site)
        return 1

    def migration(self, site):
        self._moves[site] += 1
        backend, engine = STORES[self._moves[site] % len(STORES)]
        stores = {"storage": {"backend": backend}, "indexer": {"engine": engine}}
        self._inventory["sites"][site] = stores
        self._file.write_text(json.dumps(self._inventory))
        self._run("up", self._file, "--yes")
        self._run("prune", site, "--yes")
        return 1
