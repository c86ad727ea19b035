"""The relay lets few handshakes run at once, and no origin keeps another out."""

import asyncio
from types import SimpleNamespace

import pytest

from tesela_services.relay import admission

HERE, GONE = (SimpleNamespace(at_eof=lambda ended=ended: ended) for ended in (False, True))


@pytest.fixture
def dialled(monkeypatch):
    async def dial(to):
        names.append(to)
        if to == "down":
            raise ConnectionRefusedError
        return None, SimpleNamespace(write=len, drain=None, close=tuple)

    names = []
    monkeypatch.setattr(admission, "dial", dial)
    monkeypatch.setattr(admission, "AT_ONCE", 1)
    monkeypatch.setattr(admission, "TURN_SECONDS", 600)
    return names


def test_origins_take_turns_and_a_turn_ends_with_the_callers_second_flight(dialled):
    async def handshake(gate, name):
        _, writer = await gate.dial(name, name[0], HERE, 60)
        writer.write(b"hello")
        asked = len(dialled)
        await asyncio.sleep(0.01)
        assert len(dialled) == asked
        writer.write(b"finished")

    async def flood():
        gate = admission.Admission()
        await asyncio.gather(*(handshake(gate, n) for n in ("a1", "a2", "a3", "a4", "b1")))

    asyncio.run(flood())
    assert dialled == ["a1", "a4", "b1", "a3", "a2"]


def test_no_turn_is_lost_to_one_that_stalls_leaves_fails_or_gives_up(dialled, monkeypatch):
    async def troubles():
        gate = admission.Admission()
        assert await gate.dial("left", "a", GONE, 60) is None
        with pytest.raises(ConnectionRefusedError):
            await gate.dial("down", "a", HERE, 60)
        _, writer = await gate.dial("first", "a", HERE, 60)
        assert await gate.dial("impatient", "a", HERE, 0.01) is None
        writer.close()
        monkeypatch.setattr(admission, "TURN_SECONDS", 0.01)
        assert await gate.dial("stalls", "a", HERE, 60) and await gate.dial("last", "a", HERE, 60)

    asyncio.run(troubles())
    assert dialled == ["down", "first", "stalls", "last"]


def test_in_a_rush_one_gets_in_at_a_time_and_then_all_that_may(dialled, monkeypatch):
    now = 100
    monkeypatch.setattr(admission, "AT_ONCE", 3)
    monkeypatch.setattr(admission, "time", SimpleNamespace(monotonic=lambda: now))

    async def followers():
        nonlocal now
        gate = admission.Admission((rush := admission.Rush()).is_on)
        for _ in range(3):
            assert not rush.is_on()
            rush.note()
        tasks = [asyncio.create_task(gate.dial(n, n, HERE, 60)) for n in range(6)]
        await asyncio.sleep(0.01)
        (await tasks[0])[1].close()
        await asyncio.sleep(0.01)
        assert dialled == [0, 1]
        now += 10
        (await tasks[1])[1].close()
        await asyncio.sleep(0.01)
        assert dialled == [0, 1, 2, 3, 4]

    asyncio.run(followers())
