"""Ends a process that hangs, so that its target replaces it.

The kernel holds the timer and sends SIGKILL, which also reaches a process that is stopped or
stuck. So it works alike under the local supervisor, Docker and systemd, and needs no other process.
"""

import asyncio
import ctypes
import signal
import struct
import sys
import time


class Watchdog:
    def __init__(self, seconds: int) -> None:
        self._seconds, self._timer = seconds, ctypes.c_void_p()
        self.interval = seconds / 5
        self._libc = None
        if sys.platform == "linux":
            libc = ctypes.CDLL(None)
            libc = libc if hasattr(libc, "timer_create") else ctypes.CDLL("librt.so.1")
            # struct sigevent: a value, the signal, and SIGEV_SIGNAL.
            event = struct.pack("Pii", 0, signal.SIGKILL, 0).ljust(64, b"\0")
            if not libc.timer_create(time.CLOCK_MONOTONIC, event, ctypes.byref(self._timer)):
                self._libc = libc

    def feed(self) -> None:
        if self._libc:
            once = struct.pack("4l", 0, 0, self._seconds, 0)  # struct itimerspec
            self._libc.timer_settime(self._timer, 0, once, None)

    async def keep_fed(self) -> None:
        while True:
            self.feed()
            await asyncio.sleep(self.interval)
