"""QEMU runs this for each connection of an isolated guest to the relay, as inetd would."""

import contextlib
import socket
import sys
import threading


def _pump(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


if __name__ == "__main__":
    with contextlib.suppress(OSError):
        guest = socket.socket(fileno=0)
        relay = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
        relay.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=_pump, args=(guest, relay), daemon=True).start()
        _pump(relay, guest)
