"""How a service uses glibc's heap. With another C library, nothing here has an effect."""

import asyncio
import ctypes
import time

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LOOK_SECONDS = 5.0
_IDLE_SHARE = 0.01  # of a core
_libc = ctypes.CDLL(None)


def reuse_large_buffers() -> None:
    """Keep large buffers in the heap. glibc would mmap each, which costs more than filling it."""
    if mallopt := getattr(_libc, "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 16 << 20)
        mallopt(_M_ARENA_MAX, 1)  # The end of a thread's own heap is never given back.


async def give_back_when_idle() -> None:
    """Return the heap's free pages to the system whenever work has ended."""
    trimmed = last = 0.0
    while trim := getattr(_libc, "malloc_trim", None):
        await asyncio.sleep(_LOOK_SECONDS)
        before, last, little = last, time.process_time(), _IDLE_SHARE * _LOOK_SECONDS
        if last - before < little < last - trimmed:
            trim(0)
            trimmed = last
