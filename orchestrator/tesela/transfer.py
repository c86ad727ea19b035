"""Sending objects to a site and fetching them back, over DICOMweb."""

import filecmp
import itertools
import json
from collections.abc import AsyncIterator
from pathlib import Path
from typing import BinaryIO

from tesela_services.contract import multipart
from tesela_services.contract.caller import Caller
from tesela_services.contract.errors import BadInput, Problem, Refused, Unreachable
from tesela_services.contract.names import Address
from tesela_services.contract.part10 import is_uid

_AS_STORED = 'multipart/related; type="application/dicom"; transfer-syntax=*'


async def store(caller: Caller, site: Address, content: bytes | BinaryIO) -> str:
    """Returns the SOP Instance UID once the object is durable."""
    async with caller.open(
        site,
        "POST",
        "/dicom-web/studies",
        data=content,
        headers={"Content-Type": "application/dicom"},
        deadline=None,
        accept=(409, 503),
    ) as response:
        answer = json.loads(await response.read())
    if stored := answer.get("00081199"):
        return str(stored["Value"][0]["00081155"]["Value"][0])
    if failed := answer.get("00081198"):
        raise Refused(response.status, failed["Value"][0]["0040A160"]["Value"][0])
    raise Refused(response.status, answer["error"], answer["remedy"])


async def fetch(
    caller: Caller, source: Address, path: str, folder: Path, missing: set[str]
) -> AsyncIterator[Path]:
    """Write each object under `path` to `folder`. Sites that did not answer go in `missing`."""
    async with caller.open(
        source, "GET", path, headers={"Accept": _AS_STORED}, deadline=None
    ) as reply:
        if warning := reply.headers.get("Warning"):
            missing.update(warning.partition("missing sites: ")[2].rstrip('"').split(", "))
        try:
            async for part in multipart.parts(reply.headers, reply.content):
                yield await _save(part, folder)
        except BadInput:
            raise Unreachable(f"the transfer from {source} broke off") from None


async def _save(part: multipart.Part, folder: Path) -> Path:
    """A file gets its name only when it is whole, and never replaces other content."""
    uid = part.headers.get("Content-Location", "").rpartition("/")[2]
    if not is_uid(uid):
        raise Problem("the answer holds an object with no UID")
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{uid}.part"
    try:
        with draft.open("wb") as file:
            async for chunk in part.chunks():
                file.write(chunk)
        names = (folder / f"{uid}{f'-{n}' if n > 1 else ''}.dcm" for n in itertools.count(1))
        free = next(n for n in names if not n.exists() or filecmp.cmp(n, draft, shallow=False))
        return draft.replace(free)
    finally:
        draft.unlink(missing_ok=True)
