"""WADO-RS from whichever sites hold what is asked for."""

from contextlib import AsyncExitStack

from aiohttp import ClientResponse, web

from ..contract import multipart
from ..contract.caller import Caller
from ..contract.errors import BadInput, Problem, Refused
from ..contract.names import Address
from ..dicom.resources import ROOT, Resource, missing_warning
from .sites import DEADLINE, Sites, ask_all, on_behalf


class Retrieval:
    def __init__(self, caller: Caller, sites: Sites) -> None:
        self._caller, self._sites = caller, sites

    async def handle(self, request: web.Request) -> web.StreamResponse:
        resource = Resource.of(request)
        path, headers = ROOT + resource.path, on_behalf(request, "Accept")
        sites = self._sites.chosen(request)
        contents, missing = await self._locate(request, sites, path)
        if resource.instance and len(contents) > 1:
            names = ", ".join(copies[0].site for copies in contents)
            raise Refused(
                409,
                f"cannot choose: {names} hold different objects under that UID",
                f"ask one site, at /sites/SITE{ROOT}",
            )
        async with AsyncExitStack() as stack:
            sources: dict[str, ClientResponse] = {}
            failure: Problem | None = None
            for copies in contents:
                for site in copies:
                    opening = self._caller.open(site, "GET", path, headers=headers, deadline=None)
                    try:
                        sources[site.site] = await stack.enter_async_context(opening)
                        break
                    except Problem as problem:
                        failure, missing[site.site] = problem, problem.message
            if not sources:
                raise failure or _not_found(missing)
            response = web.StreamResponse()
            if missing:
                response.headers["Warning"] = missing_warning(missing)[0]
            await (_merge if len(sources) > 1 else _pass_through)(request, sources, response)
            return response

    async def _locate(
        self, request: web.Request, sites: list[Address], path: str
    ) -> tuple[list[list[Address]], dict[str, str]]:
        """The sites that hold it, grouped by equal content, and those that did not say."""
        if len(sites) == 1:
            return [sites], {}

        async def tag(site: Address) -> str | None:
            async with self._caller.open(
                site, "HEAD", path, headers=on_behalf(request), deadline=DEADLINE, accept=(404,)
            ) as response:
                return response.headers.get("ETag")

        tags, missing = await ask_all(sites, tag)
        contents: dict[str, list[Address]] = {}
        for site, found in tags.items():
            if found:
                contents.setdefault(found, []).append(site)
        return list(contents.values()), missing


def _not_found(missing: dict[str, str]) -> Refused:
    if not missing:
        return Refused(404, "cannot find that study, series or instance at any site")
    return Refused(
        503,
        f"cannot find it at the sites that answered; missing sites: {', '.join(missing)}",
        "try again when they are back",
    )


async def _pass_through(
    request: web.Request, sources: dict[str, ClientResponse], response: web.StreamResponse
) -> None:
    [source] = sources.values()
    response.headers["Content-Type"] = source.headers["Content-Type"]
    await response.prepare(request)
    async for chunk in source.content.iter_any():
        await response.write(chunk)
    await response.write_eof()


async def _merge(
    request: web.Request, sources: dict[str, ClientResponse], response: web.StreamResponse
) -> None:
    """One body from several, in which an object that two sites hold alike stands once."""
    framing, sent = multipart.Framing(), set()
    response.headers["Content-Type"] = framing.content_type
    await response.prepare(request)
    for site, source in sources.items():
        try:
            async for part in multipart.parts(source.headers, source.content):
                wanted = part.headers["ETag"] not in sent
                sent.add(part.headers["ETag"])
                if wanted:
                    location = f"/sites/{site}{part.headers['Content-Location']}"
                    await response.write(
                        framing.before_part({**part.headers, "Content-Location": location})
                    )
                async for chunk in part.chunks():
                    if wanted:
                        await response.write(chunk)
                if wanted:
                    await response.write(framing.after_part)
        except BadInput:
            raise Refused(502, f"cannot read what {site} sent") from None
    await response.write_eof(framing.end)
