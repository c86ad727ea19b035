"""WADO-RS (PS3.18 10.4) and WADO-URI (PS3.18 9), from any source."""

import json
from collections.abc import AsyncGenerator, Callable, Generator, Iterable
from contextlib import aclosing
from dataclasses import replace
from functools import partial

from aiohttp import web
from aiohttp.helpers import parse_mimetype

from ...contract.errors import BadInput, Refused
from ...contract.multipart import Framing
from ...contract.part10 import EXPLICIT_LITTLE
from ...runtime.access import Rule
from ...runtime.web import Route
from ..head import read_head
from ..objects import Parsed, library_errors
from ..pixels import Frames
from ..resources import RETRIEVE_PATHS, ROOT, URI_PATHS, Resource, root_for
from ..source import Held, Source, in_thread
from ..transcode import AS_STORED, part10
from .metadata import bulk, metadata
from .render import FORMATS, Look, render

MAX_FRAMES_ASKED = 10_000
THUMBNAIL = (128, 128)
_DICOM, _BYTES, _JSON = "application/dicom", "application/octet-stream", "application/dicom+json"
_CODECS = {
    "image/jpeg": ("4.50", "4.51", "4.57", "4.70"),
    "image/jls": ("4.80", "4.81"),
    "image/jp2": ("4.90", "4.91"),
    "image/jphc": ("4.201", "4.202", "4.203"),
    "image/dicom-rle": ("5",),
}
_MEDIA_TYPES = {f"1.2.840.10008.1.2.{end}": kind for kind, ends in _CODECS.items() for end in ends}

# A part's headers, followed by its content.
Parts = Generator[dict[str, str] | bytes, None, None]
Maker = Callable[[Held], Parts]


def routes(
    rule: Rule, source_for: Callable[[web.Request], Source], prefix: str = ""
) -> list[Route]:
    wado, instance = _Wado(source_for), RETRIEVE_PATHS[-1]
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
        *(Route("GET", prefix + ROOT + path, rule, handler) for path, handler in handlers.items()),
        *(Route("HEAD", prefix + ROOT + path, rule, wado.locate) for path in RETRIEVE_PATHS),
        *(Route("GET", prefix + path, rule, wado.uri) for path in URI_PATHS),
    ]


class _Accept:
    def __init__(self, request: web.Request) -> None:
        header = request.query.get("accept") or request.headers.get("Accept") or "*/*"
        ranked = sorted(
            map(parse_mimetype, header.split(",")),
            key=lambda one: one.parameters.get("q", "1"),
            reverse=True,
        )
        # Whether multipart, the media type, and the transfer syntax if one is named.
        self.choices: list[tuple[bool, str, str | None]] = []
        for one in ranked:
            kind, syntax = (
                f"{one.type}/{one.subtype}" + f"+{one.suffix}" * bool(one.suffix),
                one.parameters.get("transfer-syntax"),
            )
            multipart = one.type in ("multipart", "*")
            self.choices.append(
                (
                    multipart,
                    one.parameters.get("type", "*/*").lower() if multipart else kind,
                    syntax,
                )
            )

    def syntaxes(self, kind: str, multipart: bool, default: str) -> list[str]:
        fitting = (kind, kind.partition("/")[0] + "/*", "*/*")
        return [
            syntax or default
            for many, one, syntax in self.choices
            if many == multipart and one in fitting
        ]

    def picture(self) -> str:
        for _, kind, _ in self.choices:
            if kind in (*FORMATS, "image/*", "*/*"):
                return kind if kind in FORMATS else "image/jpeg"
        raise _unacceptable(", ".join(FORMATS))


def _unacceptable(offer: str) -> Refused:
    return Refused(406, "cannot give that media type", f"accept {offer}")


def _frame_numbers(text: str) -> list[int]:
    numbers = text.split(",")
    if len(numbers) > MAX_FRAMES_ASKED or not all(
        n.isascii() and n.isdigit() and len(n) < 10 for n in numbers
    ):
        raise BadInput("cannot read that list of frames", "write numbers from 1, with commas")
    return list(map(int, numbers))


class _Wado:
    def __init__(self, source_for: Callable[[web.Request], Source]) -> None:
        self._source_for = source_for

    async def locate(self, request: web.Request) -> web.Response:
        """HEAD needs neither the index nor the key."""
        tag = await self._source_for(request).tag(Resource.of(request))
        return web.Response(headers={"ETag": f'W/"{tag}"'})

    async def _parts(
        self, request: web.Request, make: Maker
    ) -> AsyncGenerator[dict[str, str] | bytes, None]:
        async with aclosing(self._source_for(request).objects(Resource.of(request))) as objects:
            async for held in objects:
                async for item in in_thread(make(held)):
                    yield item

    async def _send(self, request: web.Request, make: Maker, multipart: bool) -> web.StreamResponse:
        """The first part alone, or all. Nothing is sent until some content has been verified."""
        response, framing, before = web.StreamResponse(), None, b""
        async with aclosing(self._parts(request, make)) as parts:
            async for item in parts:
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
                    response.headers["Content-Type"], before = (
                        framing.content_type,
                        framing.before_part(item),
                    )
                else:
                    before += framing.after_part + framing.before_part(item)
        if not response.prepared:
            raise Refused(404, "cannot find an image there")
        await response.write_eof(before + framing.after_part + framing.end if framing else b"")
        return response

    async def objects(self, request: web.Request) -> web.StreamResponse:
        accept = _Accept(request)
        single = (
            accept.syntaxes(_DICOM, False, AS_STORED) if "instance" in request.match_info else []
        )
        if not (syntaxes := single or accept.syntaxes(_DICOM, True, AS_STORED)):
            raise _unacceptable(f'multipart/related; type="{_DICOM}"')
        return await self._send(request, partial(_object, syntaxes), multipart=not single)

    async def metadata(self, request: web.Request) -> web.StreamResponse:
        if not any(
            kind in (_JSON, "application/json", "application/*", "*/*")
            for _, kind, _ in _Accept(request).choices
        ):
            raise _unacceptable(_JSON)
        root = root_for(request)

        def make(held: Held) -> Parts:
            with held.open() as file, library_errors("read its attributes"):
                found = metadata(Parsed(file), f"{root}{held.resource.path}/bulk")
            yield json.dumps(found, ensure_ascii=False).encode(errors="replace")

        response, separator = web.StreamResponse(headers={"Content-Type": _JSON}), b"["
        async with aclosing(self._parts(request, make)) as parts:
            async for item in parts:
                assert isinstance(item, bytes)
                await response.prepare(request)
                # An object a line, so that the broker can join answers without parsing them whole.
                await response.write(separator + item + b"\n")
                separator = b","
        await response.write_eof(b"]")
        return response

    async def frames(self, request: web.Request) -> web.StreamResponse:
        numbers, accept = _frame_numbers(request.match_info["frames"]), _Accept(request)

        def make(held: Held) -> Parts:
            with held.open() as file, library_errors("read its frames"):
                yield from _frames(Parsed(file), numbers, accept)

        return await self._send(
            request, make, multipart=any(many for many, _, _ in accept.choices) or len(numbers) > 1
        )

    async def bulk(self, request: web.Request) -> web.StreamResponse:
        path, accept = request.match_info["path"].upper(), _Accept(request)

        def make(held: Held) -> Parts:
            with held.open() as file, library_errors("read its bulk data"):
                parsed = Parsed(file)
                if path == "7FE00010" and not parsed.native:
                    yield from _frames(
                        parsed, range(1, Frames(parsed).count + 1), accept, whole=True
                    )
                else:
                    pieces = bulk(parsed, path)
                    yield {"Content-Type": _BYTES}
                    yield from pieces

        return await self._send(request, make, multipart=any(many for many, _, _ in accept.choices))

    async def rendered(self, request: web.Request) -> web.StreamResponse:
        numbers = _frame_numbers(request.match_info.get("frames", "1"))
        several = len(numbers) > 1 or "instance" not in request.match_info
        return await self._pictures(
            request, numbers, Look.of(request.query), _Accept(request).picture(), several
        )

    async def thumbnail(self, request: web.Request) -> web.StreamResponse:
        numbers, look = (
            _frame_numbers(request.match_info.get("frames", "1")),
            Look.of(request.query),
        )
        look = replace(look, size=look.size or THUMBNAIL)
        return await self._pictures(request, numbers[:1], look, _Accept(request).picture(), False)

    async def _pictures(
        self, request: web.Request, numbers: list[int], look: Look, kind: str, several: bool
    ) -> web.StreamResponse:
        def make(held: Held) -> Parts:
            with held.open() as file, library_errors("render it"):
                parsed = Parsed(file)
                for number in numbers if "Rows" in parsed.dataset and parsed.spans else ():
                    yield {"Content-Type": kind}
                    yield render(parsed, number, look, kind)

        return await self._send(request, make, multipart=several)

    async def uri(self, request: web.Request) -> web.StreamResponse:
        query = request.query
        if "anonymize" in query:
            raise BadInput("cannot anonymise an object", "leave that parameter out")
        kinds = [
            one.partition(";")[0].strip()
            for one in query.get("contentType", "image/jpeg").split(",")
        ]
        kind = next((one for one in kinds if one in (_DICOM, *FORMATS)), None)
        if kind is None:
            raise _unacceptable(", ".join((_DICOM, *FORMATS)))
        if kind == _DICOM:
            return await self._send(
                request, partial(_object, [query.get("transferSyntax", AS_STORED)]), False
            )
        numbers = _frame_numbers(query.get("frameNumber", "1"))[:1]
        return await self._pictures(request, numbers, Look.of(query), kind, several=False)


def _object(syntaxes: list[str], held: Held) -> Parts:
    pieces = part10(held, syntaxes)
    first = next(pieces)
    yield {
        "Content-Type": f"{_DICOM}; transfer-syntax={read_head(first).transfer_syntax}",
        "Content-Location": ROOT + held.resource.path,
        "ETag": f'W/"{held.digest}"',
    }
    yield first
    yield from pieces


def _frames(parsed: Parsed, numbers: Iterable[int], accept: _Accept, whole: bool = False) -> Parts:
    """`whole` puts uncompressed frames in one part."""
    frames, kind = Frames(parsed), _MEDIA_TYPES.get(parsed.syntax, _BYTES)
    if absent := [number for number in numbers if not 1 <= number <= frames.count]:
        raise Refused(404, f"cannot find frame {absent[0]}: there are {frames.count}")
    for _, wanted, syntax in accept.choices:
        fits = syntax in (AS_STORED, parsed.syntax) or (
            syntax is None and wanted != "*/*" and wanted != _BYTES
        )
        if not parsed.native and fits and wanted in (kind, _BYTES, "image/*", "*/*"):
            for number in numbers:
                yield {"Content-Type": f"{kind}; transfer-syntax={parsed.syntax}"}
                yield frames.compressed(number)
            return
        if wanted in (_BYTES, "*/*") and syntax in (
            None,
            AS_STORED,
            EXPLICIT_LITTLE,
            parsed.syntax,
        ):
            for at, number in enumerate(numbers):
                if not (whole and at):
                    yield {"Content-Type": f"{_BYTES}; transfer-syntax={EXPLICIT_LITTLE}"}
                yield from frames.uncompressed(number)
            return
    raise _unacceptable(f'multipart/related; type="{_BYTES}"')
