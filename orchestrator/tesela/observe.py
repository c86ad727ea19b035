"""Reading from the targets what runs, and asking each service how it is."""

import asyncio
import contextlib
from collections.abc import Container
from functools import partial

import aiohttp

from tesela_services.contract.caller import Way
from tesela_services.contract.clients import Client
from tesela_services.contract.errors import Problem, Unreachable
from tesela_services.contract.names import CENTRE, authority

from .desired import Instance
from .federation import Federation
from .observed import Health, Observed, Seen
from .targets import Found, Provider

PROBE_SECONDS = 5.0
_PROBES_AT_ONCE = 32
_NEAR_SECONDS, _FAR_SECONDS = 0.1, 0.7


async def observe(federation: Federation, asked: Container[str] | None = None) -> Observed:
    """What runs is read everywhere. With `asked`, only those places' services are probed."""
    wanted, turn = federation.desired.by_ref, asyncio.Semaphore(_PROBES_AT_ONCE)

    async def see(key: str, found: Found) -> Seen:
        instance = wanted.get(found.ref)
        if instance is None or found.state != "running" or not federation.root.ca:
            return Seen(target=key, found=found)
        if asked is not None and found.site not in asked:
            return Seen(target=key, found=found, health=Health(), asked=False)
        async with turn:
            return Seen(target=key, found=found, health=await probe(federation, instance))

    async def look(key: str) -> list[Seen]:
        try:
            found = await asyncio.to_thread(federation.targets[key].observe)
        except Unreachable as problem:
            # A machine that is still booting, or hangs, is for `provision` to see to.
            machine = isinstance(federation.targets[key], Provider)
            if key == federation.desired.own_target and not machine:
                raise
            unknown = partial(Found, state="unknown", detail=problem.message, remedy=problem.remedy)
            found = [
                unknown(site=r.site, service=r.service)
                for r, i in wanted.items()
                if i.target == key
            ]
        return await asyncio.gather(*(see(key, one) for one in found))

    async def ask(instance: Instance) -> list[Seen]:
        """Of a joined site, only what it answers is known."""
        seen = await see(
            instance.target, Found(site=instance.site, service=instance.service, state="running")
        )
        return [seen] if seen.healthy else []

    theirs = [one for one in wanted.values() if not one.managed and one.site != CENTRE]
    everything = await asyncio.gather(*map(look, federation.targets), *map(ask, theirs))
    return {seen.found.ref: seen for at_target in everything for seen in at_target}


async def probe(federation: Federation, instance: Instance) -> Health:
    try:
        if instance.hidden:
            complaint = await asyncio.to_thread(federation.target_of(instance).health, instance)
            return Health(problem=complaint and f"{instance}: {complaint}")
        if instance.role:
            return Health(
                status=await Client(federation.caller, instance.address).status(PROBE_SECONDS)
            )
        health, ports = instance.description.health, instance.config.ports
        if port := health.port or next(iter(ports), None):
            if health.path:
                secure = instance.description.ports[port].protocol == "https"
                await get(instance, await federation.way_to(instance, port), health.path, secure)
            else:
                await connect(federation, instance, port)
    except Problem as problem:
        return Health(problem=problem.message)
    return Health()


async def connect(federation: Federation, instance: Instance, port: str) -> None:
    number, way = instance.config.ports[port], await federation.way_to(instance, port)
    try:
        async with asyncio.timeout(PROBE_SECONDS):
            reader, writer = await asyncio.open_connection(way.host, way.port)
        # A proxy in front of a dead port takes the connection, and then drops it.
        linger = _FAR_SECONDS if way.shown else _NEAR_SECONDS
        proxied = way.shown or instance.listen != instance.config.listen
        with contextlib.closing(writer), contextlib.suppress(TimeoutError):
            if proxied and not await asyncio.wait_for(reader.read(1), linger):
                raise ConnectionResetError
    except OSError:
        raise Problem(f"{instance} takes no connection on its {port} port, {number}") from None


async def get(instance: Instance, way: Way, path: str, secure: bool) -> None:
    url = f"{'https' if secure else 'http'}://{authority(way.host, way.port)}{path}"
    timeout = aiohttp.ClientTimeout(total=PROBE_SECONDS)
    try:
        # Nothing is sent or believed beyond the status, so any certificate will do.
        async with (
            aiohttp.ClientSession(timeout=timeout) as session,
            session.get(url, ssl=False, allow_redirects=False) as response,
        ):
            if response.status >= 300:
                raise Problem(f"{instance} answers {response.status} at {url}")
    except (aiohttp.ClientError, TimeoutError):
        raise Problem(f"{instance} does not answer at {url}") from None
