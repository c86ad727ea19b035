"""Names for encrypted objects, from a leased block so large that writing needs no network."""

import asyncio
import threading
from pathlib import Path

from ..contract.clients import IdentifierClient
from ..contract.errors import Refused
from ..contract.files import Record
from ..contract.messages import Block

_BLOCK = 10**9
# Identifiers are written off on disk this many at a time, so a crash skips some and repeats none.
_STRIDE = 10_000


class _Lease(Record):
    block: Block
    written_off: int


class Eouids:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._lease = _Lease.load(path)
        self._used = self._lease.written_off if self._lease else 0

    async def replenish(self, identifier: IdentifierClient) -> None:
        """Lease a block when there is none, or half of it is gone."""
        if self._lease is None or self._used > self._lease.block.count // 2:
            lease = _Lease(block=await identifier.lease(_BLOCK), written_off=0)
            await asyncio.to_thread(self._adopt, lease)

    def _adopt(self, lease: _Lease) -> None:
        with self._lock:
            lease.save(self._path)
            self._lease, self._used = lease, 0

    def next(self) -> str:
        with self._lock:
            if self._lease is None or self._used >= self._lease.block.count:
                raise Refused(503, "this site has leased no identifiers", "run `tesela up`")
            block = self._lease.block
            if self._used >= self._lease.written_off:
                lease = _Lease(block=block, written_off=self._used + _STRIDE)
                lease.save(self._path)
                self._lease = lease
            self._used += 1
            return f"{block.root}.{block.first + self._used - 1}"
