"""What each kind of step does."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from functools import cached_property

from tesela_services.contract.clients import RegistryClient, StorageClient
from tesela_services.contract.config import CERTIFICATE, DOORS, REQUEST, TRUST, Doors
from tesela_services.contract.errors import Problem
from tesela_services.contract.names import Ref

from .desired import Instance
from .federation import Federation
from .observe import probe
from .observed import Observed
from .plan import STARTS, Step, holdings
from .sharing import Holdings, sharing_order

LOG_LINES_IN_ERROR = 12
PUBLISH_SECONDS = 15
# A service with no port can only show its health by staying up.
_PORTLESS_SECONDS = 1.0


async def _attempts(seconds: float) -> AsyncIterator[None]:
    """Quickly at first, then more slowly, until the time is up."""
    deadline, pause = time.monotonic() + seconds, 0.02
    while time.monotonic() < deadline:
        yield
        await asyncio.sleep(pause)
        pause = min(pause * 1.1, 0.5)


class Actions:
    def __init__(
        self, federation: Federation, observed: Observed, refusals: Mapping[Ref, Problem]
    ) -> None:
        self._refusals = refusals
        self._federation, self._desired, self._observed = federation, federation.desired, observed
        self._statuses = {ref: seen.status for ref, seen in observed.items()}
        self._registry = RegistryClient(
            federation.caller, self._desired.central("authority").address
        )

    async def perform(self, step: Step) -> None:
        if step.action in STARTS:
            if step.ref in self._refusals:
                raise self._refusals[step.ref]
            await self._start(self._desired.by_ref[step.ref], anew=step.action == "restart")
        elif step.action == "share-key":
            await self._share_key(self._desired.by_ref[step.ref])
        elif step.action == "publish":
            await self._publish()
        else:
            target = self._federation.targets[self._observed[step.ref].target]
            await asyncio.to_thread(target.retire, step.ref)

    async def _start(self, instance: Instance, *, anew: bool) -> None:
        target = self._federation.target_of(instance)
        self._statuses[instance.ref] = None
        if anew:
            await asyncio.to_thread(target.stop, instance.ref)
        await asyncio.to_thread(target.start, instance)
        if cause := await self._await_health(instance):
            lines = await asyncio.to_thread(target.logs, instance.ref, LOG_LINES_IN_ERROR)
            log = "".join(f"\n  | {line}" for line in lines)
            raise Problem(
                f"cannot start {instance}: {cause}{log}",
                f"mend the cause and run `tesela up` again; `tesela logs {instance}` shows more",
            )

    async def _await_health(self, instance: Instance) -> str:
        """Enrols it if it asks. Returns why it is not healthy, or nothing."""
        target, seconds = (
            self._federation.target_of(instance),
            instance.description.health.start_seconds,
        )
        answered, last = False, "it did not start"
        if not instance.config.ports:
            await asyncio.sleep(_PORTLESS_SECONDS)
        async for _ in _attempts(seconds):
            found = next(iter(await asyncio.to_thread(target.observe, instance.ref)), None)
            if found is None or found.state in ("crashed", "stopped", "retired"):
                return f"it {found.detail if found and found.detail else 'is not running'}"
            if found.state != "running":
                continue
            if instance.role and not answered:
                request = await asyncio.to_thread(target.read, instance.ref, REQUEST)
                if request:
                    for name, text in (await self._certify(instance, request.decode())).items():
                        await asyncio.to_thread(target.write, instance.ref, name, text.encode())
                    answered = True
                    continue
            health = await probe(self._federation, instance)
            if health.status and health.status.doors != instance.doors:
                doors = Doors(hosts=instance.doors).model_dump_json().encode()
                await asyncio.to_thread(target.write, instance.ref, DOORS, doors)
            elif not health.problem:
                self._statuses[instance.ref] = health.status
                return ""
            last = health.problem
        return f"it was not healthy after {seconds} s: {last}"

    async def _certify(self, instance: Instance, request: str) -> dict[str, str]:
        """The files that answer a request, ending with the one that the service waits for."""
        if instance.role == "authority":
            return {CERTIFICATE: self._federation.root.certify_registry(request)}
        try:
            issued = await self._registry.enrol(instance, request, instance.config.names)
            return {TRUST: issued.trust.model_dump_json(), CERTIFICATE: issued.chain}
        except Problem as problem:
            raise Problem(f"cannot enrol {instance}: {problem.message}", problem.remedy) from None

    @cached_property
    def _holdings(self) -> Holdings:
        """First asked for once every key server has had its start."""
        return holdings(self._desired, self._statuses)

    async def _share_key(self, archive: Instance) -> None:
        status = self._statuses[archive.ref]
        sharing = status.sharing if status else None
        if order := sharing_order(archive.site, self._desired, sharing, self._holdings):
            await StorageClient(self._federation.caller, archive.address).share_key(order)

    async def _publish(self) -> None:
        directory, broker = self._desired.directory, self._desired.central("gateway")
        await self._registry.publish(directory)
        if self._statuses.get(broker.ref) is None:
            return  # Its own step has failed, and it reads the directory when it starts.
        async for _ in _attempts(PUBLISH_SECONDS):
            status = (await probe(self._federation, broker)).status
            if status and status.directory == directory.version:
                return
        raise Problem(
            f"cannot publish: {broker} did not take up the directory within {PUBLISH_SECONDS} s",
            f"see `tesela logs {broker}`",
        )
