import asyncio
from types import SimpleNamespace

import pytest

from tesela_services.runtime import memory


def test_memory_is_given_back_once_after_each_spell_of_work(monkeypatch):
    spent, looks, trims = [1, 2, 2, 2, 2, 5, 5, 5], [], []

    def process_time():
        looks.append(spent.pop(0))
        return looks[-1]

    monkeypatch.setattr(memory, "_LOOK_SECONDS", 0.001)
    monkeypatch.setattr(memory, "time", SimpleNamespace(process_time=process_time))
    libc = SimpleNamespace(malloc_trim=lambda _: trims.append(len(looks)))
    monkeypatch.setattr(memory, "_libc", libc)
    with pytest.raises(IndexError):
        asyncio.run(memory.give_back_when_idle())
    assert trims == [3, 7]
