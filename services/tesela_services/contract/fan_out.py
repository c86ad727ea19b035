"""Asking many sites at once, without so many TLS handshakes that all miss their deadlines."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

A = TypeVar("A")
T = TypeVar("T")

AT_ONCE = 64
SLOW_SECONDS = 3.0  # after which a request no longer keeps the next one waiting


async def ask_each(ask: Callable[[A], Awaitable[T]], those: Iterable[A]) -> list[T]:
    """As `gather`. Each request's own deadline begins only when its turn has come."""
    turns, loop = asyncio.Semaphore(AT_ONCE), asyncio.get_running_loop()

    async def in_turn(one: A) -> T:
        await turns.acquire()
        held = [turns]

        def give_way() -> None:
            if held:
                held.pop().release()

        slow = loop.call_later(SLOW_SECONDS, give_way)
        try:
            return await ask(one)
        finally:
            slow.cancel()
            give_way()

    return await asyncio.gather(*map(in_turn, those))
