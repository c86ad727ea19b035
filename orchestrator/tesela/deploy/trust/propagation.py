"""Trust propagation: revocations and retired CAs, from the registry to services and operators."""

import asyncio
import contextlib

from tesela_services.contract import certificates
from tesela_services.contract.caller import Caller
from tesela_services.contract.clients import RegistryClient
from tesela_services.contract.errors import Problem
from tesela_services.contract.messages import AdminRenewal

from ...federation.client import VoClient
from ...federation.probe import probe
from ...planning.desired import Instance
from ...system.polling import attempts

PROPAGATION_SECONDS = 5  # and one more for every 20 services
_GREETING_SECONDS = 3


async def await_propagation(client: VoClient) -> dict[str, str]:
    """The places with a service that does not have it on its disk, each with the reason."""
    desired, registry = client.desired, client.registry
    absent = (await registry.status()).awaited
    waiting = [i for i in desired.instances if i.role and not i.hidden and i.site not in absent]
    silent: dict[str, str] = {}

    async def lags(instance: Instance, latest: str) -> bool:
        health = await probe(client, instance)
        if health.status is None:
            silent.setdefault(instance.site, health.problem)
        return health.status is not None and health.status.trust != latest

    async for _ in attempts((PROPAGATION_SECONDS + len(waiting) // 20) * desired.time_scale):
        latest = (await registry.trust()).version
        lagging = await asyncio.gather(*(lags(one, latest) for one in waiting))
        if not (waiting := [one for one, lag in zip(waiting, lagging, strict=True) if lag]):
            break
    late = {one.site: f"{one} has not reached the registry" for one in waiting}
    return dict(sorted((late | silent).items()))


async def refresh_trust(client: VoClient) -> None:
    """Learn what was retired, and renew a joined site's admin. With the centre away, it can wait.

    It shows no certificate, since the admin's may have expired.
    """
    pki, desired = client.pki, client.desired
    caller = Caller(desired.vo, pki.tls(), client.route)
    registry = RegistryClient(caller, desired.central("authority").address)
    try:
        with contextlib.suppress(Problem):
            greeting = await registry.greeting(_GREETING_SECONDS * desired.time_scale)
            pki.retire_before(greeting.oldest_generation)
            if not desired.is_lead and pki.site_chain_is_due(greeting.generation):
                request = certificates.request_for(pki.site_key())
                order = AdminRenewal(site=desired.own_place, request=request)
                pki.adopt(pki.ca, await registry.renew_admin(order))
    finally:
        await caller.close()
