"""Names for encrypted objects, from a leased block so large that writing needs no network."""

import asyncio
from collections.abc import Iterator
from pathlib import Path

from ..contract.clients import IdentifierClient
from ..contract.errors import Refused
from ..contract.files import Record
from ..contract.messages import Block
from ..runtime.locks import SharedLock

_BLOCK = 10**9
# Identifiers are written off on disk this many at a time, so a crash skips some and repeats none.
_STRIDE = 10_000


class _Lease(Record):
    block: Block
    written_off: int


class Eouids:
    def __init__(self, path: Path, lock: SharedLock) -> None:
        self._path, self._lock = path, lock
        _Lease.load(path)  # which refuses a damaged one
        self._stride: Iterator[str] = iter(())  # this replica's own

    async def replenish(self, identifier: IdentifierClient) -> None:
        """Lease a block when there is none, or half of it is gone."""
        lease = _Lease.load(self._path)
        if lease is None or lease.written_off > lease.block.count // 2:
            lease = _Lease(block=await identifier.lease(_BLOCK), written_off=0)
            await asyncio.to_thread(self._adopt, lease)

    def _adopt(self, lease: _Lease) -> None:
        with self._lock:
            lease.save(self._path)

    def next(self) -> str:
        with self._lock:
            if eouid := next(self._stride, None):
                return eouid
            lease = _Lease.load(self._path)
            if lease is None or lease.written_off + _STRIDE > lease.block.count:
                raise Refused(503, "this site has leased no identifiers", "run `tesela up`")
            _Lease(block=lease.block, written_off=lease.written_off + _STRIDE).save(self._path)
            root, first = lease.block.root, lease.block.first + lease.written_off
            self._stride = (f"{root}.{number}" for number in range(first, first + _STRIDE))
            return next(self._stride)
