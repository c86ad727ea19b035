"""The sites that the broker knows, and asking them all at once."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from aiohttp import web

from ..contract.errors import Problem, Refused
from ..contract.names import Address
from ..runtime.directory import Following
from ..runtime.web import PRINCIPAL

T = TypeVar("T")

DEADLINE = 10.0


class Sites:
    def __init__(self, directory: Following) -> None:
        self._directory = directory

    def chosen(self, request: web.Request, names: Sequence[str] = ()) -> list[Address]:
        """The site in the path, or those named, or all. A site's own operator gets only that."""
        directory, caller = self._directory.current, request[PRINCIPAL]
        if not directory.members:
            raise Refused(503, "cannot answer before the directory is published", "run `tesela up`")
        archives: dict[str, Address] = {m.site: m for m in directory.members if m.role == "archive"}
        if "site" in request.match_info:
            names = [request.match_info["site"]]
        if caller.member and not caller.role:
            if set(names) - {caller.member.site}:
                raise Refused(403, "cannot look at another site", "ask the VO's lead for a token")
            names = [caller.member.site]
        for name in names:
            if name not in archives:
                raise Refused(404, f"cannot find a site called {name[:64]}", "see `tesela status`")
        return [
            archives[name] for name in sorted(set(names) or archives.keys() - directory.awaited)
        ]


def on_behalf(request: web.Request, *more: str) -> dict[str, str]:
    """The user's token goes along, so that each site judges the user for itself."""
    names = ("Authorization", *more)
    return {name: request.headers[name] for name in names if name in request.headers}


async def ask_all(
    sites: Sequence[Address], ask: Callable[[Address], Awaitable[T]]
) -> tuple[dict[Address, T], dict[str, str]]:
    """The answers, and for each site that gave none, the reason."""
    missing: dict[str, str] = {}
    answers: dict[Address, T] = {}

    async def one(site: Address) -> None:
        try:
            answers[site] = await ask(site)
        except Problem as problem:
            missing[site.site] = problem.message

    await asyncio.gather(*map(one, sites))
    return {site: answers[site] for site in sites if site in answers}, dict(sorted(missing.items()))
