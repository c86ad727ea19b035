"""Health probes of one service."""

import asyncio
import contextlib
from collections.abc import Callable

import aiohttp

from tesela_services.contract.clients import Client
from tesela_services.contract.errors import Problem, Refused
from tesela_services.contract.messages import Status
from tesela_services.contract.names import authority

from ..planning.desired import Instance
from ..planning.observed import Health
from ..system.polling import attempts
from .client import VoClient

PROBE_SECONDS = 5.0


_NEAR_SECONDS, _FAR_SECONDS = 0.1, 0.7
Done = Callable[[Status | None], object]


async def probe(client: VoClient, instance: Instance) -> Health:
    """One pod of several may go just as it is asked, which says nothing of the others."""
    async with client.probing:
        health = await _probe_once(client, instance)
        if health.problem and instance.pods and not health.refused:
            await asyncio.sleep(_NEAR_SECONDS)
            return await _probe_once(client, instance)
        return health


async def _probe_once(client: VoClient, instance: Instance) -> Health:
    try:
        if instance.hidden:
            failure = await asyncio.to_thread(client.targets.of(instance).health, instance)
            return Health(problem=failure and f"{instance}: {failure}")
        if instance.role:
            service = Client(client.caller, instance.address)
            return Health(status=await service.status(PROBE_SECONDS))
        health, ports = instance.description.health, instance.config.ports
        if port := health.port or next(iter(ports), None):
            if health.path:
                secure = instance.description.ports[port].protocol == "https"
                await get(client, instance, port, health.path, secure)
            else:
                await connect(client, instance, port)
    except Problem as problem:
        return Health(problem=problem.message, refused=isinstance(problem, Refused))
    return Health()


async def connect(client: VoClient, instance: Instance, port: str) -> None:
    number, endpoint = instance.config.ports[port], await client.endpoint(instance, port)
    try:
        async with asyncio.timeout(PROBE_SECONDS * client.desired.time_scale):
            reader, writer = await asyncio.open_connection(endpoint.host, endpoint.port)
        # A proxy in front of a dead port takes the connection, and then drops it.
        linger = _FAR_SECONDS if endpoint.shown else _NEAR_SECONDS
        proxied = endpoint.shown or instance.listen != instance.config.listen
        # So does a live one whose `callers` leave out its own machine.
        choosy = port == "dimse" and "callers" in instance.config.settings
        with contextlib.closing(writer), contextlib.suppress(TimeoutError):
            if proxied and not choosy and not await asyncio.wait_for(reader.read(1), linger):
                raise ConnectionResetError
    except OSError:
        raise Problem(f"{instance} takes no connection on its {port} port, {number}") from None


async def get(client: VoClient, instance: Instance, port: str, path: str, secure: bool) -> None:
    endpoint = await client.endpoint(instance, port)
    url = f"{'https' if secure else 'http'}://{authority(endpoint.host, endpoint.port)}{path}"
    timeout = aiohttp.ClientTimeout(total=PROBE_SECONDS * client.desired.time_scale)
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


async def await_status(
    client: VoClient, instance: Instance, seconds: float, done: Done = bool
) -> Status | None:
    """Probes until it answers, or until `done`. Returns the last status, also after `seconds`."""
    async for _ in attempts(seconds):
        if done(status := (await probe(client, instance)).status):
            break
    return status
