"""`tesela token`."""

import asyncio
import getpass
import os
from typing import Annotated

import typer

from tesela_services.contract.messages import (
    MAX_TOKEN_SECONDS,
    Token,
    TokenOrder,
)
from tesela_services.contract.names import UserRole

from ..federation import opened
from ..state import Home
from .options import Json, Vo, seconds_in
from .output import print_json


def token(
    role: Annotated[
        UserRole, typer.Option(case_sensitive=False, help="What it allows.")
    ] = "reader",
    user: Annotated[str | None, typer.Option(help="Whom it is for; you, by default.")] = None,
    expires: Annotated[str, typer.Option(help="Its lifetime, such as 90s, 12h or 30d.")] = "24h",
    group: Annotated[
        list[str] | None, typer.Option(help="Limit it to this group; can be repeated.")
    ] = None,
    vo: Vo = None,
    as_json: Json = False,
) -> None:
    """Print a bearer token for DICOMweb clients."""
    seconds = seconds_in(expires, MAX_TOKEN_SECONDS)
    name = (user or _login()).encode(errors="replace").decode()[:200]

    async def ask() -> Token:
        async with opened(Home.of(vo)) as federation:
            federation.require_lead("issue tokens")
            groups = tuple(federation.known_group(one) for one in group or ())
            return await federation.registry.token(
                TokenOrder(role=role, user=name, seconds=seconds, groups=groups)
            )

    issued = asyncio.run(ask())
    if as_json:
        print_json(issued.model_dump())
    else:
        print(issued.token)


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return f"uid {os.getuid()}"
