"""Observation: reading from the targets what runs, and probing each service."""

import asyncio
from collections.abc import Container
from functools import partial

from tesela_services.contract.errors import Unreachable
from tesela_services.contract.names import CENTRE

from ..federation.client import VoClient
from ..federation.probe import probe
from ..planning.desired import Instance
from ..planning.observed import Found, Health, Observation, Observed
from ..targets.base import Provider


async def observe(client: VoClient, asked: Container[str] | None = None) -> Observed:
    """What runs is read everywhere. With `asked`, only those places' services are probed."""
    wanted = client.desired.by_ref

    async def see(key: str, found: Found) -> Observation:
        instance = wanted.get(found.ref)
        if instance is None or found.state != "running" or not client.pki.ca:
            return Observation(target=key, found=found)
        if asked is not None and found.site not in asked:
            return Observation(target=key, found=found, health=Health(), asked=False)
        return Observation(target=key, found=found, health=await probe(client, instance))

    async def look(key: str) -> list[Observation]:
        try:
            found = await asyncio.to_thread(client.targets[key].observe)
        except Unreachable as problem:
            # A machine that is still booting, or hangs, is for `provision` to see to.
            machine = isinstance(client.targets[key], Provider)
            if key == client.desired.own_target and not machine:
                raise
            unknown = partial(Found, state="unknown", detail=problem.message, remedy=problem.remedy)
            found = [unknown(site=i.site, service=i.service) for i in client.desired.on(key)]
        return await asyncio.gather(*(see(key, one) for one in found))

    async def ask(instance: Instance) -> list[Observation]:
        """Of a joined site, only what it answers is known."""
        found = Found(site=instance.site, service=instance.service, state="running")
        return [seen] if (seen := await see(instance.target, found)).healthy else []

    theirs = [one for one in wanted.values() if not one.managed and one.site != CENTRE]
    everything = await asyncio.gather(*map(look, client.targets), *map(ask, theirs))
    return {seen.found.ref: seen for at_target in everything for seen in at_target}
