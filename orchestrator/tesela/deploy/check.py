"""The end-to-end check: real work through every service, which leaves nothing behind."""

import asyncio
import contextlib
import os
import secrets
from collections.abc import Awaitable, Callable, Collection
from functools import partial

from tesela_services.contract.clients import (
    IdentifierClient,
    KeyServerClient,
    OntologyClient,
    SearchClient,
)
from tesela_services.contract.errors import Problem, Refused
from tesela_services.contract.files import Model
from tesela_services.contract.messages import Share, TokenRequest
from tesela_services.contract.names import CENTRE, Role
from tesela_services.contract.portal import SIGN_IN, PortalSettings
from tesela_services.contract.probes import (
    PROBE_OWNER,
    PROBE_PATIENT,
    PROBE_TEMPLATE,
    PROBE_TOKEN_SECONDS,
    PROBE_USER,
    new_probe_uid,
)
from tesela_services.contract.searches import Query

from ..data import synthetic, transfer
from ..federation.client import VoClient
from ..federation.probe import connect, get, probe
from ..planning.desired import Desired, Instance
from ..planning.observed import Observed, statuses_of

CHECK_SECONDS = 30
_CHECKS_AT_ONCE = 16
_TOKEN_TRIES = 16
_STATEFUL = ("archive", "key-holder", "authority", "templates", "identifiers", "gateway", "portal")

Check = Callable[[Instance], Awaitable[None]]


class Verdict(Model):
    site: str
    service: str
    check: str
    ok: bool
    error: str = ""


async def check(
    client: VoClient, sites: Collection[str] | None = None, *, losses: bool = True
) -> list[Verdict]:
    """Of some places, or of all that this operator can: a site that has not joined yet is none.

    Without `losses` it judges the software alone, and not what has become of the data.
    """
    desired = client.desired
    if sites is None:
        sites = {one.site for one in desired.instances if desired.own_place in (CENTRE, one.site)}
        sites -= await client.awaited_sites()
    proofs, turn = _Checks(client, losses), asyncio.Semaphore(_CHECKS_AT_ONCE)
    seconds = CHECK_SECONDS * desired.time_scale

    async def judge(instance: Instance, name: str, proof: Check) -> Verdict:
        verdict = partial(Verdict, site=instance.site, service=instance.service, check=name)
        try:
            async with turn, asyncio.timeout(seconds):
                await proof(instance)
        except Problem as problem:
            return verdict(ok=False, error=problem.message)
        except TimeoutError:
            return verdict(ok=False, error=f"{instance} did not finish within {seconds} s")
        return verdict(ok=True)

    # On another operator's machine, only Tesela's own services can be reached.
    reached = (one for one in desired.instances if one.role or one.site not in desired.elsewhere)
    chosen = (one for one in reached if one.site in sites)
    checks = (judge(one, *its) for one in chosen for its in proofs.of(one.role).items())
    return await asyncio.gather(*checks)


def data_losses(desired: Desired, observed: Observed) -> list[Verdict]:
    """What services that run have lost, which no step of a plan repairs."""
    own = (one for one in desired.instances if one.managed and one.role in _STATEFUL)
    statuses = statuses_of(observed)
    return [
        Verdict(site=one.site, service=one.service, check="answers", ok=False, error=status.trouble)
        for one in own
        if (status := statuses.get(one.ref)) and status.trouble
    ]


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise Problem(otherwise)


class _Checks:
    def __init__(self, client: VoClient, losses: bool) -> None:
        self._client, self._caller, self._losses = client, client.caller, losses
        self._broker = client.desired.central("gateway").address

    def of(self, role: Role | None) -> dict[str, Check]:
        work: dict[Role | None, dict[str, Check]] = {
            "archive": {"store, find, retrieve": self._image, "key rebuilds": self._key},
            "key-holder": {"share round trip": self._share},
            "templates": {"template round trip": self._template},
            "identifiers": {"distinct identifiers": self._identifiers},
            "authority": {"token accepted": self._token},
            "portal": {"page served": self._page},
        }
        if role == "portal" and not self._reaches_all_ports(self._client.desired.central(role)):
            del work[role]
        return {"answers": self._answers, **work.get(role, {})}

    async def _answers(self, instance: Instance) -> None:
        if instance.managed:
            target = self._client.targets.of(instance)
            found = await asyncio.to_thread(target.observe, instance.ref)
            _require(any(one.state == "running" for one in found), f"{instance} is not running")
        health = await probe(self._client, instance)
        counts = self._losses or instance.role not in _STATEFUL
        failure = health.problem or (health.status.trouble if health.status and counts else "")
        _require(not failure, failure)
        for name, port in instance.description.ports.items():
            if port.protocol == "dimse" and self._reaches_all_ports(instance):
                await connect(self._client, instance, name)

    def _reaches_all_ports(self, instance: Instance) -> bool:
        is_near = instance.managed and not self._client.targets.of(instance).is_elsewhere
        return is_near and not instance.hidden

    async def _image(self, archive: Instance) -> None:
        study, site = new_probe_uid(), archive.site
        sent = synthetic.image(
            os.urandom(synthetic.SIDE**2),
            StudyInstanceUID=study,
            SeriesInstanceUID=f"{study}.1",
            SOPInstanceUID=f"{study}.2",
            PatientID=PROBE_PATIENT,
        )
        await transfer.store(self._caller, archive.address, sent)
        try:
            query = Query(level="instance", match={"StudyInstanceUID": study}, sites=(site,))
            answer = await SearchClient(self._caller, self._broker).search(query)
            _require(not answer.missing_sites, "; ".join(answer.missing_sites.values()))
            _require(len(answer.matches) == 1, f"the probe stored at {site} was not found")
            path = f"/sites/{site}/dicom-web/studies/{study}/series/{study}.1/instances/{study}.2"
            headers = {"Accept": "application/dicom"}
            back = await self._caller.send(self._broker, "GET", path, headers=headers)
            _require(back == sent, f"the probe came back changed from {site}")
        finally:
            # No search shows a probe, and the site clears away one that is left.
            with contextlib.suppress(Problem):
                await self._client.storage(archive.site).delete(study)

    async def _key(self, archive: Instance) -> None:
        await self._client.storage(archive.site).verify_key()

    async def _share(self, server: Instance) -> None:
        service, name = KeyServerClient(self._caller, server.address), secrets.token_hex(8)
        share = Share(point=1, value=secrets.token_hex(32))
        await service.put(PROBE_OWNER, name, share)
        back = await service.get(PROBE_OWNER, name)
        await service.delete(PROBE_OWNER, name)
        _require(back == share, f"the probe share came back changed from {server}")

    async def _template(self, server: Instance) -> None:
        service = OntologyClient(self._caller, server.address)
        sent = synthetic.template(PROBE_TEMPLATE)
        added = await service.add(sent)
        back = await service.get(PROBE_TEMPLATE, added.version)
        await service.remove(PROBE_TEMPLATE, added.version)
        _require(back == sent, f"the probe template came back changed from {server}")

    async def _identifiers(self, server: Instance) -> None:
        service = IdentifierClient(self._caller, server.address)
        first, second = await service.lease(2), await service.lease(2)
        _require(second.first >= first.first + 2, f"{server} gave the same identifiers twice")

    async def _page(self, portal: Instance) -> None:
        await get(self._client, portal, "web", SIGN_IN, PortalSettings.of(portal.config).is_secure)

    async def _token(self, registry: Instance) -> None:
        order = TokenRequest(role="admin", user=PROBE_USER, seconds=PROBE_TOKEN_SECONDS)
        token = (await self._client.registry.token(order)).token
        headers = {"Authorization": f"Bearer {token}"}
        asking = partial(self._caller.send, self._broker, "GET", "/v1/status", headers=headers)
        for _ in range(_TOKEN_TRIES):  # A registry that began anew has yet to tell its new key.
            with contextlib.suppress(Refused):
                await asking()
                return
            await asyncio.sleep(0.25)
        await asking()
