"""A throwaway federation for the tests of other projects. This module is public."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

__all__ = ["CommandFailed", "Place", "TestFederation"]

_COMMAND_SECONDS = 3600


class CommandFailed(Exception):
    """A `tesela` command ended with `status`. The text is what it wrote to standard error."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Place:
    """The centre, or a site."""

    dicomweb: str
    host: str
    dimse_port: int
    ae_title: str


class TestFederation:
    """Runs from entering the `with` block to leaving it, which removes all that it made."""

    __test__ = False  # for pytest, which goes by the name

    centre: Place
    sites: dict[str, Place]
    ca_file: str

    def __init__(self, sites: Iterable[str] = ("north", "south"), target: str = "local") -> None:
        names = [sites] if isinstance(sites, str) else list(sites)
        self._inventory = {"vo": "test", "target": target, "sites": names}

    def __enter__(self) -> Self:
        self._folder = tempfile.TemporaryDirectory(prefix="tesela-")
        try:
            (file := Path(self._folder.name, "test.yaml")).write_text(json.dumps(self._inventory))
            self.run("up", file)
            status = self.status()
        except BaseException:
            self.__exit__()
            raise
        self.centre, self.ca_file = _place(status["centre"]), status["ca_file"]
        self.sites = {site["name"]: _place(site) for site in status["sites"]}
        return self

    def __exit__(self, *_: object) -> None:
        self.run("destroy", "--yes")
        self._folder.cleanup()

    def run(self, *arguments: str | os.PathLike[str]) -> str:
        """Any `tesela` command, on this federation. Returns its standard output."""
        done = subprocess.run(
            [sys.executable, "-P", "-m", "tesela", *arguments],
            env=os.environ | {"TESELA_HOME": os.path.join(self._folder.name, "home")},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_COMMAND_SECONDS,
        )
        if done.returncode:
            raise CommandFailed(done.stderr.strip(), done.returncode)
        return done.stdout

    def status(self) -> dict[str, Any]:
        """As `tesela status --json` prints it."""
        return dict(json.loads(self.run("status", "--json")))

    def token(self, role: str = "reader") -> str:
        return self.run("token", f"--role={role}").strip()

    def store(self, site: str, *paths: str | os.PathLike[str]) -> list[str]:
        """Sends files and folders. Returns their SOP Instance UIDs."""
        answer = json.loads(self.run("store", "--json", f"--site={site}", "--", *paths))
        return [one["sop_instance_uid"] for one in answer["stored"]]


def _place(found: dict[str, Any]) -> Place:
    dimse = found["dimse"]
    return Place(found["dicomweb"], dimse["host"], dimse["port"], dimse["ae_title"])
