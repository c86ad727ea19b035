"""Three sites from nothing to checked, beside the least that 14 such servers could take."""

import os
import signal
import socket
import ssl
import subprocess
import sys

from timing import Stopwatch, scratch, tesela

RUNS, SERVERS = 5, 14
FLOOR = "floor: 14 empty mutual-TLS servers, forked"

# Loads the libraries that the services need, forks, and does no work.
EMPTY_SERVERS = """
import os, socket, ssl, sys
import pydicom, pynetdicom
from aiohttp import web
ca, own, *sockets = sys.argv[1:]
for number in sockets:
    if not os.fork():
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=ca)
        tls.verify_mode = ssl.CERT_REQUIRED
        tls.load_cert_chain(own)
        listener = socket.socket(fileno=int(number))
        web.run_app(web.Application(), sock=listener, ssl_context=tls, print=None)
        os._exit(0)
os.wait()
"""


def floor(watch, trust):
    ca, own = trust / "ca.pem", trust / "operator.pem"
    tls = ssl.create_default_context(cafile=ca)
    tls.check_hostname = False
    tls.load_cert_chain(own)
    listeners = [socket.create_server(("127.0.0.1", 0)) for _ in range(SERVERS)]
    numbers = [listener.fileno() for listener in listeners]
    with watch.timing(FLOOR):
        command = [sys.executable, "-c", EMPTY_SERVERS, ca, own, *map(str, numbers)]
        parent = subprocess.Popen(command, pass_fds=numbers, start_new_session=True)
        for listener in listeners:
            with (
                listener,
                tls.wrap_socket(socket.create_connection(listener.getsockname())) as line,
            ):
                line.sendall(b"GET / HTTP/1.0\r\n\r\n")
                assert line.recv(4) == b"HTTP"
    os.killpg(parent.pid, signal.SIGKILL)
    parent.wait()


def main():
    watch = Stopwatch()
    for _ in range(RUNS):
        with scratch() as folder:
            inventory = folder / "federation.yaml"
            inventory.write_text("vo: bench\nsites: [a, b, c]\n")
            with watch.timing("up: three sites, from nothing to checked"):
                tesela("up", inventory)
            with watch.timing("up with nothing to do"):
                tesela("up", inventory)
            for command in ("status", "check"):
                with watch.timing(command):
                    tesela(command)
            floor(watch, folder / "home/bench/trust")
    watch.report(base=FLOOR)


if __name__ == "__main__":
    main()
