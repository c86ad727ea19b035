"""WADO-RS (PS3.18 10.4) and WADO-URI (PS3.18 9), from any source."""

from collections import deque
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import replace
from functools import partial

from aiohttp import web

from ...contract.errors import BadInput, Refused
from ...contract.multipart import Framing
from ...runtime import jobs
from ...runtime.access import Rule
from ...runtime.web import Route, pause_for_searches
from ..auditing import OBJECTS, retrieving
from ..objects import library_errors
from ..resources import CONTENT_HEADER, RETRIEVE_PATHS, ROOT, URI_PATHS, Resource, root_for
from ..source import Gone, Source, SourceObject, in_thread, not_found
from ..transcode import AS_STORED
from . import parts
from .accept import BYTES, DICOM, JSON, choices, require_json, unacceptable
from .descriptions import Descriptions
from .metadata import MetadataEncoder
from .parts import Parts
from .render_options import FORMATS, RenderOptions

MAX_FRAMES_ASKED = 10_000
THUMBNAIL = (128, 128)
_TOGETHER, _SENT_AT_ONCE = 256, 1 << 16  # objects; bytes

Maker = Callable[[SourceObject], Parts]


def routes(
    rule: Rule,
    source_for: Callable[[web.Request], Source],
    prefix: str = "",
    described: Descriptions | None = None,
) -> list[Route]:
    wado, instance = _Wado(source_for, described or Descriptions(0)), RETRIEVE_PATHS[-1]
    frames = instance + "/frames/{frames}"
    handlers = {
        **dict.fromkeys(RETRIEVE_PATHS, wado.objects),
        **{f"{path}/metadata": wado.metadata for path in RETRIEVE_PATHS},
        **{f"{path}/rendered": wado.rendered for path in (*RETRIEVE_PATHS, frames)},
        **{f"{path}/thumbnail": wado.thumbnail for path in (*RETRIEVE_PATHS, frames)},
        frames: wado.frames,
        instance + "/bulk/{path:.+}": wado.bulk,
    }
    return [
        *(
            Route("GET", prefix + ROOT + path, rule, retrieving(handler))
            for path, handler in handlers.items()
        ),
        *(Route("HEAD", prefix + ROOT + path, rule, wado.locate) for path in RETRIEVE_PATHS),
        *(Route("GET", prefix + path, rule, retrieving(wado.uri)) for path in URI_PATHS),
    ]


def _picture_type(request: web.Request) -> str:
    for choice in choices(request):
        if kind := next(filter(choice.takes, FORMATS), None):
            return kind
    raise unacceptable(*FORMATS)


def _frame_numbers(text: str) -> list[int]:
    numbers = text.split(",")
    are_numbers = all(n.isascii() and n.isdigit() and len(n) < 10 for n in numbers)
    if len(numbers) > MAX_FRAMES_ASKED or not are_numbers:
        raise BadInput("cannot read that list of frames", "write numbers from 1, with commas")
    return list(map(int, numbers))


class _Wado:
    def __init__(
        self, source_for: Callable[[web.Request], Source], described: Descriptions
    ) -> None:
        self._source_for, self._described = source_for, described

    async def locate(self, request: web.Request) -> web.Response:
        """Answer HEAD. It needs no index, and the key only for an instance's content digest."""
        resource = Resource.of(request)
        headers = {"ETag": f'W/"{await self._source_for(request).tag(resource)}"'}
        if resource.instance and CONTENT_HEADER in request.headers:
            async with aclosing(self._parts(request, parts.content)) as items:
                async for item in items:
                    headers |= item if isinstance(item, dict) else {}
        return web.Response(headers=headers)

    async def _parts(
        self, request: web.Request, make: Maker, together: int = 1
    ) -> AsyncGenerator[dict[str, str] | bytes, None]:
        """Each object's parts. Stored objects are batched, which saves trips to a thread."""
        waiting = deque[SourceObject]()

        def made() -> Parts:
            while waiting:
                jobs.pause_for_searches()
                begun = False
                request[OBJECTS] = request.get(OBJECTS, 0) + 1
                try:
                    for item in make(waiting.popleft()):
                        begun = True
                        yield item
                except Gone:
                    if begun:
                        raise

        async with aclosing(self._source_for(request).objects(Resource.of(request))) as objects:
            while True:
                async for held in objects:
                    waiting.append(held)
                    if not held.lasting or len(waiting) == together:
                        break
                if not waiting:
                    return
                async for item in in_thread(made(), ahead=together > 1):
                    yield item
                    if isinstance(item, bytes) and len(item) >= _SENT_AT_ONCE:
                        await pause_for_searches(request)
                await pause_for_searches(request)

    async def _send(
        self, request: web.Request, make: Maker, multipart: bool, together: int = 1
    ) -> web.StreamResponse:
        """Send the first part, or all. Nothing is sent until some content has been verified."""
        response, framing, before = web.StreamResponse(), None, b""
        async with aclosing(self._parts(request, make, together)) as items:
            async for item in items:
                if isinstance(item, bytes):
                    await response.prepare(request)
                    await response.write(before + item)
                    before = b""
                elif not multipart:
                    if response.prepared:
                        break
                    response.headers["Content-Type"] = item["Content-Type"]
                elif framing is None:
                    framing = Framing(item["Content-Type"].partition(";")[0])
                    response.headers["Content-Type"] = framing.content_type
                    before = framing.before_part(item)
                else:
                    before += framing.after_part + framing.before_part(item)
        if not response.prepared:
            raise Refused(404, "cannot find an image there")
        await response.write_eof(before + framing.after_part + framing.end if framing else b"")
        return response

    async def objects(self, request: web.Request) -> web.StreamResponse:
        accepted = [choice for choice in choices(request) if choice.takes(DICOM)]
        multipart = "instance" not in request.match_info or all(one.multipart for one in accepted)
        if not (syntaxes := [c.syntax or AS_STORED for c in accepted if c.multipart == multipart]):
            raise unacceptable(f'multipart/related; type="{DICOM}"')
        return await self._send(request, partial(parts.whole, syntaxes), multipart, _TOGETHER)

    async def metadata(self, request: web.Request) -> web.StreamResponse:
        require_json(request)
        root, encoder = root_for(request), MetadataEncoder()

        def make(held: SourceObject) -> Parts:
            key = held.digest, (url := f"{root}{held.resource.path}/bulk")
            if (text := self._described.get(key)) is None:
                with held.open() as file, library_errors("read its attributes"):
                    text = encoder.describe(file, url).encode(errors="replace")
                self._described.keep(key, text)
            yield text

        response, separator = web.StreamResponse(headers={"Content-Type": JSON}), b"["
        unsent = bytearray()
        async with aclosing(self._parts(request, make, _TOGETHER)) as items:
            async for item in items:
                assert isinstance(item, bytes)
                # An object a line, so that the broker can join answers without parsing them whole.
                unsent += separator + item + b"\n"
                separator = b","
                if len(unsent) > _SENT_AT_ONCE or not response.prepared:
                    await response.prepare(request)
                    await response.write(bytes(unsent))
                    unsent.clear()
                    await pause_for_searches(request)
        if not response.prepared:
            raise not_found()
        await response.write_eof(bytes(unsent) + b"]")
        return response

    async def frames(self, request: web.Request) -> web.StreamResponse:
        numbers, accepted = _frame_numbers(request.match_info["frames"]), choices(request)
        multipart = len(numbers) > 1 or any(choice.multipart for choice in accepted)
        return await self._send(request, partial(parts.frames, numbers, accepted), multipart)

    async def bulk(self, request: web.Request) -> web.StreamResponse:
        path, accepted = request.match_info["path"].upper(), choices(request)
        multipart = any(choice.multipart for choice in accepted)
        if not multipart:
            # Compressed frames are a part each, so one body can only hold them uncompressed.
            accepted = [choice._replace(syntax=None) for choice in accepted if choice.takes(BYTES)]
        return await self._send(request, partial(parts.bulk_data, path, accepted), multipart)

    async def rendered(self, request: web.Request) -> web.StreamResponse:
        numbers = _frame_numbers(request.match_info.get("frames", "1"))
        options = RenderOptions.of(request.query)
        make = partial(parts.pictures, numbers, options, _picture_type(request))
        multipart = len(numbers) > 1 or "instance" not in request.match_info
        return await self._send(request, make, multipart)

    async def thumbnail(self, request: web.Request) -> web.StreamResponse:
        numbers = _frame_numbers(request.match_info.get("frames", "1"))
        options = RenderOptions.of(request.query)
        options = replace(options, size=options.size or THUMBNAIL)
        make = partial(parts.pictures, numbers[:1], options, _picture_type(request))
        return await self._send(request, make, multipart=False)

    async def uri(self, request: web.Request) -> web.StreamResponse:
        query = request.query
        if "anonymize" in query:
            raise BadInput("cannot anonymise an object", "leave that parameter out")
        listed = query.get("contentType", "image/jpeg").split(",")
        asked = (one.partition(";")[0].strip() for one in listed)
        kind = next((one for one in asked if one in (DICOM, *FORMATS)), None)
        if kind is None:
            raise unacceptable(DICOM, *FORMATS)
        make = partial(parts.whole, [query.get("transferSyntax", AS_STORED)])
        if kind != DICOM:
            numbers = _frame_numbers(query.get("frameNumber", "1"))[:1]
            make = partial(parts.pictures, numbers, RenderOptions.of(query), kind)
        return await self._send(request, make, multipart=False)
