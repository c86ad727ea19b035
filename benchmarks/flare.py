"""NVIDIA FLARE's proof of concept with three clients, installed apart and run on loopback."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import platformdirs
import psutil

VERSION = "2.9.0"
_SECONDS = 120


def installed():
    """The folder of its commands, in a virtual environment that is made when it is missing."""
    venv = platformdirs.user_cache_path("tesela-benchmarks") / f"nvflare-{VERSION}"
    if not (venv / "complete").exists():
        print(f"installing nvflare {VERSION} into {venv}", flush=True)
        subprocess.run([sys.executable, "-m", "venv", "--clear", venv], check=True)
        pip = [venv / "bin/pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, f"nvflare=={VERSION}"], check=True)
        (venv / "complete").touch()
    return venv / "bin"


def start_three_clients(commands, timing):
    """`timing` runs until the server's log says that it has all three. Then they are stopped."""
    with tempfile.TemporaryDirectory() as home, contextlib.ExitStack() as stack:
        environment = {
            "PATH": f"{commands}{os.pathsep}{os.defpath}",
            "HOME": home,
            "TMPDIR": home,
            "NVFLARE_POC_WORKSPACE": f"{home}/poc",
        }

        def poc(*arguments):
            process = subprocess.Popen(
                [commands / "nvflare", "poc", *arguments],
                env=environment,
                cwd=home,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )
            stack.callback(_end, process)
            if process.wait():
                sys.exit(f"`nvflare poc {arguments[0]}` ended with {process.returncode}")

        server = Path(home, "poc/example_project/prod_00/server")
        with timing:
            poc("prepare", "-n", "3")
            _keep_to_loopback(server)
            # Its own wait would add a console's logins, at intervals of a second.
            poc("start", "--no-wait")
            deadline, log = time.monotonic() + _SECONDS, server / "log.txt"
            while not (log.exists() and "Total clients: 3" in log.read_text()):
                assert time.monotonic() < deadline, "FLARE's server did not get its three clients"
                time.sleep(0.05)


def _keep_to_loopback(server):
    """As it is prepared, it would listen on every address. Its port must be free."""
    config = json.loads((file := server / "startup/fed_server.json").read_text())
    [settings] = config["servers"]
    port = int(settings["service"]["target"].split(":")[1])
    settings["service"]["target"], settings["admin_server"] = f"localhost:{port}", "localhost"
    file.write_text(json.dumps(config))
    socket.create_server(("127.0.0.1", port)).close()


def _end(command):
    """With all that it left running in its session."""
    members = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, ProcessLookupError):
            if os.getsid(process.pid) == command.pid:
                members.append(process)
                process.kill()
    command.wait()
    psutil.wait_procs(members, timeout=5)
