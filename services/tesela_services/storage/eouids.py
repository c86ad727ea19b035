"""EOUIDs, the names of stored objects, from a lease so large that writing needs no network."""

import asyncio
import threading
from collections.abc import Callable, Iterator
from functools import partial

from ..contract.clients import IdentifierClient
from ..contract.errors import Refused
from ..contract.files import Record
from ..contract.messages import Block
from ..runtime.records import Records

_BLOCK = 10**9
# Identifiers are written off on disk this many at a time, so a crash skips some and repeats none.
_STRIDE = 10_000
_PAGE = 1000  # of names that are looked up at once
# Skipped after a change of server, which may have lost the last strides that were written off.
_LEAP = 100 * _STRIDE


class _Lease(Record):
    block: Block
    written_off: int


class _SharedLease(_Lease):
    server: str = ""  # that took the last stride


class Eouids:
    """Allocates EOUIDs. A lost or damaged lease is replaced, and a stale one wound forward."""

    def __init__(
        self, records: Records, in_use: Callable[[list[str]], bool], server: Callable[[], str]
    ) -> None:
        self._file, self._lock = records.file("data/lease.json"), records.lock("lease")
        self._in_use, self._server, self._own = in_use, server, threading.Lock()
        self._kind = _SharedLease if records.is_shared else _Lease
        self._file.load_if_whole(self._kind)  # which refuses a newer one
        self._stride: Iterator[str] = iter(())  # this replica's own

    async def replenish(self, identifier: IdentifierClient) -> None:
        """Lease a block when there is none, or half of it is gone."""
        lease = await asyncio.to_thread(self._file.load_if_whole, self._kind)
        if lease is None or lease.written_off > lease.block.count // 2:
            lease = _Lease(block=await identifier.lease(_BLOCK), written_off=0)
            await asyncio.to_thread(self._adopt, lease)

    def _adopt(self, lease: _Lease) -> None:
        with self._lock:
            self._file.save(lease)

    def next(self) -> str:
        with self._own:
            while (eouid := next(self._stride, None)) is None:
                with self._lock:
                    root, numbers = self._next_stride()
                name = partial("{}.{}".format, root)
                pages = (numbers[at : at + _PAGE] for at in range(0, _STRIDE, _PAGE))
                is_used = any(self._in_use(list(map(name, page))) for page in pages)
                self._stride = map(name, () if is_used else numbers)
            return eouid

    def skip(self) -> None:
        """Skip this stride: a backend has one of its names, and may have those that follow."""
        with self._own:
            self._stride = iter(())

    def _next_stride(self) -> tuple[str, range]:
        lease = self._file.load_if_whole(self._kind)
        if isinstance(lease, _SharedLease) and lease.server != (server := self._server()):
            leapt = lease.written_off + _LEAP
            lease = _SharedLease(block=lease.block, written_off=leapt, server=server)
        if lease is None or lease.written_off + _STRIDE > lease.block.count:
            raise Refused(503, "this site has leased no identifiers", "run `tesela up`")
        self._file.save(lease.model_copy(update={"written_off": lease.written_off + _STRIDE}))
        first = lease.block.first + lease.written_off
        return lease.block.root, range(first, first + _STRIDE)
