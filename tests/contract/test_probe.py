import asyncio
from types import SimpleNamespace

import pytest

from tesela.federation import probe
from tesela_services.contract.caller import Endpoint
from tesela_services.contract.errors import Problem


async def get_a_slow_page(time_scale):
    async def answer(reader, writer):
        try:
            await reader.read(4096)
            await asyncio.sleep(0.3)
            writer.write(b"HTTP/1.1 204 No Content\r\n\r\n")
        finally:
            writer.close()

    async def endpoint(instance, port):
        return Endpoint(*server.sockets[0].getsockname())

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        client = SimpleNamespace(endpoint=endpoint, desired=SimpleNamespace(time_scale=time_scale))
        await probe.get(client, "centre/portal", "web", "/", secure=False)


def test_a_page_has_longer_to_answer_where_guests_are_emulated(monkeypatch):
    monkeypatch.setattr(probe, "PROBE_SECONDS", 0.05)
    asyncio.run(get_a_slow_page(time_scale=1000))
    with pytest.raises(Problem, match="does not answer"):
        asyncio.run(get_a_slow_page(time_scale=1))
