"""Sites' key shares: distributing and rotating them, and keeping each key's quorum."""

import asyncio
import contextlib
from functools import cached_property

from tesela_services.contract.clients import KeyServerClient
from tesela_services.contract.errors import Problem
from tesela_services.contract.messages import MAX_KEY_HOLDERS, KeySplit, Sharing, Status
from tesela_services.contract.names import CENTRE, Ref

from ...federation.client import VoClient
from ...federation.probe import Done, await_status
from ...planning.desired import Desired, Instance
from ...planning.key_sharing import (
    HeldShares,
    KeyPolicy,
    by_preference,
    present_holders,
    sharing_request,
)
from ...planning.observed import Observed, awaited, departed, held_shares, statuses_of
from ...planning.routing import through_link

LINK_SECONDS = 20
_ASKED_AT_ONCE = 16
_REDIAL_SECONDS = 4  # what a joined site's link takes to find a relay that has restarted


def require_spare(holder: str, desired: Desired, observed: Observed) -> None:
    """A site may come back on an empty machine, so no other key may depend on its shares."""
    statuses = statuses_of(observed)
    for site, archive in desired.with_role("archive").items():
        status = statuses.get(archive.ref)
        if status and status.sharing:
            others = {one.site for one in status.sharing.holders} - {
                holder,
                *departed(desired, statuses),
            }
            spare = len(others) >= status.sharing.threshold
        else:
            spare = desired.threshold == 2 or site in awaited(desired, statuses)
        if site != holder and not spare:
            raise Problem(
                f"cannot invite {holder} again: the key of {site} may depend on its share",
                f"lower keys.threshold or add a site, and run `tesela up` while {site} answers",
            )


class KeySharing:
    def __init__(self, client: VoClient, statuses: dict[Ref, Status | None]) -> None:
        """`statuses` is kept current by the steps that start services."""
        self._client, self._desired, self._statuses = client, client.desired, statuses
        relays = self._desired.with_role("relay").values()
        self._relay_was_up = all(statuses.get(one.ref) for one in relays)

    async def _refresh(self, services: list[Instance], seconds: float, done: Done = bool) -> None:
        waits = (await_status(self._client, one, seconds, done) for one in services)
        found = await asyncio.gather(*waits)
        self._statuses.update(zip((one.ref for one in services), found, strict=True))

    async def await_links(self) -> None:
        links = [i for i in self._desired.with_role("link").values() if self._statuses.get(i.ref)]
        seconds = LINK_SECONDS * self._desired.time_scale
        await self._refresh(links, seconds, lambda status: not (status and status.trouble))

    @cached_property
    def _survey(self) -> asyncio.Task[HeldShares]:
        """First asked for once every key server and link has had its start."""

        async def survey() -> HeldShares:
            await self.await_links()
            absent = {CENTRE, *awaited(self._desired, self._statuses)}
            theirs = [i for i in self._desired.instances if not i.managed and i.site not in absent]
            await self._refresh(theirs, 0 if self._relay_was_up else _REDIAL_SECONDS)
            return held_shares(self._desired, self._statuses)

        return asyncio.create_task(survey())

    async def share(self, archive: Instance) -> None:
        held, site = await self._survey, archive.site
        status, link = self._statuses.get(archive.ref), self._desired.with_role("link").get(site)
        linking = self._statuses.get(link.ref) if link else None
        if status is None or (linking and linking.trouble):
            return self._do_without(site, held, linking.trouble if linking else "")
        policy, held = await self._policy(site, status)
        renewed = status.lacks_own_part and not self._desired.is_lead
        if order := sharing_request(policy, status.sharing, held, rotate=renewed):
            await self._client.storage(archive.site).share_key(order)
        return None

    async def rotate(self, archive: Instance) -> KeySplit:
        site, status = archive.site, self._statuses.get(archive.ref)
        if status is None or status.sharing is None:
            why = "it has none yet" if status else "its storage does not answer"
            raise Problem(f"cannot rotate the key of {site}: {why}", "run `tesela up` first")
        policy, held = await self._policy(site, status)
        order = sharing_request(policy, status.sharing, held, rotate=True)
        assert order is not None
        return await self._client.storage(archive.site).share_key(order)

    async def _policy(self, site: str, status: Status) -> tuple[KeyPolicy, HeldShares]:
        if not self._desired.is_lead:
            return await self._as_its_admin_sees(site, status.sharing)
        return self._desired.key_policy(site), await self._survey

    def _do_without(self, site: str, held: HeldShares, trouble: str) -> None:
        """Its own key server and the centre's are enough for a threshold of two, whoever leaves."""
        at_centre = any(share.startswith(f"{site}/") for share in held.get(CENTRE, ()))
        safe = self._desired.threshold == 2 and at_centre
        # A joined site that is away has its key seen to by a later `up`.
        postponed = not self._desired.with_role("archive")[site].managed
        if safe if self._desired.departing else postponed:
            return
        if trouble:
            own = "run `tesela doctor`; if the centre has moved, `tesela join --relay HOST:PORT`"
            leads = "let the site dial out to that address, or set another as centre.relay.address"
            remedy = leads if self._desired.is_lead else own
            raise Problem(f"cannot link {site} to the centre: {trouble}", remedy)
        if site not in awaited(self._desired, self._statuses):
            raise Problem(
                f"cannot share the key of {site} again: its storage does not answer",
                "try again when it is back; until then no site that may hold its key is removed",
            )

    async def _as_its_admin_sees(
        self, site: str, sharing: Sharing | None
    ) -> tuple[KeyPolicy, HeldShares]:
        """It asks the key servers in the order of preference, until enough have answered."""
        directory = await self._client.registry.directory()
        servers = {m.site: through_link(m) for m in directory.members if m.role == "key-holder"}
        held: dict[str, frozenset[str]] = {}

        async def ask(holder: str) -> None:
            with contextlib.suppress(Problem):
                server = KeyServerClient(self._client.caller, servers[holder])
                held[holder] = frozenset(await server.held_for(site))

        before = [holder.site for holder in sharing.holders] if sharing else []
        rest = by_preference(site, before, servers.keys() - (set(directory.awaited) - {site}))
        while rest and len(held) < MAX_KEY_HOLDERS:
            await asyncio.gather(*map(ask, rest[:_ASKED_AT_ONCE]))
            del rest[:_ASKED_AT_ONCE]
        return KeyPolicy(site, directory.threshold, servers), held


async def require_spare_holder(client: VoClient, observed: Observed, place: str) -> None:
    """Before the key server of a place is restarted."""
    desired, statuses = client.desired, statuses_of(observed)
    keys = {
        site: status.sharing
        for site, archive in desired.with_role("archive").items()
        if (status := statuses.get(archive.ref)) and status.sharing
        if any(holder.site == place for holder in status.sharing.holders)
    }
    holders = {holder.site for sharing in keys.values() for holder in sharing.holders}
    servers = [one for site, one in desired.with_role("key-holder").items() if site in holders]

    async def ask(server: Instance) -> None:
        """A joined site that answered before may still be redialling an upgraded relay."""
        redialling = not server.managed and statuses.get(server.ref)
        seconds = LINK_SECONDS * desired.time_scale if redialling else 0
        statuses[server.ref] = await await_status(client, server, seconds)

    await asyncio.gather(*map(ask, servers))
    held = held_shares(desired, statuses)
    for site, sharing in keys.items():
        present = present_holders(site, sharing, held)
        # A site's admin sees only their own key server, and the gate proves their key.
        if place not in present or len(present) > sharing.threshold or not desired.is_lead:
            continue
        if away := sorted({holder.site for holder in sharing.holders} - present):
            raise Problem(
                f"the key of {site} would fall below its quorum, since {away[0]} does not answer",
                f"get the key server of {away[0]} running, and try again",
            )
        # A key that needs every holder has none to spare, so storage keeps it through the gap.
        with contextlib.suppress(Problem):
            await client.storage(site).verify_key()
