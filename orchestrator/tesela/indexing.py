"""Waiting for a site's index, for as long as it makes headway."""

import asyncio
import time
from collections.abc import Callable

from tesela_services.contract.errors import Problem, Unreachable
from tesela_services.contract.snapshots import UpkeepClient

STUCK_SECONDS = 45.0


async def await_level(storage: UpkeepClient, meter: Callable[[str, int, int], None]) -> None:
    """Until it has all that was stored before the call. Either service may restart meanwhile."""
    site, goal, pause = storage.to.site, None, 0.02
    reached, moved = None, time.monotonic()
    while True:
        try:
            now = await storage.indexing()
            goal, problem = now.end if goal is None else goal, now.problem
            meter(f"Indexing {site}", min(now.position or 0, goal), goal)
            if now.position is not None and now.position >= goal:
                return
            if reached != now.position or not problem:
                reached, moved = now.position, time.monotonic()
        except Unreachable as away:
            problem = away.message
        if time.monotonic() > moved + STUCK_SECONDS:
            raise Problem(
                f"cannot fill the index of {site}: {problem}",
                "mend that, and it goes on by itself; searches name the site as missing meanwhile",
            )
        await asyncio.sleep(pause := min(pause * 1.5, 1.0))
