"""Inviting a hospital, and what it stores."""

import contextlib
import subprocess
import tempfile
from pathlib import Path

from harness import eventually, tool
from port_blocks import free_port
from tesela.federation.invitation import Invitation

SAMPLE = Invitation(
    vo="x", site="y", host="centre.example", port=443, ca="ab" * 32, secret="s" * 24
)


def invite(vo, site, *more):
    [line] = vo.run("site", "invite", site, "--address", "127.0.0.1", *more).stdout.splitlines()
    return line


def joined(vo, hospital, *options):
    """A VO with its own site `a`, and `north` at the hospital, which holds a share of each key."""
    vo.up("a", extra="centre: {relay: {address: 127.0.0.1}}")
    hospital.run("join", vo.run("site", "invite", "north").stdout.strip(), *options)
    vo.run("up")


@contextlib.contextmanager
def web_proxy(folder, host):
    """A proxy for `me:hunter2`. Yields its HOST:PORT and its log."""
    port, config, log = free_port(), folder / "proxy.conf", folder / "proxy.log"
    config.write_text(
        f'Listen {host}\nPort {port}\nBasicAuth me hunter2\nLogFile "{log}"\nLogLevel Info\n'
    )
    proxy = subprocess.Popen([tool("tinyproxy", "tinyproxy-bin"), "-d", "-c", config])
    try:
        eventually(lambda: log.exists() and "Accepting connections" in log.read_text())
        yield f"{host}:{port}", log
    finally:
        proxy.terminate()
        proxy.wait()


def served(vo):
    """Every object that this operator can get, sorted."""
    with tempfile.TemporaryDirectory(dir=vo.folder) as out:
        for study in vo.json("find")["studies"]:
            vo.run("get", study["study_uid"], "--out", out, "--vo", vo.name)
        return sorted(file.read_bytes() for file in Path(out).rglob("*.dcm"))


def objects_of(hospital):
    """As they lie on its disk."""
    files = (hospital.home_of("north/storage") / "data").glob("objects/**/*")
    return {one: one.read_bytes() for one in files if one.is_file() and one.suffix != ".json"}
