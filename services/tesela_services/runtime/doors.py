"""Further addresses for the HTTPS port, which open and close without a restart."""

import socket
import ssl
import sys
from pathlib import Path

from aiohttp import web

from ..contract.config import Doors

_IP_FREEBIND = 15  # Linux; the address may be that of a network that is not up yet


class OpenDoors:
    def __init__(self, file: Path, runner: web.AppRunner, port: int, tls: ssl.SSLContext) -> None:
        self._file, self._runner, self._port, self._tls = file, runner, port, tls
        self._open: dict[str, web.SockSite] = {}

    async def refresh(self) -> tuple[str, ...]:
        wanted = (Doors.load(self._file) or Doors(hosts=())).hosts
        for host in wanted:
            if host not in self._open:
                listener = socket.socket()
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                if sys.platform == "linux":
                    listener.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
                listener.bind((host, self._port))
                self._open[host] = web.SockSite(self._runner, listener, ssl_context=self._tls)
                await self._open[host].start()
        for host in self._open.keys() - set(wanted):
            await self._open.pop(host).stop()
        return wanted
