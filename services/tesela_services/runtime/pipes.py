"""Dialling a service, and forwarding a port to one."""

import asyncio
import contextlib
from functools import partial
from typing import Any

from aiohttp import encode_basic_auth
from yarl import URL

from ..contract.caller import CONNECT_DEADLINE, Endpoint
from ..contract.names import Address, authority
from ..contract.streams import Stream, splice


async def dial(to: Address | Endpoint) -> Stream:
    return await asyncio.wait_for(asyncio.open_connection(to.host, to.port), CONNECT_DEADLINE)


async def dial_out(to: Endpoint) -> Stream:
    """By way of its proxy, if it has one."""
    if not to.proxy:
        return await dial(to)
    proxy, target = URL(to.proxy), authority(to.host, to.port)
    lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
    if proxy.user or proxy.password:  # in the encoding that aiohttp gives a login in a URL
        login = encode_basic_auth(proxy.user or "", proxy.password or "", "latin1")
        lines.append(f"Proxy-Authorization: {login}")
    reader, writer = await dial(Endpoint(str(proxy.raw_host), proxy.port or 80))
    with contextlib.ExitStack() as unless_open:
        unless_open.callback(writer.close)
        writer.write("\r\n".join([*lines, "", ""]).encode())
        with contextlib.suppress(EOFError, asyncio.LimitOverrunError):
            answer = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), CONNECT_DEADLINE)
            if answer.split()[1:2] == [b"200"]:
                unless_open.pop_all()
                return reader, writer
    raise ConnectionRefusedError(f"the proxy does not lead to {target}")


async def pass_on(to: Address, reader: Any, writer: Any) -> None:
    try:
        await splice((reader, writer), await dial(to))
    except OSError:
        writer.close()


async def forward(host: str, to: Address) -> asyncio.Server:
    """Take connections on the port that `to` has, and pass them to it."""
    return await asyncio.start_server(partial(pass_on, to), host, to.port)
