"""One process for each VO that starts its local services and restarts those that die.

It loads the services' code once and forks, which saves most of their start-up time and memory.
Not on macOS, whose libraries crash after a fork: there each service is a new program.
The services outlive it, and the next supervisor takes them over.
"""

import contextlib
import gc
import importlib
import os
import runpy
import select
import signal
import sys
import time
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from tesela_services.contract.errors import Problem
from tesela_services.contract.files import Model

from ...system.lazy_tls import import_aiohttp
from ...system.macos import MACOS
from . import preload, units
from .code import code_file
from .units import Process, Unit

MAX_PAUSE = 30.0
MAX_LOG = 16 << 20
_RUNTIME = "tesela_services.runtime.process"
_STEADY_SECONDS = 10.0  # a service that ran this long is not in a crash loop
_LOOK = 1.0  # for whether the folder has been moved
_TICK = 0.5  # for processes that are not our children, whose end sends no signal


@dataclass
class _Watched:
    run: str = ""
    process: Process | None = None
    child: int | None = None
    started: float = 0.0
    pause: float = 0.0
    due: float | None = 0.0
    ending: str = ""
    restarts: int = 0


class Supervisor:
    def __init__(self, root: Path, vo: str, label: str, software: str) -> None:
        self._root, self._vo, self._label, self._software = root, vo, label, software
        self._watched = {unit.parent: _Watched() for unit in root.glob(f"*/*/{units.UNIT}")}
        self._held = os.open(root, os.O_RDONLY)  # which goes with the folder, if that is renamed
        self._name = root.resolve().parts[-2:]

    def _follow(self) -> bool:
        """Starts the services again where their folder is now. False if that is gone."""
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(self._held), self._root.stat()):
                return True
        try:
            os.fchdir(self._held)
            root = Path.cwd()
        except OSError:
            return False
        finally:
            os.chdir("/")
        if root.parts[-2:] != self._name:
            return False  # Under another name it has only been put aside.
        # They know their files by the old path.
        for child in filter(None, (one.child for one in self._watched.values())):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            units.signal_group(child, signal.SIGKILL)
        units.kill([one.process for one in self._watched.values() if one.process])
        self._root = root
        self._watched = {unit.parent: _Watched() for unit in root.glob(f"*/*/{units.UNIT}")}
        with contextlib.suppress(OSError):
            Process.current(self._software, root.as_uri()).save(root / units.SUPERVISOR)
        return True

    def run(self, wake: int, later: list[str]) -> None:
        """The modules in `later` load while the first services, forked without them, start."""
        signalled, notifier = os.pipe()
        os.set_blocking(notifier, False)
        signal.set_wakeup_fd(notifier, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        names = b""
        while (is_there := self._follow()) or any(one.child for one in self._watched.values()):
            self._reap()
            # What stands in the place of a deleted folder may be an old copy, or another VO's.
            for folder, watched in list(self._watched.items()) if is_there else ():
                try:
                    self._tend(folder, watched)
                except (OSError, Problem) as error:
                    print(f"cannot start {folder}: {error}", file=sys.stderr, flush=True)
                    watched.due = time.monotonic() + 1
            while later and self._watched:
                _preload(later.pop())
            now = time.monotonic()
            pause = min(
                (
                    _TICK if w.due is None else w.due - now
                    for w in self._watched.values()
                    if not w.child
                ),
                default=_LOOK,
            )
            pause = min(pause, _LOOK) if is_there else _LOOK
            ready = select.select([wake, signalled], [], [], max(pause, 0))[0]
            if signalled in ready:
                os.read(signalled, 1 << 16)
            if wake in ready:
                *whole, names = (names + os.read(wake, 1 << 16)).split(b"\n")
                self._reap()
                for name in whole:
                    self._watched.setdefault(self._root / name.decode(), _Watched()).due = 0.0

    def _reap(self) -> None:
        with contextlib.suppress(ChildProcessError):
            while (reaped := os.waitpid(-1, os.WNOHANG))[0]:
                code = os.waitstatus_to_exitcode(reaped[1])
                units.signal_group(reaped[0], signal.SIGKILL)
                for folder, watched in self._watched.items():
                    if watched.child == reaped[0]:
                        self._ended(folder, watched, code)

    def _ended(self, folder: Path, watched: _Watched, code: int | None) -> None:
        now = time.monotonic()
        looping = now - watched.started < _STEADY_SECONDS
        # Killed from outside is no fault of its own, so it does not wait long.
        longest = 1.0 if code in (None, -signal.SIGKILL) else MAX_PAUSE
        watched.pause = min(watched.pause * 2 + 0.1, longest) if looping else 0.0
        watched.due = watched.due if watched.due is not None else now + watched.pause
        watched.process = watched.child = None
        watched.restarts = watched.restarts + 1 if looping else 1
        if code is None:
            watched.ending = "ended"
        else:
            watched.ending = f"was killed by signal {-code}" if code < 0 else f"exited with {code}"
        with contextlib.suppress(OSError, Problem):
            if (last := Process.load_if_whole(folder / units.PROCESS)) and last.run == watched.run:
                fate = {"ending": watched.ending, "restarts": watched.restarts}
                last.model_copy(update=fate).save(folder / units.PROCESS)

    def _tend(self, folder: Path, watched: _Watched) -> None:
        if watched.process and not watched.process.alive:
            self._ended(folder, watched, None)
        if watched.due is None or watched.due > time.monotonic():
            return
        if watched.child:
            watched.due = time.monotonic() + 0.01 if self._replaced(folder, watched) else None
            return
        watched.due = None
        if not folder.exists():
            del self._watched[folder]
            return
        with units.launch_lock(folder):
            unit, last = (
                Unit.load(folder / units.UNIT),
                Process.load_if_whole(folder / units.PROCESS),
            )
            if unit is None or not unit.enabled:
                del self._watched[folder]
                return
            if unit.run != watched.run:
                watched.run, watched.pause, watched.ending, watched.restarts = unit.run, 0.0, "", 0
            watched.started = time.monotonic()
            if unit.module and f"{unit.module}.service" not in sys.modules:
                _preload(unit.module)
            if last and last.alive:
                watched.process = last
            elif child := os.fork():
                watched.child = child
            else:
                self._become(folder, unit, watched)

    def _replaced(self, folder: Path, watched: _Watched) -> bool:
        """Whether a new run waits for a child that has ended but is not reaped yet."""
        unit = Unit.load(folder / units.UNIT)
        return unit is not None and unit.run != watched.run

    def _become(self, folder: Path, unit: Unit, watched: _Watched) -> NoReturn:
        code = 1
        try:
            os.setsid()
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            what = f"{self._vo} {folder.parent.name}/{folder.name}"
            _show_as(units.title(self._label, what))
            _log_to(folder / units.LOG)
            Process.current(unit.digest, unit.run, watched.ending, watched.restarts).save(
                folder / units.PROCESS
            )
            os.closerange(3, 256)  # the locks too
            os.chdir(folder / units.HOME)
            os.environ.update(unit.env)
            if not unit.module:
                signal.signal(signal.SIGPIPE, signal.SIG_DFL)
                os.execve(unit.command[0], unit.command, os.environ)
            if MACOS or unit.software != self._software:
                os.environ["PYTHONPATH"] = str(code_file(self._root, unit.software))
                os.execv(sys.executable, [sys.executable, "-P", "-m", unit.module])
            runpy.run_module(unit.module, run_name="__main__")
        except SystemExit as leaving:
            code = leaving.code if isinstance(leaving.code, int) else 1
        except OSError as error:
            print(f"cannot start: {error}", file=sys.stderr)
        except BaseException:
            traceback.print_exc()
        finally:
            with contextlib.suppress(OSError):
                sys.stderr.flush()
            os._exit(code)


def _log_to(path: Path) -> None:
    if path.exists() and path.stat().st_size > MAX_LOG:
        path.replace(units.rotated(path))
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    os.dup2(descriptor, 1)
    os.dup2(descriptor, 2)


def _show_as(title: str) -> None:
    if not MACOS:  # where even the import makes later forks crash
        importlib.import_module("setproctitle").setproctitle(title)
        # From 3.12 on, Python miscounts the threads of a process whose name has spaces.
        warnings.filterwarnings("ignore", ".* is multi-threaded", DeprecationWarning)


def _preload(module: str) -> None:
    if MACOS:
        return
    gc.disable()
    with contextlib.suppress(Exception):  # The service then says why, in its own log.
        importlib.import_module(f"{module}.service")
        importlib.import_module(_RUNTIME)
    models = [Model]
    while models:
        models += (model := models.pop()).__subclasses__()
        if model.__module__.startswith(("tesela_services", units.__name__)):
            model.model_rebuild()
    # The collector would write to every page that it visits, and each child would get a copy.
    gc.freeze()
    gc.enable()


def main() -> None:
    # pydicom loads this if it can, only to download its own test files.
    sys.modules["requests"] = None  # type: ignore[assignment]
    if not (arguments := sys.argv[1:]):
        import_aiohttp()
        importlib.import_module(_RUNTIME)
        arguments = preload.await_work()
    folder, vo, label, software, *modules = arguments
    root, os.environ[units.OWNER_VARIABLE] = Path(folder), label
    _show_as(units.title(label, f"{vo} supervisor"))
    Process.current(software, root.as_uri()).save(root / units.SUPERVISOR)
    # Opened before the units are listed, so each unit is either listed or announced.
    wake = os.open(root / units.WAKE, os.O_RDWR)
    if not MACOS:
        import_aiohttp()
    Supervisor(root, vo, label, software).run(wake, modules)


if __name__ == "__main__":
    main()
