"""Retrieving a joined site's study through the relay, beside a plain TLS download on that link.

The link is a proxy that delays each way, and has as much in flight as Linux lets TCP have.
"""

import argparse
import asyncio
import contextlib
import http.client
import http.server
import json
import multiprocessing
import os
import socket
import ssl
import subprocess
import threading
from functools import partial

from dicomweb import Archive, bodies
from slices import FIRST_STUDY, Slices, study_of
from timing import TESELA, Stopwatch, require, scratch, tesela

HOST = "127.0.0.1"
IN_FLIGHT, PIECE = 4 << 20, 1 << 18  # The first is the default of net.ipv4.tcp_wmem.
PLAIN = "a plain TLS download"


def run_link(listener, delay):
    async def carry(reader, writer):
        loop, moved, unconfirmed = asyncio.get_running_loop(), asyncio.Event(), 0

        def confirm(size):
            nonlocal unconfirmed
            unconfirmed -= size
            moved.set()

        with contextlib.suppress(OSError):
            while piece := await reader.read(PIECE):
                unconfirmed += len(piece)
                loop.call_later(delay, writer.write, piece)
                loop.call_later(2 * delay, confirm, len(piece))
                await writer.drain()
                while unconfirmed >= IN_FLIGHT:
                    moved.clear()
                    await moved.wait()
        loop.call_later(delay, writer.close)

    async def connect(reader, writer):
        with contextlib.suppress(asyncio.IncompleteReadError):
            port = (await reader.readuntil(b"\r\n\r\n")).split()[1].rpartition(b":")[2]
            far = await asyncio.open_connection(HOST, int(port), limit=PIECE)
            writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
            await asyncio.gather(carry(reader, far[1]), carry(far[0], writer))

    async def serve():
        await (await asyncio.start_server(connect, sock=listener, limit=PIECE)).serve_forever()

    asyncio.run(serve())


@contextlib.contextmanager
def distant_link(delay):
    """The port of a proxy that takes CONNECT."""
    with socket.socket(proto=socket.IPPROTO_TCP) as listener:
        listener.bind((HOST, 0))
        listener.listen()
        (link := multiprocessing.Process(target=run_link, args=(listener, delay))).start()
        try:
            yield listener.getsockname()[1]
        finally:
            link.kill()


@contextlib.contextmanager
def plain_download(folder, content, link):
    class Sending(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(content))
            self.wfile.write(content)

    pem = folder / "plain.pem"
    making = ["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=localhost"]
    subprocess.run([*making, "-keyout", pem, "-out", pem], check=True, capture_output=True)
    (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(pem)
    with http.server.ThreadingHTTPServer((HOST, 0), Sending) as server:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        trusting = ssl.create_default_context(cafile=pem)
        line = http.client.HTTPSConnection(HOST, link, context=trusting)
        line.set_tunnel("localhost", server.server_port)
        yield lambda: line.request("GET", "/") or line.getresponse().read()
        line.close()
        server.shutdown()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--delay", type=int, default=50, help="each way, in milliseconds")
    given, watch = parser.parse_args(), Stopwatch()
    with distant_link(given.delay / 1000) as link, scratch() as folder:
        inventory = {"vo": "bench", "centre": {"relay": {"address": HOST}}, "sites": ["near"]}
        (file := folder / "federation.yaml").write_text(json.dumps(inventory))
        tesela("up", file)
        env = os.environ | {"TESELA_HOME": str(folder / "hospital")}

        def hospital(*command):
            return subprocess.check_output([TESELA, *command], env=env, stderr=subprocess.DEVNULL)

        try:
            invitation = tesela("site", "invite", "far").decode().strip()
            hospital("join", invitation, "--proxy", f"http://{HOST}:{link}")
            status = json.loads(tesela("status", "--json"))
            [site] = json.loads(hospital("status", "--json"))["sites"]
            token = f"Bearer {tesela('token', '--role', 'contributor').decode().strip()}"
            archive = partial(Archive, authorization=token, dimse=None, ca=status["ca_file"])
            archive(site["dicomweb"]).stow(bodies(Slices(512), range(FIRST_STUDY)))
            broker = archive(next(s["dicomweb"] for s in status["sites"] if s["name"] == "far"))
            content = broker.objects(path := f"/studies/{study_of(0).uid}")
            require(content.count(b"DICM\2\0") == FIRST_STUDY, "the study is not whole")
            with plain_download(folder, content, link) as download:
                download()
                for _ in range(given.runs):
                    with watch.timing(PLAIN):
                        require(len(download()) == len(content), "the download is not whole")
                    with watch.timing(f"WADO-RS of {FIRST_STUDY} slices, through the relay"):
                        require(len(broker.objects(path)) == len(content), "the study is not whole")
        finally:
            hospital("destroy", "--yes")
    watch.report(base=PLAIN)


if __name__ == "__main__":
    main()
