"""SSH over a WebSocket."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator
from typing import Any

from ..contract.streams import Messages, splice

PATH = "/v1/tunnel"
HEARTBEAT_SECONDS = 10.0
HANDSHAKE_SECONDS = 15.0
# The name under which a site takes streams. No socket is bound for it.
INBOUND = ("site", 1)
# For streams that fetch objects. The window is what a site can send before it hears back, and
# what the relay may have to hold for a slow reader.
BULK: dict[str, Any] = {"window": 8 << 20, "max_pktsize": 1 << 17}
SSH_OPTIONS: dict[str, Any] = {
    "config": None,
    "encryption_algs": ["aes128-gcm@openssh.com"],
    "compression_algs": None,
    "x509_trusted_certs": None,
    "gss_host": None,
    "tcp_keepalive": False,
}

logging.getLogger("asyncssh").setLevel(logging.CRITICAL + 1)


class _End(socket.socket):
    """A socket whose addresses are a host and a port, as asyncssh expects."""

    def getpeername(self) -> tuple[str, int]:
        return "tunnel", 0

    getsockname = getpeername


@contextlib.asynccontextmanager
async def as_socket(messages: Messages) -> AsyncIterator[socket.socket]:
    ours, theirs = socket.socketpair()
    stream = await asyncio.open_connection(sock=ours)
    pump = asyncio.create_task(splice((messages, messages), stream))
    try:
        yield _End(fileno=theirs.detach())
    finally:
        pump.cancel()
