"""A dataset as one zip file, with what `tesela dataset get` writes. It touches no disk."""

import asyncio
import hashlib
import io
import json
import zipfile
from collections.abc import Iterable, Mapping

from aiohttp import web

from ..contract.datasets.client import DatasetsClient, state_after
from ..contract.datasets.describing import descriptions
from ..contract.datasets.manifest import MANIFEST, Head, Line, line_for, written
from ..contract.datasets.messages import Dataset, Part
from ..contract.datasets.tables import ITEMS, REPORTS, Tables
from ..contract.errors import Problem
from ..contract.reports.content import content_of
from ..contract.reports.templates import Template
from ..contract.tree import from_json, nested
from .zipping import WriteBuffer

MAX_OBJECTS = 50_000  # Its manifest and its tables are made in memory.


class DatasetZip:
    def __init__(
        self, broker: DatasetsClient, dataset: Dataset, templates: Mapping[str, Template]
    ) -> None:
        self._broker, self._dataset = broker, dataset
        self._tables, self._out = Tables(templates, io.BytesIO()), WriteBuffer()
        self._lines: list[Line] = []
        self._digests: dict[str, str] = {}  # by file

    @property
    def is_partial(self) -> bool:
        every: Iterable[Part | Line] = (*self._dataset.parts, *self._lines)
        return any(one.state != "present" for one in every)

    async def list_objects(self) -> None:
        for part in self._dataset.parts:
            async for page in self._broker.pages(self._dataset, part):
                for one in page.objects:
                    self._lines.append(line := line_for(part.site, one, self._digests.get))
                    self._digests.setdefault(line.file, line.sha256)

    async def send(self, response: web.StreamResponse) -> None:
        """A failure ends the connection, so that no browser takes the file for whole."""
        with zipfile.ZipFile(self._out, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

            async def add(name: str, pieces: Iterable[bytes]) -> str:
                content = await asyncio.to_thread(b"".join, pieces)
                await asyncio.to_thread(archive.writestr, name, content)
                await response.write(self._out.taken())
                return hashlib.sha256(content).hexdigest()

            for at, line in enumerate(self._lines):
                if line.state == "present":
                    self._lines[at] = await self._add_object(archive, response, line)
            names = {f"{table}.csv": table for table in (REPORTS, ITEMS)}
            tables = {name: await add(name, self._tables.csv(its)) for name, its in names.items()}
            head = Head(**dict(self._dataset), tables=tables)
            for name, content in descriptions(head, self._tables).items():
                await add(name, [content])
            await add(MANIFEST, written(head, self._lines))
        await response.write_eof(self._out.taken())

    async def _add_object(
        self, archive: zipfile.ZipFile, response: web.StreamResponse, line: Line
    ) -> Line:
        try:
            if line.file not in archive.NameToInfo:
                await self._copy(archive, response, line)
        except Problem as problem:
            if line.file in archive.NameToInfo or (state := state_after(problem)) == "away":
                raise
            return line.model_copy(update={"state": state})
        if line.is_report:
            asking = self._broker.retrieve(line.site, line, "/metadata", "application/dicom+json")
            async with asking as reply:
                [metadata] = json.loads(await reply.read())
            if content := await asyncio.to_thread(lambda: content_of(nested(from_json(metadata)))):
                self._tables.add(line, content)
        return line

    async def _copy(
        self, archive: zipfile.ZipFile, response: web.StreamResponse, line: Line
    ) -> None:
        digest = hashlib.sha256()
        async with self._broker.retrieve(line.site, line) as reply:
            with archive.open(line.file, "w", force_zip64=True) as member:
                async for chunk in reply.content.iter_any():
                    digest.update(chunk)
                    await asyncio.to_thread(member.write, chunk)
                    await response.write(self._out.taken())
        if digest.hexdigest() != line.sha256:
            raise Problem(f"{line.site} has sent an object that is not the one that was frozen")
