"""Making a lost catalogue again from the objects, so that they do not silently vanish."""

import asyncio
import logging
from typing import IO, cast

from ..contract.errors import BadInput, Problem
from .archive import Archive, checksum_of, examined
from .backends import Key
from .entries import entry_for
from .envelope import Damaged, Keyring, Opened

log = logging.getLogger(__name__)


async def recover(archive: Archive) -> None:
    """Does its work only for a new catalogue, or one whose recovery was interrupted."""
    if archive.catalogue.is_complete():
        return
    stores = archive.stores
    found = await asyncio.to_thread(lambda: [(k, s) for s in stores.used for k in stores.keys(s)])
    if found:
        log.warning("the catalogue is new; reading %d objects to fill it", len(found))
        ring = await _key(archive)
        # Where an interrupted write left two objects for one instance, the later was acknowledged.
        for key, store in sorted(found, key=lambda f: (len(f[0].name), f[0].name), reverse=True):
            await asyncio.to_thread(_enter, archive, key, store, ring)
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


def _enter(archive: Archive, key: Key, store: str, ring: Keyring) -> None:
    with archive.stores.backend(store).open(key) as stored:
        checksum = checksum_of(stored)
        stored.seek(0)
        try:
            findings = examined(cast(IO[bytes], Opened(key.name, stored, ring)))
        except (Damaged, BadInput) as problem:
            log.error("%s", problem.message)
            return
    entry = entry_for(findings, key.name, checksum, store)
    entered = archive.catalogue.get(entry.instance)
    if entered is None:
        archive.catalogue.swap(None, entry, findings)
    elif entered.eouid == entry.eouid and entered.store != store:
        archive.catalogue.places.expect(entry)
