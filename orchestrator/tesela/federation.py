"""One VO as a command sees it: what should run, its targets, and a line to its services."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Container
from functools import cached_property
from pathlib import Path

from tesela_services.contract.attachments import Attachments
from tesela_services.contract.caller import Caller, Way
from tesela_services.contract.clients import OntologyClient, RegistryClient, SearchClient
from tesela_services.contract.errors import BadInput, Problem, Unreachable
from tesela_services.contract.names import CENTRE, Address

from . import ports
from .attachments import attachments_by_place
from .desired import Desired, Instance
from .migrating import with_history
from .passwords import fingerprints
from .resolve import Givens, resolve, software_key, wanted_ports
from .revisions import Pins, Revisions, places_to_upgrade
from .spec.load import Spec
from .spec.places import TargetChoice
from .state import Home, State
from .targets import Connected, Owner, Target, target_class
from .trust import Root


def open_target(home: Home, choice: TargetChoice) -> Target:
    kind = target_class(choice.kind)
    options = kind.Options.model_validate(choice.model_extra)
    return kind(Owner(home.vo, home.owner, home.folder), options)


def state_for(home: Home, spec: Spec, file: Path | None = None) -> State:
    """The state that `spec` leads to from the stored one. Nothing is written."""
    old = home.load() or State(spec=spec, ports={}, targets=())
    spec, named = with_history(spec, old.spec), str(file.resolve()) if file else old.inventory_file
    wanted, used = list(wanted_ports(spec)), spec.inventory.targets()
    others = home.ports_of_others() if any(key not in old.ports for key, _ in wanted) else set()
    return State(
        spec=spec,
        ports=ports.assign(wanted, old.ports, others),
        targets=tuple(({one.key: one for one in old.targets} | used).values()),
        proven=old.proven,
        keepers=old.keepers,
        software=old.software,
        faults=tuple(one for one in old.faults if one.site in spec.inventory.places),
        listed=tuple(sorted({*old.listed, *spec.inventory.sites})),
        idle=tuple(key for key in old.idle if key not in used),
        inventory_file=named,
        secrets=fingerprints(spec, named, old.secrets, home.owner),
    )


class Federation:
    def __init__(self, home: Home, state: State) -> None:
        self.home, self.state, self.root = home, state, Root(home)
        self.pins: Pins = {}
        self.behind: set[str] = set()  # the places that `up` would give other software
        self.targets = {
            choice.key: open_target(home, choice)
            for choice in state.targets
            if choice.key not in state.idle
        }

    @cached_property
    def attachments(self) -> dict[str, Attachments | Problem]:
        return attachments_by_place(self.state)

    @cached_property
    def desired(self) -> Desired:
        spec, software, zones = self.state.spec, {}, {}
        for site in spec.inventory.places:
            where = spec.inventory.target_of(site).key
            if where not in zones:
                zones[where] = self.targets[where].zone()
            for description in spec.services_at(site).values():
                if (key := software_key(where, description)) not in software:
                    software[key] = self.targets[where].software(description)
        attached = {
            p: one.version if isinstance(one, Attachments) else "unreadable"
            for p, one in self.attachments.items()
        }
        givens = Givens(
            ca=self.root.ca,
            ports=self.state.ports,
            software=software,
            zones=zones,
            listed=self.state.listed,
            keepers=self.state.keepers,
            attached=attached,
            secrets=self.state.secrets,
            faults=self.state.faults,
            pins={str(ref): one for ref, one in self.pins.items()},
        )
        return resolve(spec, givens)

    def pin(self, pins: Pins) -> None:
        """Have these services stay as they once were, and work the rest out again."""
        self.pins = pins
        vars(self).pop("desired", None)

    def as_it_runs(self) -> None:
        """With the software that each place has, whatever has been installed or built since."""
        self.behind = set(places_to_upgrade(self.desired.instances, self.state.software))
        if self.behind:
            kept = Revisions(self.home).running().items()
            self.pin({ref: one for ref, one in kept if ref.site in self.behind})

    @cached_property
    def caller(self) -> Caller:
        """Speaks as the VO's lead, or as the admin of a joined site."""
        caller = Caller(self.home.vo, self.root.operator_tls(), self.route)
        caller.patience = lambda: self.desired.patience
        return caller

    @property
    def registry(self) -> RegistryClient:
        return RegistryClient(self.caller, self.desired.central("authority").address)

    @property
    def templates(self) -> OntologyClient:
        """The ontology server; or a joined site's copy, which needs no centre."""
        seat = self.desired.seat
        holder = self.desired.central("templates") if seat == CENTRE else self.archive(seat)
        return OntologyClient(self.caller, holder.address)

    async def awaited_sites(self) -> set[str]:
        """Invited, and not there yet. None, if this is not the lead or the registry is away."""
        if self.desired.seat == CENTRE and self.desired.directory.joining:
            with contextlib.suppress(Problem):
                return set((await self.registry.status()).awaited)
        return set()

    async def way_to(self, instance: Instance, port: str) -> Way:
        return await asyncio.to_thread(self.target_of(instance).way_to, instance, port)

    async def route(self, to: Address) -> Way:
        desired, instance = self.desired, self.desired.by_ref.get(to.ref)
        if instance and instance.managed:
            return await self.way_to(instance, "https")
        if desired.seat == CENTRE:
            door = await self.way_to(desired.central("relay"), "inner")
        elif instance and instance.role == "authority" and desired.relay:
            # Not through the link, which may be the very thing that needs a certificate.
            proxy = desired.playing("link")[desired.seat].config.settings.get("proxy")
            return Way(desired.relay.host, desired.relay.port, str(proxy) if proxy else None)
        else:
            door = await self.way_to(desired.playing("link")[desired.seat], "out")
        return door._replace(shown="the far end of the link")

    def known_source(self, name: str) -> str:
        """A site, or an attached archive."""
        attached = name.lower() in self.state.spec.inventory.pacs
        return name.lower() if attached else self.known_site(name, centre=False)

    def known_group(self, name: str) -> str:
        if name.lower() not in (groups := self.desired.directory.groups):
            remedy = (
                f"use one of: {', '.join(groups)}"
                if groups
                else "add it under `groups:` in the inventory"
            )
            raise BadInput(f"there is no group called {name!r}", remedy)
        return name.lower()

    async def searcher(self, sites: tuple[str, ...]) -> Address:
        """The broker; or a joined site's own storage; or, with the broker down, the one site."""
        broker = self.desired.central("gateway").address
        if self.desired.seat != CENTRE:
            return self.archive(self.desired.seat).address
        if len(sites) == 1 and sites[0] in self.desired.sites:
            try:
                await SearchClient(self.caller, broker).status(deadline=3)
            except Unreachable:
                return self.archive(sites[0]).address
        return broker

    def require_lead(self, what: str) -> None:
        if self.desired.seat != CENTRE:
            raise BadInput(f"only the lead of {self.home.vo} can {what}", "ask them")

    def target_of(self, instance: Instance) -> Target:
        return self.targets[instance.target]

    def preflight(self, sites: Container[str]) -> None:
        """Raises the first thing that would keep a service of these places from starting."""
        for instance in self.desired.instances:
            if instance.managed and instance.site in sites:
                self.target_of(instance).preflight(instance)

    def archive(self, site: str) -> Instance:
        return self.desired.playing("archive")[self.known_site(site, centre=False)]

    def known_site(self, site: str, *, centre: bool) -> str:
        names = [CENTRE] * centre + self.desired.sites
        if site.lower() not in names:
            raise BadInput(
                f"{self.home.vo} has no site called {site!r}", f"use one of: {', '.join(names)}"
            )
        return site.lower()

    async def close(self) -> None:
        if "caller" in vars(self):
            await self.caller.close()
        for target in self.targets.values():
            if isinstance(target, Connected):
                target.close()


@contextlib.asynccontextmanager
async def opened(
    home: Home, spec: Spec | None = None, file: Path | None = None
) -> AsyncIterator[Federation]:
    """The VO as it was last brought up, or as `spec` would have it."""
    federation = Federation(home, state_for(home, spec, file) if spec else home.require())
    try:
        if spec is None:
            federation.as_it_runs()
        yield federation
    finally:
        await federation.close()
