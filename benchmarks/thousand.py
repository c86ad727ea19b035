"""A real centre with a thousand joined sites, beside one with a hundred.

The sites are the stand-ins of stand_ins.py, on the same cores; the one that joins last is real.
The exit status says whether every answer was right.
"""

import argparse
import contextlib
import json
import multiprocessing
import os
import statistics
import subprocess
import time
from collections import Counter

import psutil
import requests

import stand_ins
from stand_ins import name_of
from tesela.federation.federation import with_client
from tesela.state.home import Home
from tesela.targets.local import units
from tesela_services.contract.messages import (
    MAX_KEY_HOLDERS,
    InvitationRequest,
    TokenRequest,
    TokenSelector,
)
from timing import TESELA, Stopwatch, require, scratch, tesela, wait_until

IN_A_PROCESS = 250
SLOW_SHARE = 20  # one site in so many


@contextlib.contextmanager
def crowds(count, *common):
    """Yields a function that gives each process an order, and returns their results."""
    spawning = multiprocessing.get_context("spawn")
    pipes = [spawning.Pipe() for _ in range(count)]
    processes = [spawning.Process(target=stand_ins.serve, args=(end, *common)) for _, end in pipes]

    def order(name, *arguments, each=None):
        for number, (pipe, _) in enumerate(pipes):
            pipe.send((name, *([each[number]] if each else arguments)))
        return [pipe.recv() for pipe, _ in pipes]

    try:
        for process, (_, end) in zip(processes, pipes, strict=True):
            process.start()
            end.close()
        yield order
    finally:
        for process in filter(lambda one: one.pid, processes):
            process.kill()


async def invite(client, count):
    orders = {n: InvitationRequest(site=name_of(n), seconds=3600) for n in range(count)}
    return {number: (await client.registry.invite(one)).secret for number, one in orders.items()}


async def revoke_a_token(client):
    token = await client.registry.token(TokenRequest(role="reader", user="gone", seconds=3600))
    await client.registry.revoke(TokenSelector(id=token.id))


def latest_trust():
    return with_client(Home.of(None), lambda client: client.registry.trust()).version


class Trial:
    def __init__(self, count, folder, status, order):
        self._count, self._folder, self._order, self.watch = count, folder, order, Stopwatch()
        self._url, self._session = f"{status['centre']['dicomweb']}/studies", requests.Session()
        self._session.trust_env, self._session.verify = False, status["ca_file"]
        self._session.headers["Authorization"] = f"Bearer {tesela('token').decode().strip()}"
        self._all = set(map(name_of, range(count)))

    def found(self):
        """The sites that answer a search, and those that it names as missing."""
        with contextlib.suppress(requests.ConnectionError):
            answer = self._session.get(self._url, params={"limit": 10_000})
            answer.raise_for_status()
            missing = answer.headers.get("Warning", "").partition("missing sites: ")[2].rstrip('"')
            return {one["00100020"]["Value"][0] for one in answer.json()}, missing
        return set(), ""

    def await_links(self):
        wait_until(lambda: sum(self._order("linked")) == self._count, "not all are linked")

    def await_all(self):
        self.await_links()
        wait_until(lambda: self.found()[0] == self._all, "not all are found")

    def await_trust(self):
        wanted = {latest_trust(): len(stand_ins.SERVICES) * self._count}
        wait_until(lambda: sum(self._order("trusts"), Counter()) == wanted, "not all were told")

    def search(self):
        for _ in range(5):
            with self.watch.timing("a search"):
                require(self.found() == (self._all, ""), "a search misses sites")
        slow = set(map(name_of, range(0, self._count, SLOW_SHARE)))
        self._order("slow", slow)
        with self.watch.timing(f"a search, with one site in {SLOW_SHARE} slow"):
            found, missing = self.found()
        require(found == self._all - slow and missing, "slow sites have cost the others")
        self._order("slow", ())

    def status(self):
        with self.watch.timing("status"):
            status = json.loads(tesela("status", "--json"))
        require(status["healthy"] and not status["pending_steps"], "the VO is not healthy")
        return status

    def join_and_revoke(self):
        env = os.environ | {"TESELA_HOME": str(self._folder / "hospital")}
        with self.watch.timing("site invite"):
            invitation = tesela("site", "invite", "real").decode().strip()
        try:
            with self.watch.timing("join, until every service knows"):
                done = subprocess.run([TESELA, "join", invitation], env=env, capture_output=True)
                require(not done.returncode, done.stderr.decode())
                self.await_trust()
            before = latest_trust()
            with self.watch.timing("site remove, until every service knows"):
                tesela("site", "remove", "real", "--yes")
                self.await_trust()
            require(latest_trust() != before, "nothing was revoked")
        finally:
            subprocess.run([TESELA, "destroy", "--yes"], env=env, capture_output=True)

    def restart(self, status):
        """The supervisor starts each again. Returns the processor time that they take to settle."""
        began = time.perf_counter()
        for service in status["centre"]["services"]:
            psutil.Process(service["pid"]).kill()
        wait_until(lambda: sum(self._order("linked")) < self._count, "no link has noticed")
        for what, wait in {
            "every link is back": self.await_links,
            "a search finds all": self.await_all,
            "every service knows of a revocation": self.revoke,
        }.items():
            wait()
            self.watch.seconds[f"centre killed, until {what}"] = [time.perf_counter() - began]
        records = (Home.of(None).folder / "local/centre").glob(f"*/{units.PROCESS}")
        processes = (psutil.Process(units.Process.load(one).pid) for one in records)
        return sum(sum(one.cpu_times()[:2]) for one in processes)

    def revoke(self):
        with_client(Home.of(None), revoke_a_token)
        self.await_trust()


def measure(count):
    """Seconds, or megabytes, by name. Stand-ins come in fives, who share their keys."""
    with scratch() as folder:
        sites = {name_of(number): {"target": "joined"} for number in range(count)}
        inventory = {"vo": "bench", "centre": {"relay": {"address": stand_ins.HOST}}}
        (file := folder / "federation.yaml").write_text(json.dumps(inventory | {"sites": sites}))
        tesela("up", file, "--yes")
        status = json.loads(tesela("status", "--json"))
        with open(status["ca_file"]) as ca:
            common = "bench", ca.read(), status["centre"]["relay"]["port"], folder
        secrets = list(with_client(Home.of(None), invite, count).items())
        shares = [dict(secrets[at : at + IN_A_PROCESS]) for at in range(0, count, IN_A_PROCESS)]
        with crowds(len(shares), *common) as order:
            order("enrol", each=shares)
            order("start", latest_trust())
            trial = Trial(count, folder, status, order)
            trial.await_all()
            trial.revoke()
            trial.search()
            trial.status()
            trial.join_and_revoke()
            trial.await_all()
            pids = {one["name"]: one["pid"] for one in status["centre"]["services"]}
            more = {
                f"memory of the {name}, MB": psutil.Process(pids[name]).memory_info().rss / 1e6
                for name in ("relay", "registry", "broker")
            }
            more["processor seconds of the centre, until then"] = trial.restart(status)
    return {name: statistics.median(runs) for name, runs in trial.watch.seconds.items()} | more


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=1000)
    parser.add_argument("--few", type=int, default=100)
    given = parser.parse_args()
    few, many = (measure(sites - MAX_KEY_HOLDERS) for sites in (given.few, given.sites))
    print(f"| seconds | {given.few - 5} stand-ins | {given.sites - 5} | ratio |\n|---|--:|--:|--:|")
    for name, less in few.items():
        print(f"| {name} | {less:.2f} | {many[name]:.2f} | {many[name] / less:.1f} |")


if __name__ == "__main__":
    main()
