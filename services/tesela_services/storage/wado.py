"""WADO-RS (PS3.18 10.4): objects as they were stored."""

import asyncio
import hashlib
from contextlib import closing

from aiohttp import web
from aiohttp.helpers import parse_mimetype

from ..contract.errors import Refused
from ..contract.multipart import Framing
from ..dicom.resources import ROOT, Resource
from .archive import Archive
from .catalogue import Entry

_MULTIPART = ("multipart/related", "multipart/*", "*/*")


class Wado:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive

    async def _entries(self, request: web.Request) -> list[Entry]:
        entries = await asyncio.to_thread(self._archive.catalogue.within, Resource.of(request))
        if not entries:
            raise Refused(404, "cannot find that study, series or instance")
        return entries

    async def locate(self, request: web.Request) -> web.Response:
        """HEAD needs neither the index nor the key. Equal tags mean equal content."""
        digests = sorted(entry.digest for entry in await self._entries(request))
        tag = hashlib.sha256("".join(digests).encode()).hexdigest()
        return web.Response(headers={"ETag": f'W/"{tag}"'})

    async def retrieve(self, request: web.Request) -> web.StreamResponse:
        entries = await self._entries(request)
        framing = Framing() if _wants_multipart(request, entries) else None
        key = await self._archive.key.private()
        response = web.StreamResponse(
            headers={"Content-Type": framing.content_type if framing else "application/dicom"}
        )
        for entry in entries:
            with closing(self._archive.read(entry, key)) as pieces:
                before = framing.before_part(_part_headers(entry)) if framing else b""
                while piece := await asyncio.to_thread(next, pieces, b""):
                    # Not before a piece has been verified, so that early damage gets a status.
                    await response.prepare(request)
                    await response.write(before + piece)
                    before = b""
            if framing:
                await response.write(framing.after_part)
        await response.write_eof(framing.end if framing else b"")
        return response


def _part_headers(entry: Entry) -> dict[str, str]:
    return {
        "Content-Type": f"application/dicom; transfer-syntax={entry.transfer_syntax}",
        "Content-Location": ROOT + entry.resource.path,
        "ETag": f'W/"{entry.digest}"',
    }


def _wants_multipart(request: web.Request, entries: list[Entry]) -> bool:
    stored = {entry.transfer_syntax for entry in entries}
    offered: dict[bool, set[str]] = {True: set(), False: set()}
    for choice in map(parse_mimetype, (request.headers.get("Accept") or "*/*").split(",")):
        kind, inner = f"{choice.type}/{choice.subtype}", choice.parameters.get("type", "*/*")
        syntax = choice.parameters.get("transfer-syntax", "*")
        if kind in _MULTIPART and inner.lower() in ("application/dicom", "*/*"):
            offered[True].add(syntax)
        elif kind == "application/dicom" and "instance" in request.match_info:
            offered[False].add(syntax)
    for multipart in (False, True):
        if "*" in offered[multipart] or stored <= offered[multipart]:
            return multipart
    raise Refused(
        406,
        f"cannot give that type or transfer syntax; it is stored as {', '.join(sorted(stored))}",
        'accept multipart/related; type="application/dicom"; transfer-syntax=*',
    )
