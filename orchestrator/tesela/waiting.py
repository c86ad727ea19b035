"""Polling with a deadline."""

import asyncio
import time
from collections.abc import AsyncIterator


async def attempts(seconds: float, patience: int = 1) -> AsyncIterator[None]:
    """At least once; quickly at first, then more slowly, until the time is up."""
    deadline, pause = time.monotonic() + seconds, 0.02 * patience**2
    yield
    while time.monotonic() < deadline:
        await asyncio.sleep(pause)
        pause = min(pause * 1.1, 0.5 * patience)
        yield
