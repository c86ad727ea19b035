"""`tesela reindex` and `tesela scrub`."""

import asyncio
from typing import Annotated

import typer

from tesela_services.contract.errors import Problem
from tesela_services.contract.snapshots import UpkeepClient

from ..federation import Federation, opened
from ..indexing import await_level
from ..state import Home
from .meter import Meter
from .options import FAILED, PARTIAL, Json, Vo
from .output import complain, count, print_json, say


def reindex(site: Annotated[str, typer.Argument(metavar="SITE")], vo: Vo = None) -> None:
    """Build a site's index again from its stored objects, and return when it is level."""

    async def rebuild() -> int:
        async with opened(Home.of(vo)) as federation:
            storage = UpkeepClient(federation.caller, federation.archive(site).address)
            await storage.reindex()
            await await_level(storage, meter)
            return (await storage.status()).objects or 0

    with Meter() as meter:
        objects = asyncio.run(rebuild())
    say(f"Rebuilt the index of {site.lower()}, with {count(objects, 'object')}.", "bold green")


def scrub(
    site: Annotated[
        str | None, typer.Argument(metavar="[SITE]", help="Every site that you run, by default.")
    ] = None,
    vo: Vo = None,
    as_json: Json = False,
) -> None:
    """Decrypt and verify every stored object, and name those that are damaged or missing."""

    async def run() -> tuple[dict[str, int], list[dict[str, str]], dict[str, str], list[str]]:
        async with opened(Home.of(vo)) as federation:
            archives = federation.desired.playing("archive")
            own = [name for name, one in archives.items() if one.managed]
            sites = [federation.archive(site).site] if site else own
            found = await _scrub(federation, sites, meter)
            return *found, [] if site else sorted(archives.keys() - own)

    with Meter() as meter:
        checked, damaged, missing, joined = asyncio.run(run())
    if as_json:
        told = {"checked": checked, "damaged": damaged, "missing_sites": missing}
        print_json({"ok": not (damaged or missing), **told, "left_to_their_admins": joined})
    else:
        for one in damaged:
            say(f"{one['site']}: {one['instance']} of study {one['study']} {one['problem']}", "red")
        for name, number in checked.items():
            bad = sum(one["site"] == name for one in damaged)
            say(f"{name}: verified {count(number, 'object')}; {bad or 'none'} damaged or missing.")
        for name in joined:
            say(f"{name}: left to its own admin.")
    for name, why in missing.items():
        complain(f"cannot verify all of {name}: {why}")
    if damaged:
        complain(
            f"{count(len(damaged), 'object')} cannot be read",
            "send the originals again, which repairs them",
        )
        raise typer.Exit(FAILED)
    if missing:
        raise typer.Exit(FAILED if len(missing) == len(checked) else PARTIAL)


async def _scrub(
    federation: Federation, sites: list[str], meter: Meter
) -> tuple[dict[str, int], list[dict[str, str]], dict[str, str]]:
    checked, totals = dict.fromkeys(sites, 0), dict[str, int]()
    damaged, missing = list[dict[str, str]](), dict[str, str]()

    async def at(site: str) -> None:
        storage = UpkeepClient(federation.caller, federation.archive(site).address)
        try:
            totals[site] = (await storage.status()).objects or 0
            async for found in storage.scrub():
                checked[site] = found.checked
                if found.problem:
                    damaged.append({"site": site} | found.model_dump(exclude={"checked"}))
                meter("Verifying", sum(checked.values()), sum(totals.values()))
        except Problem as problem:
            missing[site] = problem.message

    await asyncio.gather(*map(at, sites))
    return checked, damaged, missing
