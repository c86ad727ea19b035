"""What the protocols are served from: a site's own archive, or one that is attached."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import partial
from typing import IO, NamedTuple, Protocol, TypeVar

from ..contract.errors import Refused
from ..contract.searches import Attributes, Match, Query
from .resources import Resource

T = TypeVar("T")
_AT_ONCE = 1 << 20


class SourceObject(NamedTuple):
    resource: Resource
    sop_class: str
    digest: str  # of its data set, or empty where that is not known
    # A seekable Part 10 file or bare data set. Blocks.
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    lasting: bool = False  # else it can be opened only until the next is asked for
    attributes: Attributes | None = None  # where they were read on the way


class Source(Protocol):
    async def search(self, query: Query) -> list[Match]:
        """The matches in `matching.order`, each with a RetrieveAETitle."""

    async def tag(self, resource: Resource) -> str:
        """An ETag, equal for equal content. Raises `not_found` as `objects` does."""

    def objects(self, resource: Resource) -> AsyncGenerator[SourceObject, None]:
        """The objects of a resource. Raises `not_found` if there are none."""


class Gone(Refused):
    """An object was deleted between being listed and being read."""

    def __init__(self) -> None:
        super().__init__(404, "cannot find that object: it has just been deleted")


def not_found() -> Refused:
    return Refused(404, "cannot find that study, series or instance")


async def in_thread(
    pieces: Generator[T, None, None], ahead: bool = False
) -> AsyncGenerator[T, None]:
    """Iterate in a thread, a megabyte or so at a time: each trip costs more than a small piece.

    With `ahead`, the thread makes the next pieces while these are used.
    """

    def some() -> tuple[list[T], Exception | None]:
        taken, size = [], 0
        try:
            for piece in pieces:
                taken.append(piece)
                if (size := size + (len(piece) if isinstance(piece, bytes) else 0)) >= _AT_ONCE:
                    return taken, None
        except Exception as error:
            return taken, error
        return taken, StopIteration()

    run = partial(asyncio.get_running_loop().run_in_executor, None, copy_context().run, some)
    ending, making = None, None
    while ending is None:
        taken, ending = await (making or run())
        making = run() if ahead and ending is None else None
        for piece in taken:
            yield piece
    if not isinstance(ending, StopIteration):
        raise ending
