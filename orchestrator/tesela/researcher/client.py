"""A client for a VO of which this machine has only a login."""

import contextlib
import re
from collections.abc import AsyncIterator, Callable, Sequence

from tesela_services.contract.caller import NO_ROUTE, Caller
from tesela_services.contract.clients import OntologyClient
from tesela_services.contract.errors import BadInput, Problem, Refused
from tesela_services.contract.names import NAME_PATTERN, Address
from tesela_services.contract.overview import OVERVIEW_PATH, Overview

from ..state.logins import Login, file_of
from .address import BrokerAddress
from .broker import BROKER, BearerCaller, LoggedOut
from .renewal import StoredTokens


class ResearcherClient:
    def __init__(self, vo: str, caller: Caller) -> None:
        self._vo, self.caller = vo, caller
        self._seen: Overview | None = None

    async def searcher(self, sites: tuple[str, ...]) -> Address:
        return BROKER

    async def templates(self) -> OntologyClient:
        if not await self._overview():
            raise Problem(
                f"cannot read the templates of {self._vo}: its broker is too old to give them",
                "see them in the portal, or ask the VO's lead to upgrade",
            )
        return OntologyClient(self.caller, BROKER)

    async def sources(self, names: Sequence[str]) -> tuple[str, ...]:
        return await self._known("site", names, lambda seen: seen.sources)

    async def groups(self, names: Sequence[str]) -> tuple[str, ...]:
        return await self._known("group", names, lambda seen: seen.groups)

    async def _known(
        self, kind: str, names: Sequence[str], among: Callable[[Overview], tuple[str, ...]]
    ) -> tuple[str, ...]:
        seen = await self._overview() if names else None
        for name in names:
            if name.lower() in among(seen) if seen else re.fullmatch(NAME_PATTERN, name.lower()):
                continue
            choices = ", ".join(among(seen)) if seen else ""
            limit = " that you may use" if seen and seen.is_limited else ""
            raise BadInput(
                f"{self._vo} has no {kind} called {name!r}{limit}",
                f"use one of: {choices}" if choices else "ask the VO's lead",
            )
        return tuple(name.lower() for name in names)

    async def _overview(self) -> Overview | None:
        """A broker of 0.1.0 has none."""
        try:
            self._seen = self._seen or await self.caller.ask(Overview, BROKER, "GET", OVERVIEW_PATH)
        except Refused as refusal:
            if refusal.status not in NO_ROUTE:
                raise
        return self._seen


@contextlib.asynccontextmanager
async def logged_in(
    name: str, notice: Callable[[str, str], None]
) -> AsyncIterator[ResearcherClient]:
    if not (login := Login.load(file := file_of(name))):
        raise LoggedOut(f"you are not logged in to {name}", "run `tesela login URL`")
    tokens = StoredTokens(file, login, notice)
    caller = BearerCaller(BrokerAddress.parse(login.url), login.ca, tokens)
    async with contextlib.aclosing(caller):
        yield ResearcherClient(login.vo, caller)
