"""A service's open ports, on its own address and on others that come and go while it runs."""

import asyncio
import os
import socket
import sys
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..contract.config import ExtraAddresses, ServiceConfig
from ..contract.errors import Problem
from . import pipes

_IP_FREEBIND = 15  # Linux; the address may be that of a network that is not up yet

StreamHandler = Callable[[Any, Any], Awaitable[None]]


def cannot_listen(host: str, port: int, error: OSError) -> Problem:
    return Problem(
        f"cannot listen on {host} port {port}: {os.strerror(error.errno or 0).lower()}",
        "free the port, or set another port or `listen` address in the inventory",
    )


@dataclass
class Listeners:
    _config: ServiceConfig
    _extra_addresses: Path
    _https: Callable[[socket.socket], Awaitable[asyncio.Server]]
    _streams: Mapping[str, StreamHandler]
    _shared: Mapping[str, socket.socket]  # by all replicas
    _is_first: bool  # only the first replica listens on the extra addresses

    def __post_init__(self) -> None:
        self._names = ("https", *self._streams)
        self._fixed: list[asyncio.Server] = []
        self._extra: dict[tuple[str, str], asyncio.Server] = {}
        self._changing = asyncio.Lock()

    async def open(self) -> None:
        for name in self._names:
            self._fixed.append(await self._serve(self._config.listen[name], name, early=False))
        for address in self._config.forwards if self._is_first else ():
            self._fixed.append(await pipes.forward(self._config.listen["https"], address))
        await self.refresh()

    async def refresh(self) -> tuple[str, ...]:
        """Offer the loopback ports on the extra addresses too, and return those addresses."""
        extra = ExtraAddresses.load_if_whole(self._extra_addresses)
        hosts = extra.hosts if extra else ()
        inner = [name for name in self._names if self._config.listen[name].startswith("127.")]
        wanted = {(host, name) for host in hosts for name in inner if self._is_first}
        async with self._changing:
            for key in wanted - self._extra.keys():
                self._extra[key] = await self._serve(*key, early=True)
            for key in self._extra.keys() - wanted:
                self._extra.pop(key).close()
        return hosts

    def close(self) -> None:
        for server in (*self._fixed, *self._extra.values()):
            server.close()

    async def _serve(self, host: str, name: str, early: bool) -> asyncio.Server:
        shared = None if early else self._shared.get(name)
        listener = shared or bound(host, self._config.ports[name], early)
        if name in self._streams:
            return await asyncio.start_server(self._streams[name], sock=listener, backlog=1024)
        return await self._https(listener)


def bound(host: str, port: int, early: bool = False) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    # Only for a socket that names its protocol does asyncio switch off Nagle's delay.
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if early and sys.platform == "linux":
        listener.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        raise cannot_listen(host, port, error) from None
    return listener
