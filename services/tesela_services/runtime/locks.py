"""A lock that holds between threads and between replicas, and that a kill lets go of."""

import asyncio
import fcntl
import os
import threading
from pathlib import Path

from ..contract.files import make_folder


class SharedLock:
    """Each is taken either by `with`, which blocks, or by `async with`."""

    def __init__(self, home: Path, name: str) -> None:
        self._file = os.open(make_folder(home / "locks") / name, os.O_RDWR | os.O_CREAT, 0o600)
        self._threads, self._tasks = threading.Lock(), asyncio.Lock()

    def __enter__(self) -> None:
        self._threads.acquire()
        fcntl.flock(self._file, fcntl.LOCK_EX)

    def __exit__(self, *_: object) -> None:
        fcntl.flock(self._file, fcntl.LOCK_UN)
        self._threads.release()

    async def __aenter__(self) -> None:
        await self._tasks.acquire()
        try:
            while not self._taken():
                await asyncio.sleep(0.005)
        except BaseException:
            self._tasks.release()
            raise

    async def __aexit__(self, *_: object) -> None:
        fcntl.flock(self._file, fcntl.LOCK_UN)
        self._tasks.release()

    def _taken(self) -> bool:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True
