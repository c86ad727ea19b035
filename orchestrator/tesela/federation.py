"""One VO as a command sees it: what should run, its targets, and a line to its services."""

import contextlib
from collections.abc import AsyncIterator
from functools import cached_property

from tesela_services.contract.caller import Caller
from tesela_services.contract.errors import BadInput
from tesela_services.contract.names import CENTRE

from . import ports
from .desired import Desired, Instance
from .resolve import Givens, resolve, software_key, wanted_ports
from .spec.inventory import TargetChoice
from .spec.load import Spec
from .state import Home, State
from .targets import Owner, Target, target_class
from .trust import Root


def open_target(home: Home, choice: TargetChoice) -> Target:
    kind = target_class(choice.kind)
    options = kind.Options.model_validate(choice.model_extra)
    return kind(Owner(home.vo, home.owner, home.folder), options)


def state_for(home: Home, spec: Spec) -> State:
    """The state that `spec` leads to from the stored one. Nothing is written."""
    old = home.load()
    kept, wanted = old.ports if old else {}, list(wanted_ports(spec))
    others = home.ports_of_others() if any(key not in kept for key, _ in wanted) else set()
    used = {one.key: one for one in (old.targets if old else ())} | spec.inventory.targets()
    return State(
        spec=spec,
        ports=ports.assign(wanted, kept, others),
        targets=tuple(used.values()),
        proven=bool(old and old.proven),
    )


class Federation:
    def __init__(self, home: Home, state: State) -> None:
        self.home, self.state, self.root = home, state, Root(home)
        self.targets = {choice.key: open_target(home, choice) for choice in state.targets}

    @cached_property
    def desired(self) -> Desired:
        spec, software, zones = self.state.spec, {}, {}
        for site in spec.inventory.places:
            where = spec.inventory.target_of(site).key
            if where not in zones:
                zones[where] = self.targets[where].zone()
            for name, description in spec.services_at(site).items():
                if (key := software_key(where, name)) not in software:
                    software[key] = self.targets[where].software(description)
        givens = Givens(ca=self.root.ca, ports=self.state.ports, software=software, zones=zones)
        return resolve(spec, givens)

    @cached_property
    def caller(self) -> Caller:
        """Speaks as the VO's lead."""
        return Caller(self.home.vo, self.root.operator_tls())

    def target_of(self, instance: Instance) -> Target:
        return self.targets[instance.target]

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


@contextlib.asynccontextmanager
async def opened(home: Home, spec: Spec | None = None) -> AsyncIterator[Federation]:
    """The VO as it was last brought up, or as `spec` would have it."""
    federation = Federation(home, state_for(home, spec) if spec else home.require())
    try:
        yield federation
    finally:
        await federation.close()
