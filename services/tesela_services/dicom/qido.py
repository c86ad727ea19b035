"""QIDO-RS (PS3.18 10.6) and its plain JSON twin, over anything that can answer a query."""

import json
import re
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from aiohttp import web

from ..contract.attributes import BY_KEYWORD, BY_TAG, UID_OF
from ..contract.errors import BadInput
from ..contract.messages import MAX_PAGE, MAX_WINDOW, Answer, Attributes, Level, Match, Query
from ..runtime.access import Rule
from ..runtime.web import Route, body
from .matching import conditions
from .resources import ROOT, Resource, missing_warning, origin, warning

DEFAULT_PAGE = 1000

Search = Callable[[web.Request, Query], Awaitable[Answer]]

_PATHS: dict[str, Level] = {
    "/studies": "study",
    "/series": "series",
    "/instances": "instance",
    "/studies/{study}/series": "series",
    "/studies/{study}/instances": "instance",
    "/studies/{study}/series/{series}/instances": "instance",
}


def routes(
    rule: Rule, search: Search, root_of: Callable[[str], str], prefix: str = ""
) -> list[Route]:
    """`root_of` gives the path under which a site's objects can be retrieved here."""

    async def qido(level: Level, request: web.Request) -> web.Response:
        query = _query(level, request)
        answer = await search(request, query.model_copy(update={"limit": query.limit + 1}))
        base = origin(request)
        page = [_as_json(one, base + root_of(one.site)) for one in answer.matches]
        response = web.Response(
            body=json.dumps(page[: query.limit], ensure_ascii=False).encode(),
            content_type="application/dicom+json",
        )
        notes = missing_warning(answer.missing_sites)
        asked = request.query.get("limit")
        if len(page) > query.limit and (asked is None or int(asked) > query.limit):
            notes.append(warning("There are additional results that can be requested"))
        if request.query.get("fuzzymatching", "").lower() == "true":
            notes.append(warning("fuzzymatching is not supported; the matching was literal"))
        if notes:
            response.headers["Warning"] = ", ".join(notes)
        return response

    async def plain(request: web.Request) -> Answer:
        query = await body(request, Query)
        conditions(query)
        return await search(request, query)

    return [
        Route("POST", f"{prefix}/v1/search", rule, plain),
        *(Route("GET", prefix + ROOT + p, rule, partial(qido, at)) for p, at in _PATHS.items()),
    ]


def _query(level: Level, request: web.Request) -> Query:
    match: Attributes = {}
    for key, value in request.query.items():
        # Every indexed attribute is returned, so includefield has nothing to add.
        if key in ("limit", "offset", "includefield", "fuzzymatching"):
            continue
        tagged = BY_TAG.get(int(key, 16)) if re.fullmatch(r"[0-9A-Fa-f]{8}", key) else None
        keyword = tagged.keyword if tagged else key
        if keyword not in match:
            match[keyword] = value
        elif keyword in BY_KEYWORD and BY_KEYWORD[keyword].vr in ("UI", "CS"):
            match[keyword] += f"\\{value}"
        else:
            raise BadInput(f"cannot match {keyword[:64]} twice", "give it once")
    match |= {
        key: uid for key, uid in zip(UID_OF.values(), Resource.of(request), strict=True) if uid
    }
    limit = min(_number(request, "limit", DEFAULT_PAGE, least=1), MAX_PAGE)
    offset = _number(request, "offset", 0, least=0)
    if offset + limit > MAX_WINDOW:
        raise BadInput(f"cannot page past {MAX_WINDOW} results", "narrow the search")
    query = Query(level=level, match=match, offset=offset, limit=limit)
    conditions(query)
    return query


def _number(request: web.Request, name: str, default: int, least: int) -> int:
    text = request.query.get(name, str(default))
    if not re.fullmatch(r"[0-9]{1,18}", text) or int(text) < least:
        raise BadInput(f"cannot use that {name}", f"give a whole number from {least} up")
    return int(text)


def _as_json(match: Match, root: str) -> dict[str, Any]:
    values = match.attributes
    found = {
        f"{attribute.tag:08X}": element(attribute.vr, value)
        for keyword, value in values.items()
        if (attribute := BY_KEYWORD.get(keyword))
    }
    resource = Resource(*(values.get(uid, "") for uid in UID_OF.values()))
    found["00080005"] = element("CS", "ISO_IR 192")
    found["00081190"] = element("UR", root + resource.path)
    return dict(sorted(found.items()))


def element(vr: str, text: str) -> dict[str, Any]:
    """One attribute in the DICOM JSON model (PS3.18 F.2)."""
    values: list[Any] = text.split("\\") if text else []
    if vr == "PN":
        scripts = ("Alphabetic", "Ideographic", "Phonetic")
        values = [
            {script: name for script, name in zip(scripts, one.split("="), strict=False) if name}
            for one in values
        ]
    elif vr in ("IS", "US"):
        values = [int(one) for one in values if re.fullmatch(r" *[+-]?[0-9]{1,12} *", one)]
    return {"vr": vr, "Value": values} if values else {"vr": vr}
