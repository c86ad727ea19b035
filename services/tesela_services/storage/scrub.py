"""Decrypting every object, to find damage before somebody needs the image."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncGenerator, AsyncIterator

from ..contract.errors import Problem
from ..contract.snapshots import Scrubbed, head
from ..dicom.examination import Examination
from .archive import Archive
from .entries import Entry
from .envelope import CHUNK

log = logging.getLogger(__name__)


async def scrub(archive: Archive) -> AsyncGenerator[bytes, None]:
    await asyncio.to_thread(archive.catalogue.require_whole)
    checked = 0
    async for entry, _ in archive.walk():
        found = Scrubbed(checked=checked + 1)
        async for problem in _read(archive, entry):
            if not problem:
                yield head("scrub", "reading", Scrubbed(checked=checked))
            elif await asyncio.to_thread(archive.current, entry) == entry:
                log.error("stored object %s %s", entry.eouid, problem)
                named = {"instance": entry.instance, "study": entry.study, "problem": problem}
                found = found.model_copy(update=named)
        checked += 1
        yield head("scrub", "read", found)


async def _read(archive: Archive, entry: Entry) -> AsyncIterator[str]:
    """Nothing for each whole chunk, and then what is wrong, if anything is."""
    key, examination = await archive.key.private(), Examination()
    try:
        opening = archive.open(entry, key)
        with contextlib.ExitStack() as stack:
            plain = await asyncio.to_thread(stack.enter_context, opening)
            while piece := await asyncio.to_thread(plain.read, CHUNK):
                await asyncio.to_thread(examination.feed, piece)
                if len(piece) == CHUNK:
                    yield ""
        if (await asyncio.to_thread(examination.finish)).digest != entry.digest:
            yield "is not the data set that was stored"
    except Problem as problem:
        yield problem.message.removeprefix(f"cannot read stored object {entry.eouid}: it ")
    except OSError as error:
        yield f"cannot be read: {error.strerror}"
