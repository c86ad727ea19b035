"""Software components: pinned Python packages, gathered on this machine for another one."""

import fnmatch
import hashlib
import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable
from functools import cache
from importlib import metadata
from pathlib import Path

import platformdirs

from tesela_services.contract.errors import Problem, install_extra
from tesela_services.contract.files import Model

from ..parsing.document import read_document
from ..parsing.fields import Name, Section, validated
from ..system.shipped import shipped
from .elf import stripped

OLDEST_PYTHON = (3, 11)
FETCH_SECONDS = 1800

# Prints what `Platform.parse` reads.
PLATFORM_PROBE = (
    "import platform, sys; "
    "print('%d.%d' % sys.version_info[:2], platform.machine(), platform.libc_ver()[1] or 'musl')"
)


class Component(Section):
    name: Name
    summary: str
    python: tuple[str, ...]  # every package with its version, dependencies too
    prune: tuple[str, ...] = ()  # folders and files to leave out, with `*` for anything
    strip: tuple[str, ...] = ()  # compiled libraries that come with debugging symbols
    extra: Name | None = None  # of one that only some settings need: how pip installs it


class Platform(Model):
    python: str
    machine: str
    glibc: str  # or "musl"

    @classmethod
    def parse(cls, probed: str, where: str) -> "Platform":
        try:
            python, machine, glibc = probed.strip().splitlines()[-1].split()
            if tuple(map(int, python.split("."))) >= OLDEST_PYTHON:
                return cls(python=python, machine=machine, glibc=glibc)
        except (ValueError, IndexError):
            pass
        raise Problem(
            f"cannot use {where}: it has no `python3` of version 3.11 or newer",
            "install one there, or use another",
        )

    @property
    def tags(self) -> list[str]:
        if self.glibc == "musl":
            return [f"musllinux_1_{minor}_{self.machine}" for minor in (2, 1)]
        minors = range(int(self.glibc.split(".")[1]), 16, -1)
        return [
            *(f"manylinux_2_{m}_{self.machine}" for m in minors),
            f"manylinux2014_{self.machine}",
        ]


@cache
def components() -> dict[str, Component]:
    documents = map(read_document, sorted(shipped("images/components").glob("*.yaml")))
    return {one.name: one for one in (validated(Component, d.data, d) for d in documents)}


def optional(names: Iterable[str]) -> list[Component]:
    return [components()[name] for name in names if components()[name].extra]


def require_installed(component: Component, who: object) -> None:
    """For services that run on this command's own Python."""
    for package in (pin.partition("==")[0] for pin in component.python):
        try:
            metadata.version(package)
        except metadata.PackageNotFoundError:
            raise Problem(
                f"cannot start {who}: its settings need {package}, which is not installed",
                install_extra(str(component.extra)),
            ) from None


def cache_folder() -> Path:
    folder = platformdirs.user_cache_path("tesela")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def content_hash(*parts: str | bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(hashlib.sha256(part if isinstance(part, bytes) else part.encode()).digest())
    return digest.hexdigest()[:16]


def wheels(pins: Iterable[str], platform: Platform) -> list[Path]:
    """Fetched once, with pip and so with this machine's index and proxy settings."""
    pins = sorted(pins)
    folder = cache_folder() / "wheels" / content_hash(platform.model_dump_json(), *pins)
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            draft = Path(scratch, "wheels")
            command = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps"]
            command += ["--only-binary=:all:", f"--python-version={platform.python}"]
            command += [*(f"--platform={tag}" for tag in platform.tags), f"--dest={draft}", *pins]
            run_tool(command, "fetch Python packages", "check that pip reaches a package index")
            try:
                draft.rename(folder)
            except OSError:
                if not folder.exists():  # else another command was faster
                    raise
    return sorted(folder.glob("*.whl"))


def files_of(component: Component, platform: Platform) -> dict[str, bytes]:
    """As they lie in a folder on Python's path."""
    is_pruned, has_symbols = _matcher(component.prune), _matcher(component.strip)
    files: dict[str, bytes] = {}
    for wheel in wheels(component.python, platform):
        with zipfile.ZipFile(wheel) as content:
            names = (n for n in content.namelist() if not (n.endswith("/") or is_pruned(n)))
            files |= {name: content.read(name) for name in names}
    return {name: stripped(data) if has_symbols(name) else data for name, data in files.items()}


def _matcher(patterns: Iterable[str]) -> Callable[[str], object]:
    """Tells whether a path fits one of them, or lies in a folder that does."""
    each = (fnmatch.translate(one + below) for one in patterns for below in ("", "/*"))
    return re.compile("|".join(each) or "(?!)").match


def run_tool(command: list[str], what: str, remedy: str) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=FETCH_SECONDS,
        )
    except FileNotFoundError:
        raise Problem(f"cannot {what}: {command[0]} is not installed", remedy) from None
    except subprocess.TimeoutExpired:
        raise Problem(f"cannot {what} within {FETCH_SECONDS // 60} minutes", remedy) from None
    if done.returncode:
        log = "".join(f"\n  | {line}" for line in done.stderr.splitlines()[-6:])
        raise Problem(f"cannot {what}{log}", remedy)
    return done.stdout
