"""The metadata of objects that were described lately: a viewer asks each time it opens one."""

import asyncio
import threading
import time
from collections import OrderedDict
from collections.abc import Callable

MAX_BYTES = 64 << 20
KEEP_SECONDS, _SWEEP_SECONDS = 840.0, 60.0
_OVERHEAD = 400  # bytes of an entry
_MAX_SHARE = 16  # One description takes no more than that part.

Key = tuple[str, str]  # the digest of the object's data set, and the URL of its bulk data


class Descriptions:
    """In memory only. Look one up only for an object that its reader may have at that moment."""

    def __init__(self, limit: int = MAX_BYTES, now: Callable[[], float] = time.monotonic) -> None:
        self._limit, self._now, self._lock = limit, now, threading.Lock()
        self._kept = OrderedDict[Key, tuple[float, bytes]]()  # the oldest first
        self._size = 0

    def get(self, key: Key) -> bytes | None:
        found = self._kept.get(key)
        return found[1] if found else None

    def keep(self, key: Key, text: bytes) -> None:
        with self._lock:
            if key not in self._kept and _size(key, text) * _MAX_SHARE <= self._limit:
                self._kept[key] = self._now(), text
                self._size += _size(key, text)
        self.expire()

    def expire(self) -> None:
        """Being read does not keep one longer, so none outlasts its object by more than this."""
        with self._lock:
            latest = self._now() - KEEP_SECONDS
            while self._kept:
                made, text = self._kept[key := next(iter(self._kept))]
                if made > latest and self._size <= self._limit:
                    break
                del self._kept[key]
                self._size -= _size(key, text)

    async def run_once(self) -> None:
        await asyncio.sleep(_SWEEP_SECONDS)
        self.expire()


def _size(key: Key, text: bytes) -> int:
    return len(text) + len(key[1]) + _OVERHEAD
