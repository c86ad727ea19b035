import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path

import psutil

from tesela_services.contract.config import CONFIG, IDENTITY
from tesela_services.contract.errors import Problem
from tesela_services.contract.files import make_folder, read_if_present, write_whole
from tesela_services.contract.names import NAME_PATTERN, Ref
from tesela_services.contract.packages import programs_of

from ...images.components import optional, require_installed
from ...parsing.fields import Section
from ...planning.desired import Instance
from ...planning.observed import Found
from ..base import Owner, Target
from ..following import TAIL_BYTES, Follower, OfFile
from ..preflight import require_free_ports
from ..whereabouts import other_folder
from . import code, processes, units
from .supervision import Supervision
from .units import Process, Unit


class LocalTarget(Target):
    def __init__(self, owner: Owner, options: Section) -> None:
        super().__init__(owner, options)
        self._root = owner.folder / "local"
        self._supervision = Supervision(self._root, owner)

    def _folder(self, ref: Ref) -> Path:
        return self._root / ref.site / ref.service

    def observe(self, only: Ref | None = None) -> list[Found]:
        if only is None and not self._root.exists():
            # Its folder is gone, but what carries the label is still this VO's.
            strays = [ref for _, ref in self._labelled() if ref]
            return [Found(site=ref.site, service=ref.service, state="running") for ref in strays]
        supervised = self._supervision.is_running()
        folders = [self._folder(only)] if only else sorted(self._root.glob("*/*/"))
        # A site on a disk of its own has `lost+found` beside its services.
        ours = (
            one for one in folders if all(re.fullmatch(NAME_PATTERN, n) for n in one.parts[-2:])
        )
        return [_found(folder, supervised) for folder in ours if folder.is_dir()]

    def preflight(self, instance: Instance) -> None:
        self._require_ports(instance)
        _command(instance)
        description = instance.description
        stores = {description.stores.get(store.kind) for store in instance.config.stores}
        # A former store's library is wanted only by the services that still read it.
        former = set(description.stores.values()) - stores
        for component in optional(name for name in description.software if name not in former):
            require_installed(component, instance)
        for package in instance.description.packages if instance.description.module else ():
            if not programs_of(package):
                raise Problem(
                    f"cannot start {instance}: {package} is not installed on this machine",
                    f"install it, for example with `apt-get install {package}`",
                )

    def _require_ports(self, instance: Instance, tries: int = 3) -> None:
        """The supervisor may revive the service between the look at its ports and their trial."""
        process = self._process(instance)
        held = _ports_held(process.pid) if process and process.alive else set()
        try:
            require_free_ports(instance, held)
        except Problem:
            if tries == 1:
                raise
            self._require_ports(instance, tries - 1)

    def _process(self, ref: Ref) -> Process | None:
        path = self._folder(ref) / units.PROCESS
        if (process := Process.load_if_whole(path)) or not path.exists():
            return process
        return next((found for found, whose in self._labelled() if whose == ref.ref), None)

    def prepare(self, instances: Sequence[Instance], notify: Callable[[str], None]) -> None:
        self._supervision.ensure()

    def start(self, instance: Instance) -> None:
        folder = self._folder(instance)
        if any(
            f.state == "running" and f.digest == instance.digest for f in self.observe(instance)
        ):
            return
        if instance.software:
            code.keep(self._root, instance.software)
        self.stop(instance)
        home = make_folder(folder / units.HOME)
        for name in instance.stale:
            (home / name).unlink(missing_ok=True)
        for volume in instance.description.volumes:
            make_folder(home / volume)
        instance.config.save(home / CONFIG)
        for name, text in instance.files.items():
            write_whole(home / name, text.encode())
        Unit(
            enabled=True,
            run=secrets.token_hex(4),
            digest=instance.digest,
            software=instance.software,
            module=instance.description.module,
            command=_command(instance),
            env=instance.env | {units.SERVICE_VARIABLE: str(instance)},
        ).save(folder / units.UNIT)
        self._supervision.wake(instance)

    def stop(self, ref: Ref) -> None:
        folder = self._folder(ref)
        if not folder.is_dir():
            return
        with units.launch_lock(folder):
            if (unit := Unit.load(folder / units.UNIT)) and unit.enabled:
                unit.model_copy(update={"enabled": False}).save(folder / units.UNIT)
            process = self._process(ref)
        if process:
            process.end()

    def retire(self, ref: Ref) -> None:
        self.stop(ref)
        shutil.rmtree(self._folder(ref) / units.HOME / IDENTITY, ignore_errors=True)
        (self._folder(ref) / units.UNIT).unlink(missing_ok=True)

    def erase(self, ref: Ref) -> list[str]:
        self.retire(ref)
        left = _remove(self._folder(ref))
        with contextlib.suppress(OSError):
            self._folder(ref).parent.rmdir()
        return left

    def resume(self) -> None:
        """Start what was running when the machine went down, if anything was."""
        if self._any_enabled():
            self._supervision.ensure()

    def _units(self) -> Iterator[Unit]:
        return filter(None, map(Unit.load, self._root.glob(f"*/*/{units.UNIT}")))

    def _any_enabled(self) -> bool:
        return any(unit.enabled for unit in self._units())

    def read(self, ref: Ref, name: str) -> bytes | None:
        return read_if_present(self._folder(ref) / units.HOME / name)

    def write(self, ref: Ref, name: str, content: bytes) -> None:
        write_whole(self._folder(ref) / units.HOME / name, content)

    def logs(self, ref: Ref, lines: int) -> list[str]:
        # A service that never started has no log, and the supervisor's says why.
        for path in (self._folder(ref) / units.LOG, self._root / units.SUPERVISOR_LOG):
            with contextlib.suppress(FileNotFoundError), path.open("rb") as log:
                log.seek(max(0, path.stat().st_size - TAIL_BYTES))
                return log.read().decode(errors="replace").splitlines()[-lines:]
        return []

    def follow(self, ref: Ref, lines: int) -> Follower:
        log = self._folder(ref) / units.LOG
        return OfFile(log, units.rotated(log), lines)

    def clean_up(self) -> None:
        code.prune(self._root, {code.code_file(self._root, u.software) for u in self._units()})
        if not self._any_enabled():
            self._supervision.stop()

    def destroy(self) -> list[str]:
        self._supervision.stop()
        with ThreadPoolExecutor(32) as pool:
            list(pool.map(Process.end, self._own()))
        return _remove(self._root)

    def _labelled(self) -> Iterator[tuple[Process, Ref | None]]:
        """This VO's processes, found without its files. The supervisor's has no Ref."""
        for process, ref in processes.labelled(self.owner):
            if not other_folder(process.pid, self._root):
                yield process, ref

    def _known(self) -> list[Process]:
        """By label or by record. A copy's are its original's."""
        labelled = (process for process, _ in processes.labelled(self.owner))
        return list({one.pid: one for one in (*labelled, *processes.recorded(self._root))}.values())

    def _own(self) -> list[Process]:
        return [one for one in self._known() if not other_folder(one.pid, self._root)]

    def runs_from(self) -> set[Path]:
        return set(filter(None, (other_folder(one.pid, self._root) for one in self._known())))

    def former_labels(self, ca: str) -> list[str]:
        labels = set(filter(None, map(processes.label_on, processes.recorded(self._root))))
        return [] if self.owner.label in labels else sorted(labels)

    def is_stranded(self) -> bool:
        return not self._supervision.follows() and bool(self._own())

    def rehome(self) -> None:
        if self._supervision.follows():
            self._supervision.await_arrival()
        elif left_behind := self._own():
            units.kill(left_behind)
            self._supervision.stop()
            self.resume()


def _remove(folder: Path) -> list[str]:
    """What a link leads to may not be Tesela's alone, so it stays, and is named."""
    if not folder.exists():
        return []
    below = (Path(at, name) for at, *names in os.walk(folder) for name in chain(*names))
    linked = {path.resolve() for path in chain([folder], below) if path.is_symlink()}
    if folder.is_symlink():
        folder.unlink()
    else:
        shutil.rmtree(folder)
    return sorted(str(path) for path in linked if path.exists())


def _found(folder: Path, supervised: bool) -> Found:
    unit, process = Unit.load(folder / units.UNIT), Process.load_if_whole(folder / units.PROCESS)
    found = Found(site=folder.parent.name, service=folder.name, state="retired")
    if unit is None:
        return found
    fields: dict[str, object] = {"digest": unit.digest, "supervised": supervised}
    if process and process.run == unit.run and unit.enabled:
        fields |= {"detail": process.ending, "restarts": process.restarts}
    if not unit.enabled:
        # One that is still ending must be stopped in full before it starts again.
        fields |= {"state": "stopped", "pid": process.pid if process and process.alive else None}
    elif process and process.run == unit.run and process.alive:
        fields |= {"state": "running", "pid": process.pid}
    elif not supervised:
        fields["state"] = "stopped"
    else:
        fields["state"] = "crashed" if fields.get("detail") else "starting"
    return found.model_copy(update=fields)


def _ports_held(pid: int) -> set[int]:
    try:
        family = [process := psutil.Process(pid), *process.children(recursive=True)]
        sockets = (one for member in family for one in member.net_connections("tcp"))
        return {one.laddr[1] for one in sockets if one.status == psutil.CONN_LISTEN}
    except psutil.Error:
        return set()


def _command(instance: Instance) -> tuple[str, ...]:
    if not instance.command:
        return ()
    # Debian keeps servers in sbin, which is not on a user's PATH.
    search = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/local/sbin", "/usr/sbin"])
    program = shutil.which(instance.command[0], path=search)
    if program is None:
        raise Problem(
            f"cannot start {instance}: there is no program {instance.command[0]!r} on this machine",
            f"install it, or correct `command` in {instance.service}.yaml",
        )
    return (os.path.abspath(program), *instance.command[1:])
