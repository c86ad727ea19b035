"""A PostgreSQL server of a test's own."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from glob import glob
from pathlib import Path
from urllib.parse import quote

import psutil

from harness import eventually, lacking
from port_blocks import free_port


class Database:
    def __init__(self, data):
        found = max(glob("/usr/lib/postgresql/*/bin"), default=None)
        self._programs, self.data = found or lacking("install postgresql"), data
        self._user = {} if os.getuid() else {"user": "nobody", "cwd": "/"}
        self.port, self._server = str(free_port()), None
        self.url = f"postgresql://me@127.0.0.1:{self.port}/postgres"
        if self._user:
            shutil.chown(data, "nobody")
        making = [
            f"{self._programs}/initdb",
            "-N",
            "-Atrust",
            "-Ume",
            "-EUTF8",
            "--no-locale",
            data,
        ]
        subprocess.run(making, check=True, capture_output=True, **self._user)

    def start(self):
        where = ["-D", self.data, "-p", self.port, "-h127.0.0.1", "-k", self.data]
        where.append("-ctesela.failover_seconds=0")  # so that an outage is refused at once
        self._server = subprocess.Popen(
            [f"{self._programs}/postgres", *where], stderr=subprocess.DEVNULL, **self._user
        )
        eventually(lambda: self._psql("SELECT 1").returncode == 0)

    def stop(self):
        """With no checkpoint, as in a crash."""
        self._server.send_signal(signal.SIGQUIT)
        self._server.wait()

    @contextlib.contextmanager
    def frozen(self):
        with frozen(self._server.pid):
            yield

    def url_with(self, password):
        """Of a user who is no superuser, and whom it asks for that password."""
        self.run("DO $$ BEGIN CREATE USER site; EXCEPTION WHEN duplicate_object THEN END $$")
        self.run(f"ALTER USER site PASSWORD $${password}$$")
        self.run("GRANT CREATE ON DATABASE postgres TO site")
        rules = Path(self.data, "pg_hba.conf")
        rules.write_text("host all site all scram-sha-256\n" + rules.read_text())
        self.run("SELECT pg_reload_conf()")
        return self.url.replace("me@", f"site:{quote(password, safe='')}@")

    def _psql(self, sql):
        command = [f"{self._programs}/psql", "-XAt", self.url, "-c", sql]
        return subprocess.run(command, capture_output=True, text=True)

    def dump(self):
        command = [f"{self._programs}/pg_dump", "--no-owner", self.url]
        return subprocess.check_output(command)

    def load(self, dump):
        command = [f"{self._programs}/psql", "-Xq", "-vON_ERROR_STOP=1", self.url]
        subprocess.run(command, input=dump, check=True, stdout=subprocess.DEVNULL)

    def run(self, sql):
        done = self._psql(sql)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()


@contextlib.contextmanager
def frozen(postmaster):
    (parent := psutil.Process(postmaster)).suspend()
    family = [parent, *parent.children()]
    try:
        for one in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                one.suspend()
        yield
    finally:
        for one in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                one.resume()


@contextlib.contextmanager
def postgresql():
    with tempfile.TemporaryDirectory(dir="/tmp") as data:
        (database := Database(data)).start()
        try:
            yield database
        finally:
            database.stop()


class Sharded:
    """A hub and its shards, prepared as the manual says. `stop` and `start` are the hub's."""

    def __init__(self, hub, *shards):
        self.hub, self.shards, self.stop, self.start = hub, shards, hub.stop, hub.start
        self.url = hub.url_with("of the hub")
        self.shard_urls = [one.url_with("it's a sh@rd\\ %s {}") for one in shards]
        hub.run("CREATE EXTENSION postgres_fdw")
        hub.run("GRANT USAGE ON FOREIGN DATA WRAPPER postgres_fdw TO site")

    def schemas(self, name):
        """Of the store with that name, by server."""
        sql = f"SELECT nspname FROM pg_namespace WHERE nspname ~ '^{name}_[0-9a-f]{{8}}$'"
        return [(server, one) for server in (self.hub, *self.shards) for one in server.run(sql)]


@contextlib.contextmanager
def sharded(count):
    with contextlib.ExitStack() as stack:
        yield Sharded(*(stack.enter_context(postgresql()) for _ in range(count + 1)))
