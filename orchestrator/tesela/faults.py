"""Faults for test federations. They last until they are healed."""

import asyncio

from tesela_services.contract.config import FAULT
from tesela_services.contract.config import Fault as Cut
from tesela_services.contract.errors import BadInput

from .desired import Fault, Instance
from .federation import Federation, opened
from .preparation import Audience, Report
from .state import Home
from .upkeep import mend


def _struck(federation: Federation, fault: Fault) -> list[Instance]:
    here = [one for one in federation.desired.instances if one.site == fault.site]
    if not all(one.managed for one in here):
        raise BadInput(f"{fault.site} is run by its own admin", "ask them to run this there")
    if not (chosen := [one for one in here if fault.covers(one)]):
        names = ", ".join(one.service for one in here)
        raise BadInput(f"{fault.site} has no service called {fault.service!r}", f"use: {names}")
    return chosen


async def _sever(federation: Federation, fault: Fault, cut: bool) -> None:
    content = Cut(cut=cut).model_dump_json().encode()
    ours = (one for one in _struck(federation, fault) if one.role)
    await asyncio.gather(
        *(asyncio.to_thread(federation.target_of(i).write, i.ref, FAULT, content) for i in ours)
    )


async def inject(home: Home, fault: Fault, audience: Audience) -> list[Instance]:
    with home.locked(audience.waiting):
        async with opened(home) as federation:
            fault = fault.model_copy(
                update={"site": federation.known_site(fault.site, centre=True)}
            )
            struck, state = _struck(federation, fault), federation.state
            # On record first, or healing would undo it.
            faults = tuple(dict.fromkeys((*state.faults, fault)))
            home.save(state.model_copy(update={"faults": faults}))
            if fault.kind == "cut":
                await _sever(federation, fault, cut=True)
            else:
                await asyncio.gather(
                    *(asyncio.to_thread(federation.target_of(i).stop, i.ref) for i in struck)
                )
            return struck


async def heal(home: Home, audience: Audience) -> tuple[tuple[Fault, ...], Report]:
    """Returns when what was struck answers again."""
    with home.locked(audience.waiting):
        async with opened(home) as federation:
            faults, places = federation.state.faults, federation.state.spec.inventory.places
            for fault in faults:
                if fault.kind == "cut" and fault.site in places:
                    await _sever(federation, fault, cut=False)
            home.save(federation.state.model_copy(update={"faults": ()}))
        if not faults or federation.state.resting:
            return faults, Report(())
        async with opened(home) as federation:
            return faults, await mend(federation, audience)
