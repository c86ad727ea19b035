"""Further addresses for a service's ports, which open and close without a restart."""

import asyncio
import socket
import sys
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path

from ..contract.config import Doors

_IP_FREEBIND = 15  # Linux; the address may be that of a network that is not up yet

# Serves one port on a bound socket.
Opener = Callable[[socket.socket], Awaitable[asyncio.Server]]


def bound(host: str, port: int, *, early: bool = False) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    # Only for a socket that names its protocol does asyncio switch off Nagle's delay.
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if early and sys.platform == "linux":
        listener.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
    listener.bind((host, port))
    return listener


class OpenDoors:
    def __init__(self, file: Path, openers: Mapping[int, Opener]) -> None:
        self._file, self._openers = file, openers
        self._open: dict[tuple[str, int], asyncio.Server] = {}
        self._changing = asyncio.Lock()

    async def refresh(self) -> tuple[str, ...]:
        hosts = (Doors.load(self._file) or Doors(hosts=())).hosts
        wanted = {(host, port) for host in hosts for port in self._openers}
        async with self._changing:
            for host, port in wanted - self._open.keys():
                self._open[host, port] = await self._openers[port](bound(host, port, early=True))
            for door in self._open.keys() - wanted:
                self._open.pop(door).close()
        return hosts
