"""Replacing the intermediate CA, and keeping an operator's own trust in step with it."""

import asyncio
import contextlib
from typing import NamedTuple

from tesela_services.contract import certificates
from tesela_services.contract.caller import Caller
from tesela_services.contract.clients import RegistryClient
from tesela_services.contract.errors import Problem
from tesela_services.contract.messages import Readmission, Succession
from tesela_services.contract.names import CENTRE

from .federation import Federation
from .hearing import unheard
from .waiting import attempts

MOVE_SECONDS = 5
_RETIRE_SECONDS = 15
_GREETING_SECONDS = 3


class Rotation(NamedTuple):
    succession: Succession
    unheard: dict[str, str]  # the places that still accept the old one, and why

    @property
    def retired(self) -> bool:
        return self.succession.oldest_generation >= self.succession.generation


async def rotate(federation: Federation, force: bool) -> Rotation:
    """The registry retires the old one once nobody needs it. `force` does not wait for that."""
    registry, patience = federation.registry, federation.desired.patience
    candidate = await registry.candidate()
    await registry.install(federation.root.certify_registry(candidate.request, candidate.after))
    async for _ in attempts(MOVE_SECONDS * patience):
        if not (behind := (await registry.succession()).behind):
            break
    if behind and force:
        await registry.retire()
    async for _ in attempts(0 if behind else _RETIRE_SECONDS * patience):
        if (rotation := Rotation(await registry.succession(), {})).retired:
            await asyncio.to_thread(federation.root.retire_before, rotation.succession.generation)
            return rotation._replace(unheard=await unheard(federation))
    return rotation


async def catch_up(federation: Federation) -> None:
    """Learn what was retired, and renew a joined site's admin. With the centre away, it can wait.

    It shows no certificate, since the admin's may have expired.
    """
    root, desired = federation.root, federation.desired
    caller = Caller(desired.vo, root.tls(), federation.route)
    registry = RegistryClient(caller, desired.central("authority").address)
    try:
        with contextlib.suppress(Problem):
            greeting = await registry.greeting(_GREETING_SECONDS * desired.patience)
            root.retire_before(greeting.oldest_generation)
            if desired.seat != CENTRE and root.site_chain_is_due(greeting.generation):
                request = certificates.request_for(root.site_key())
                order = Readmission(site=desired.seat, request=request)
                root.adopt(root.ca, await registry.readmit(order))
    finally:
        await caller.close()
