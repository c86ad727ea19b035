"""Jobs in threads, which stop when their client leaves and pause for brief searches."""

import asyncio
import contextvars
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from ..contract.errors import Refused

T = TypeVar("T")
_AGAIN_SECONDS, _GIVEN_SECONDS = 0.05, 0.1


class _Job:
    def __init__(self) -> None:
        self.abandoned, self.lock = False, threading.Lock()
        self.interrupt: Callable[[], object] | None = None

    def stop(self, work: Future[Any]) -> None:
        """Interrupt the job repeatedly, since an interrupt between two statements is lost."""
        while not wait([work], _AGAIN_SECONDS if self.abandoned else 0).done:
            self.abandoned = True
            with self.lock, suppress(Exception):
                if self.interrupt:
                    self.interrupt()


_current = contextvars.ContextVar[_Job | None]("job", default=None)
searches: dict[Future[None], Any] = {}  # the brief ones under way, each with its owner
_own = threading.local()


async def run(threads: Executor, work: Callable[[], T]) -> T:
    context, job = contextvars.copy_context(), _Job()
    context.run(_current.set, job)
    future = threads.submit(context.run, work)
    try:
        return await asyncio.wrap_future(future)
    except asyncio.CancelledError:
        if not future.cancel():
            threading.Thread(target=job.stop, args=[future], daemon=True).start()
        raise


def check_cancelled() -> None:
    if (job := _current.get()) and job.abandoned:
        raise Refused(503, "cannot answer: the client has left")


@contextmanager
def brief_search(owner: object = None) -> Iterator[None]:
    """Mark a search that long jobs pause for. Entered on the event loop."""
    searches[ended := Future[None]()] = owner
    try:
        yield
    finally:
        del searches[ended]
        ended.set_result(None)


def pause_for_searches() -> None:
    """Pause long Python work, which starves other threads, for at most half of the time."""
    check_cancelled()
    for ended in list(searches)[:1]:
        if (now := time.monotonic()) > getattr(_own, "next_pause", 0):
            wait([ended], _GIVEN_SECONDS)
            _own.next_pause = 2 * time.monotonic() - now


@contextmanager
def interruptible(interrupt: Callable[[], object]) -> Iterator[None]:
    """Let cancellation call `interrupt`, from another thread and only within this block."""
    check_cancelled()
    job = _current.get() or _Job()
    job.interrupt = interrupt
    try:
        yield
    finally:
        with job.lock:
            job.interrupt = None
