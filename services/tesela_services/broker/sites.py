"""The sites that the broker knows, and asking them all at once."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import TypeVar

from aiohttp import web

from ..contract.clients import RegistryClient
from ..contract.errors import Problem, Refused
from ..contract.messages import Directory
from ..contract.names import Address

T = TypeVar("T")

DEADLINE = 10.0


class Sites:
    """Follows the registry's directory, and keeps a copy for when the registry is away."""

    def __init__(self, cache: Path, registry: RegistryClient) -> None:
        self._cache, self._registry = cache, registry
        self._adopt(Directory.load(cache) or Directory())

    def _adopt(self, directory: Directory) -> None:
        self.version = directory.version
        self._archives = {m.site: m for m in directory.members if m.role == "archive"}
        self._published = bool(directory.members)

    async def watch(self) -> None:
        directory = await self._registry.directory(self.version)
        if directory.version != self.version:
            await asyncio.to_thread(directory.save, self._cache)
            self._adopt(directory)

    def chosen(self, request: web.Request, names: Sequence[str] = ()) -> list[Address]:
        """The site in the path, or those named, or all."""
        if not self._published:
            raise Refused(503, "cannot answer before the directory is published", "run `tesela up`")
        if "site" in request.match_info:
            names = [request.match_info["site"]]
        for name in names:
            if name not in self._archives:
                raise Refused(404, f"cannot find a site called {name[:64]}", "see `tesela status`")
        return [self._archives[name] for name in sorted(set(names) or self._archives)]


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
