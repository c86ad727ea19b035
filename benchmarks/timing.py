"""What the benchmarks share: a throwaway TESELA_HOME, a stopwatch and a table of medians."""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

TESELA = str(Path(sys.executable).with_name("tesela"))


def require(condition, failure):
    if not condition:
        raise RuntimeError(failure)


def wait_until(condition, failure):
    deadline = time.monotonic() + 600
    while not condition():
        require(time.monotonic() < deadline, failure)
        time.sleep(0.05)


def tesela(*args):
    done = subprocess.run([TESELA, *map(str, args)], stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(f"{done.stdout.decode()}`tesela {args[0]}` ended with {done.returncode}")
    return done.stdout


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TESELA_HOME"] = f"{folder}/home"
        try:
            yield Path(folder)
        finally:
            tesela("destroy", "--yes")


class Stopwatch:
    def __init__(self):
        self.seconds = defaultdict(list)

    @contextlib.contextmanager
    def timing(self, name):
        start = time.perf_counter()
        yield
        self.seconds[name].append(time.perf_counter() - start)

    def report(self, base):
        print(f"{os.cpu_count()} cores; ratios are to: {base}")
        for name, runs in self.seconds.items():
            median = statistics.median(runs)
            ratio = median / statistics.median(self.seconds[base])
            print(f"{name:52} {median:6.2f} s  {ratio:5.2f}  ({min(runs):.2f} to {max(runs):.2f})")
