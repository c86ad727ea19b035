"""Every use of asyncio's private names."""

import asyncio
import ssl
import sys
import threading
from asyncio import sslproto
from typing import Any

_own = threading.local()


class _Tls(sslproto.SSLProtocol):
    """asyncio gives each connection 256 KiB to read into, and empties that at once. One will do."""

    # Hosts bring their own Python, so the version bound is here. A later one keeps its buffers.
    _shared = sslproto.SSLProtocol.max_size if sys.version_info < (3, 15) else 0
    max_size = 1 if _shared else sslproto.SSLProtocol.max_size

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if self._shared:
            buffer = _own.buffer = getattr(_own, "buffer", None) or bytearray(self._shared)
            self._ssl_buffer, self._ssl_buffer_view = buffer, memoryview(buffer)
            vars(self)["max_size"] = self._shared


def share_tls_buffers() -> None:
    """For the connections that this process makes, too."""
    vars(sslproto)["SSLProtocol"] = _Tls


class ServerTls(_Tls):
    def __init__(self, handler: asyncio.Protocol, context: ssl.SSLContext) -> None:
        super().__init__(asyncio.get_running_loop(), handler, context, None, server_side=True)

    def replay(self, data: bytes) -> None:
        """Take what was read from the socket before this protocol had it."""
        while data:
            buffer = self.get_buffer(len(data))
            piece, data = data[: len(buffer)], data[len(buffer) :]
            buffer[: len(piece)] = piece
            self.buffer_updated(len(piece))
