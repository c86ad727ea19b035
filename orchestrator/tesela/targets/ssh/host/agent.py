"""Carries out requests as root, one a line, and answers in JSON. It comes with the first.

/var/lib/tesela/NAME/SITE.SERVICE/unit.json    what runs; root's
                                  home/        the service's working directory
/opt/tesela/NAME/                              the software

Until a newer Python is installed, it runs under one as old as 3.9.
"""

from __future__ import annotations

import contextlib
import errno
import glob
import json
import os
import platform
import pwd
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

UNITS = Path("/etc/systemd/system")
SPARE_SOFTWARE = 3


def _run(*command: str, check: bool = True) -> str:
    done = subprocess.run(command, input="", capture_output=True, errors="replace")
    if check and done.returncode:
        raise OSError(done.stderr.strip())
    return done.stdout


def _write(path: Path, content: bytes, mode: int = 0o600) -> None:
    draft = path.with_name(f".{path.name}.draft")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def _package_manager() -> str:
    return next(filter(shutil.which, ("apt-get", "dnf")), "")


class Host:
    def __init__(self, name: str, account: str) -> None:
        self.name, self.account = name, account
        self.data, self.software = Path("/var/lib/tesela", name), Path("/opt/tesela", name)

    def _unit(self, service: str) -> str:
        return f"tesela-{self.name}@{service}.service"

    @contextlib.contextmanager
    def _as_service(self) -> Iterator[None]:
        """Its home is its own, so a link planted there must not lead root anywhere."""
        account = pwd.getpwnam(self.account)
        os.setgroups([])
        os.setegid(account.pw_gid)
        os.seteuid(account.pw_uid)
        try:
            yield
        finally:
            os.seteuid(0)
            os.setegid(0)

    def facts(self) -> dict[str, Any]:
        version, libc = "{}.{}".format(*sys.version_info), platform.libc_ver()[1] or "musl"
        return {
            "platform": f"{version} {platform.machine()} {libc}",
            "python": sys.executable,
            "real_python": os.path.realpath(sys.executable),
            "release": platform.python_version(),
            "outdated": sys.version_info < (3, 11),
            "manager": _package_manager(),
            "systemd": os.path.isdir("/run/systemd/system"),
            "free": min(shutil.disk_usage(folder).free for folder in ("/var/lib", "/opt")),
            "time": time.time(),
        }

    def install_python(self) -> list[str]:
        """Returns the package that the distribution had, if any, and the last complaint."""
        os.environ["DEBIAN_FRONTEND"], complaint = "noninteractive", ""
        manager = _package_manager()
        if manager == "apt-get":
            _run(manager, "-q", "update", check=False)
        # apt takes a name that it lacks for a pattern, unless told otherwise.
        apt = ["-oAPT::Cmd::Pattern-Only=true", "-oDPkg::Lock::Timeout=600", "--no-remove"]
        options = [*apt, "--no-install-recommends"] if manager == "apt-get" else []
        for package in ("python3.12", "python3.11"):
            try:
                _run(manager, "-qy", *options, "install", package)
                return [package, ""]
            except OSError as error:
                complaint = " ".join(str(error).splitlines()[-2:])
        return ["", complaint]

    def barriers(self, script: str, ports: list[list[Any]], where: str) -> Any:
        module: dict[str, Any] = {"__name__": __name__}
        exec(script, module)
        return module["firewalls"](dict(ports), where) + module["selinux"](sys.executable, where)

    def packages(self, places: dict[str, list[str]]) -> dict[str, Any]:
        """Those whose programs are in none of their places, and how the host can get them."""
        missing = [name for name, its in places.items() if not any(map(glob.glob, its))]
        manager, status, release = _package_manager(), "", ""
        if missing and not manager:
            with contextlib.suppress(OSError):
                release = platform.freedesktop_os_release().get("VERSION_CODENAME", "")
                status = Path("/var/lib/dpkg/status").read_text(errors="replace")
        kind = [release, platform.machine()]
        return {"missing": missing, "manager": manager, "status": status, "kind": kind}

    def obstacle(self, service: str, ports: dict[str, list[Any]], program: str) -> list[str]:
        """The first thing that would keep it from starting: its name, and what is wrong."""
        if program and not shutil.which(program):
            return ["", f"there is no program {program!r}"]
        running = any(one["state"] == "running" for one in self.observe(service))
        held = self._described(service).get("ports", ()) if running else ()
        for name, (host, port) in ports.items():
            try:
                family = socket.AF_INET6 if ":" in host else socket.AF_INET
                socket.create_server((host, 0 if port in held else port), family=family).close()
            except OSError as error:
                taken = error.errno == errno.EADDRINUSE
                return [name, f"port {port} is in use" if taken else f"it has no address {host}"]
        return []

    def _described(self, service: str) -> dict[str, Any]:
        file = self.data / service / "unit.json"
        try:
            unit = dict(json.loads(file.read_bytes()))
        except (FileNotFoundError, ValueError):
            return {}
        if unit["format"] > 1:
            raise OSError(f"{file} is from a newer Tesela, so upgrade this one")
        return unit

    def _services(self, pattern: str = "*") -> list[str]:
        """The folder may be a disk of its own, with `lost+found` or `.snapshots` in it."""
        names = (folder.name for folder in self.data.glob(f"{pattern}/"))
        return sorted(name for name in names if name != "lost+found" and name[0] != ".")

    def observe(self, service: str = "*") -> list[dict[str, Any]]:
        names = self._services(service)
        if not names:
            return []
        wanted = "--property=ActiveState,SubState,MainPID,ExecMainStatus,ExecMainCode,NRestarts"
        blocks = _run("systemctl", "show", wanted, *map(self._unit, names)).strip().split("\n\n")
        return [self._found(name, block) for name, block in zip(names, blocks)]  # noqa: B905

    def former_labels(self, ca: str) -> list[str]:
        """Without a CA, those of every VO of this name."""
        labels: set[str] = set()
        namesakes = f"{self.name[:-8]}{'[0-9a-f]' * 8}/*/home/config.json"
        for file in () if self._services() else self.data.parent.glob(namesakes):
            label = file.parents[2].name[-8:]
            as_its_own = Host(self.name, f"tesela-{label}")._as_service()
            with contextlib.suppress(OSError, KeyError, ValueError, TypeError), as_its_own:
                if not ca or json.loads(file.read_bytes())["ca"] == ca:
                    labels.add(label)
        return sorted(labels)

    def _found(self, service: str, block: str) -> dict[str, Any]:
        shown = dict(line.split("=", 1) for line in block.splitlines())
        site, _, name = service.partition(".")
        found = {
            "site": site,
            "service": name,
            "digest": self._described(service).get("digest", ""),
            "restarts": int(shown.get("NRestarts") or 0),
        }
        if shown["SubState"] == "running":
            enabled = self._enabling_link(service).is_symlink()
            return found | {"state": "running", "pid": int(shown["MainPID"]), "supervised": enabled}
        if shown["SubState"].startswith("auto-restart"):
            how = "exited with" if shown["ExecMainCode"] == "1" else "was killed by signal"
            return found | {"state": "crashed", "detail": f"{how} {shown['ExecMainStatus']}"}
        if shown["ActiveState"] == "activating":
            return found | {"state": "starting"}
        if not found["digest"]:
            return found | {"state": "retired"}
        # As a shell reports it. systemd forgets a unit that ended well, and then shows 0.
        code = int(shown["ExecMainStatus"]) + 128 * (shown["ExecMainCode"] in ("2", "3"))
        return found | {"state": "stopped", "exit_code": code}

    def start(self, service: str, unit: dict[str, Any], files: dict[str, str | None]) -> None:
        if not any(
            f["state"] == "running" and f["digest"] == unit["digest"] for f in self.observe(service)
        ):
            if gone := [folder for folder in unit["software"] if not os.path.isdir(folder)]:
                raise OSError(f"{gone[0]} is not there; `tesela up` installs today's software")
            for folder in unit["software"]:
                os.utime(folder)  # so that `clean_up` keeps what ran last
            self.stop(service)
            home, account = self.data / service / "home", pwd.getpwnam(self.account)
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            if home.stat().st_uid != account.pw_uid:
                # On a new system disk, the account can have another number.
                _run("chown", "-hR", f"{account.pw_uid}:{account.pw_gid}", str(home))
            with self._as_service():
                for name in unit["stale"]:
                    (home / name).unlink(missing_ok=True)
                for name, text in files.items():
                    if text is None:
                        (home / name).mkdir(mode=0o700, exist_ok=True)
                    else:
                        _write(home / name, text.encode())
            (limits := UNITS / f"{self._unit(service)}.d").mkdir(exist_ok=True)
            layout = "[Service]\nMemoryMax={memory_mb:d}M\nTimeoutStopSec={stop_seconds:d}\n"
            _write(limits / "limits.conf", layout.format_map(unit).encode(), 0o644)
            mode = 0o640 if unit["env"] else 0o644  # A variable can hold a secret.
            _write(file := home.with_name("unit.json"), json.dumps(unit).encode(), mode)
            os.chown(file, -1, account.pw_gid)
        # As `systemctl enable` would, without its reload, which takes seconds on a slow host.
        if not (link := self._enabling_link(service)).is_symlink():
            link.parent.mkdir(exist_ok=True)
            link.symlink_to(UNITS / self._unit(""))
        if "yes" in _run("systemctl", "show", "--property=NeedDaemonReload", self._unit(service)):
            _run("systemctl", "daemon-reload")
        _run("systemctl", "start", self._unit(service))

    def _enabling_link(self, service: str) -> Path:
        return UNITS / "multi-user.target.wants" / self._unit(service)

    def stop(self, service: str) -> None:
        self._enabling_link(service).unlink(missing_ok=True)
        installed = (UNITS / self._unit("")).exists()
        if installed and any(found["state"] != "retired" for found in self.observe(service)):
            _run("systemctl", "stop", self._unit(service))

    def retire(self, service: str) -> None:
        self.stop(service)
        shutil.rmtree(self.data / service / "home/identity", ignore_errors=True)
        shutil.rmtree(UNITS / f"{self._unit(service)}.d", ignore_errors=True)
        (self.data / service / "unit.json").unlink(missing_ok=True)

    def erase(self, service: str) -> list[str]:
        """Returns what links led to, which stays."""
        self.retire(service)
        folder = self.data / service
        below = (Path(at, name) for at, *names in os.walk(folder) for name in chain(*names))
        linked = {path.resolve() for path in chain([folder], below) if path.is_symlink()}
        if folder.is_symlink():
            folder.unlink()
        elif folder.exists():
            shutil.rmtree(folder)
        return sorted(str(path) for path in linked if path.exists())

    def read(self, service: str, name: str) -> str | None:
        with self._as_service(), contextlib.suppress(FileNotFoundError):
            return (self.data / service / "home" / name).read_bytes().hex()
        return None

    def write(self, service: str, name: str, content: str) -> None:
        with self._as_service():
            _write(self.data / service / "home" / name, bytes.fromhex(content))

    def health(self, service: str, script: str) -> str:
        home, command = self.data / service / "home", [sys.executable, "-IS", "-c", script]
        done = subprocess.run(
            command, cwd=home, user=self.account, input="", capture_output=True, text=True
        )
        return done.stderr.strip()

    def logs(self, service: str, lines: int) -> list[str]:
        match = f"_SYSTEMD_UNIT={self._unit(service)}"
        return _run("journalctl", "--quiet", "--output=cat", f"--lines={lines}", match).splitlines()

    def logs_after(self, service: str, lines: int, cursor: str) -> tuple[list[str], str]:
        """With the journal's cursor of the last one. With no cursor, the last `lines`, or all."""
        start = f"--after-cursor={cursor}" if cursor else f"--lines={lines or 'all'}"
        form = ("--quiet", "--all", "--output=json", "--output-fields=MESSAGE")
        found = _run("journalctl", *form, start, f"_SYSTEMD_UNIT={self._unit(service)}")
        texts = []
        for entry in map(json.loads, filter(None, found.split("\n"))):
            text, cursor = entry.get("MESSAGE") or "", entry["__CURSOR"]
            # What is not printable comes as a list of bytes.
            texts.append(text if isinstance(text, str) else bytes(text).decode(errors="replace"))
        return texts, cursor

    def clean_up(self) -> None:
        """Remove software that no service runs, but for the last few, which a rollback needs."""
        units = map(self._described, self._services())
        used = {path for unit in units for path in unit.get("software", ())}
        for kind in ("code", "libraries"):
            spare = (one for one in self.software.glob(f"{kind}-*/") if str(one) not in used)
            for folder in sorted(spare, key=lambda one: one.stat().st_mtime)[:-SPARE_SOFTWARE]:
                shutil.rmtree(folder)

    def destroy(self) -> list[str]:
        left = [path for name in self._services() for path in self.erase(name)]
        (UNITS / self._unit("")).unlink(missing_ok=True)
        _run("systemctl", "daemon-reload", check=False)
        for folder in (self.software, self.data):
            shutil.rmtree(folder, ignore_errors=True)
            with contextlib.suppress(OSError):
                folder.parent.rmdir()
        with contextlib.suppress(KeyError):
            _run("userdel", pwd.getpwnam(self.account).pw_name)
        return left


def serve(request: dict[str, Any]) -> None:
    os.umask(0o022)
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    while request:
        try:
            work = getattr(Host(request["name"], request["account"]), request["do"])
            answer = {"result": work(*request["arguments"])}
        except OSError as error:
            answer = {"error": str(error)}
        print(f"\n{json.dumps(answer)}", end="\0", flush=True)
        request = json.loads(sys.stdin.readline() or "{}")
