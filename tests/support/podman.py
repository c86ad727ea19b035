"""Podman's API service, with a socket, a storage root and networks of a test's own."""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from harness import eventually, lacking, tool

_SETTINGS = {
    "CONTAINERS_STORAGE_CONF": """
[storage]
driver = "overlay"
graphroot = "{0}/storage"
runroot = "{0}/run"
""",
    "CONTAINERS_CONF": """
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=4096:4096"]
[engine]
cgroup_manager = "cgroupfs"
events_logger = "file"
tmp_dir = "{0}/tmp"
[network]
network_backend = "netavark"
network_config_dir = "{0}/networks"
""",
    "CONTAINERS_REGISTRIES_CONF": """
[[registry]]
location = "127.0.0.1"
insecure = true
""",
}
# Podman asks the machine's name server for a container that is not running yet. Out of reach,
# that would take half a minute each time, so one in the namespace says that there is no such name.
_NAME_SERVER = "198.51.100.53"
_NO_SUCH_NAME = f"""
import socket
(server := socket.socket(type=socket.SOCK_DGRAM)).bind(("{_NAME_SERVER}", 53))
print("ready", flush=True)
while True:
    query, asker = server.recvfrom(4096)
    server.sendto(query[:2] + bytes([0x81, 0x83]) + query[4:], asker)
"""


class Podman:
    def __init__(self, folder):
        self.socket, self.env = folder / "api.sock", dict(os.environ)
        for variable, text in _SETTINGS.items():
            (file := folder / variable.lower()).write_text(text.format(folder))
            self.env[variable] = str(file)
        self.env["DOCKER_HOST"] = f"unix://{self.socket}"
        # It holds the namespaces. Podman cannot, since its threads move into other ones.
        self.name_server = None

    @property
    def inside(self):
        return ["nsenter", f"--target={self.name_server.pid}", "--net", "--mount", "--wd=."]

    def run(self, *command, **options):
        """In its namespaces, where its published ports are."""
        done = subprocess.run(
            [*self.inside, *command], env=self.env, capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


@contextlib.contextmanager
def podman():
    """As root. Its bridges, firewall rules and mounts end with its namespaces."""
    program = tool("podman", "podman")
    if os.geteuid():
        lacking("Podman's own network namespace needs root")
    # A socket's path must be short.
    with tempfile.TemporaryDirectory(prefix="podman", dir="/tmp") as folder:
        made = Podman(Path(folder))
        script = f"""
            for shared in /run/containers /run/netns; do
                mkdir -p $shared && mount -t tmpfs tmpfs $shared
            done
            echo nameserver {_NAME_SERVER} >{folder}/resolv.conf
            mount --bind {folder}/resolv.conf /etc/resolv.conf
            ip address add {_NAME_SERVER} dev lo
            ip link set lo up && exec "$@"
        """
        apart = ["unshare", "--net", "--mount", "sh", "-c", script, "sh"]
        with contextlib.ExitStack() as stack:

            def start(*command, **options):
                process = stack.enter_context(subprocess.Popen(command, env=made.env, **options))
                stack.callback(process.terminate)
                return process

            stack.callback(_end_monitors, folder)
            names = (sys.executable, "-c", _NO_SUCH_NAME)
            made.name_server = start(*apart, *names, stdout=subprocess.PIPE)
            assert made.name_server.stdout.readline() == b"ready\n"
            start(*made.inside, program, "system", "service", "--time=0", made.env["DOCKER_HOST"])
            stack.callback(made.run, program, "rm", "--all", "--force", "--time=0")
            eventually(made.socket.exists)
            yield made


def _end_monitors(folder):
    """The monitor of each `exec` stays for minutes, and would then make the folder again."""
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if process.name() == "conmon" and f"{folder}/storage" in process.cmdline():
                process.kill()
