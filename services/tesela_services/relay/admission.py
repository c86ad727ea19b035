"""Letting connections in no faster than they get through their TLS handshakes.

When a thousand sites dial at once, handshakes that share a core all miss their deadline, and are
all tried again.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from ..contract.names import Address
from ..contract.streams import Stream
from ..runtime.pipes import dial

AT_ONCE = 16
TURN_SECONDS = 1.0  # after which a handshake that has stalled keeps nobody waiting
_RUSH_SECONDS = 2.0


class Rush:
    """Whether more links or streams began just now than handshakes may run at once."""

    def __init__(self) -> None:
        self._began = deque[float](maxlen=AT_ONCE)

    def note(self) -> None:
        self._began.append(time.monotonic())

    def is_on(self) -> bool:
        return len(self._began) == AT_ONCE and time.monotonic() < self._began[0] + _RUSH_SECONDS


class _Writer:
    """Tells when the caller has sent more than its ClientHello, or has gone."""

    def __init__(self, writer: Any, end_turn: Callable[[], None]) -> None:
        self._writer, self._end_turn, self.drain = writer, end_turn, writer.drain
        self._has_greeted = False

    def write(self, data: bytes) -> None:
        self._writer.write(data)
        if self._has_greeted:
            self._end_turn()
        self._has_greeted = True

    def close(self) -> None:
        self._writer.close()
        self._end_turn()


class Admission:
    """Origins take turns. Of each, the latest comes first: it is the furthest from giving up."""

    def __init__(self, must_yield: Callable[[], bool] = bool) -> None:
        """While it `must_yield`, it lets in one at a time."""
        self._must_yield, self._running = must_yield, 0
        self._waiting: dict[str, list[asyncio.Future[None]]] = {}  # by origin

    async def dial(self, to: Address, origin: str, caller: Any, patience: float) -> Stream | None:
        """None if its turn does not come, or if the `caller`, a reader, has left by then."""
        if not await self._turn(origin, patience):
            return None
        turn = [self._pass_on]

        def end() -> None:
            if turn:
                timer.cancel()
                turn.pop()()

        timer = asyncio.get_running_loop().call_later(TURN_SECONDS, end)
        with contextlib.ExitStack() as unless_dialled:
            unless_dialled.callback(end)
            if caller.at_eof():
                return None
            reader, writer = await dial(to)
            unless_dialled.pop_all()
        return reader, _Writer(writer, end)

    async def _turn(self, origin: str, patience: float) -> bool:
        if not self._waiting and self._has_room():
            self._running += 1
            return True
        called = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(origin, []).append(called)
        try:
            await asyncio.wait([called], timeout=patience)
        except asyncio.CancelledError:
            if called.done():
                self._pass_on()
            raise
        finally:
            if not called.done():
                self._waiting[origin].remove(called)
                if not self._waiting[origin]:
                    del self._waiting[origin]
        return called.done()

    def _has_room(self) -> bool:
        return self._running < (1 if self._must_yield() else AT_ONCE)

    def _pass_on(self) -> None:
        self._running -= 1
        while self._waiting and self._has_room():
            its = self._waiting.pop(origin := next(iter(self._waiting)))
            its.pop().set_result(None)
            self._running += 1
            if its:
                self._waiting[origin] = its
