"""Making a lost catalogue again from the objects, so that they do not silently vanish."""

import asyncio
import logging

from ..contract.errors import NewerFormat, Problem
from .archive import Archive, entry_for
from .envelope import Keyring

log = logging.getLogger(__name__)


async def recover(archive: Archive) -> None:
    """Does its work only for a new catalogue, or one whose recovery was interrupted."""
    if archive.catalogue.is_complete():
        return
    if names := await asyncio.to_thread(lambda: list(archive.backend.names())):
        log.warning("the catalogue is new; reading %d objects to fill it", len(names))
        key = await _key(archive)
        # Where an interrupted write left two objects for one instance, the later was acknowledged.
        for name in sorted(names, key=lambda name: (len(name), name), reverse=True):
            await asyncio.to_thread(_enter, archive, name, key)
    archive.catalogue.mark_complete()


async def _key(archive: Archive) -> Keyring:
    if archive.key.sharing is None:
        raise Problem(
            "cannot read this site's objects: key.json and the catalogue are both missing",
            "put back key.json from a backup",
        )
    pause = 0.5
    while True:
        try:
            return await archive.key.private()
        except Problem as problem:
            log.warning("%s", problem.message)
            await asyncio.sleep(pause := min(pause * 1.5, 30))


def _enter(archive: Archive, eouid: str, key: Keyring) -> None:
    try:
        findings = archive.examine(eouid, key)
    except NewerFormat:
        raise
    except Problem as problem:
        log.error("%s", problem.message)
        return
    entry = entry_for(findings, eouid, archive.checksum(eouid))
    archive.catalogue.swap(None, entry, findings)
