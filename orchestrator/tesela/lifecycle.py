"""`plan`, `up`, `down` and `destroy`, apart from how they are shown."""

import asyncio
import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from tesela_services.contract.errors import Problem
from tesela_services.contract.names import CENTRE

from .actions import Actions
from .apply import Outcome, apply
from .check import Verdict, check
from .federation import Federation, open_target, opened
from .observe import observe
from .observed import Observed
from .plan import STARTS, Step, plan
from .spec.inventory import TargetChoice
from .spec.load import Spec
from .state import Home
from .targets import Target, target_kinds
from .trust import Root


class Audience(Protocol):
    def waiting(self) -> None:
        """Another command holds the VO."""

    def approve(self, steps: Sequence[Step]) -> None:
        """Sees the plan before anything is changed, and raises to refuse it."""

    def progress(self, step: Step, outcome: Outcome) -> None: ...


@dataclass(frozen=True)
class Report:
    steps: Sequence[Step]
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    verdicts: Sequence[Verdict] = ()

    @property
    def ok(self) -> bool:
        done = all(outcome.state == "done" for outcome in self.outcomes.values())
        return done and all(verdict.ok for verdict in self.verdicts)


async def survey(federation: Federation) -> tuple[Observed, list[Step]]:
    home = federation.home
    observed = await observe(federation)
    if observed and not (federation.root.ca and home.load()):
        # A new authority would lock out every service that trusts the old one.
        raise Problem(
            f"cannot bring up {home.vo}: its services exist, but its state or its certificate "
            f"authority is missing from {home.folder}",
            f"restore that folder from a backup; or give up its data with "
            f"`tesela destroy --vo {home.vo}`",
        )
    return observed, plan(federation.desired, observed)


async def up(home: Home, spec: Spec | None, audience: Audience) -> Report:
    """Without a `spec`, the inventory that was last brought up."""
    with home.locked(audience.waiting):
        async with opened(home, spec or home.require().spec) as federation:
            observed, steps = await survey(federation)
            audience.approve(steps)
            starting = [federation.desired.by_ref[s.ref] for s in steps if s.action in STARTS]
            for key, target in federation.targets.items():
                if own := [instance for instance in starting if instance.target.key == key]:
                    await asyncio.to_thread(target.prepare, own)
            if federation.state != home.load():
                home.save(federation.state)
            if not steps:
                return Report(steps)
            if not federation.root.ca:
                federation.root.create()
                del federation.desired
            outcomes = await apply(steps, Actions(federation, observed).perform, audience.progress)
            for target in federation.targets.values():
                await asyncio.to_thread(target.settle)
            if not Report(steps, outcomes).ok:
                return Report(steps, outcomes)
            touched = {step.site for step in steps if step.action != "publish"}
            sites = None if CENTRE in touched else touched
            return Report(steps, outcomes, await check(federation, sites))


async def down(home: Home, audience: Audience) -> int:
    """Returns how many services it stopped."""
    with home.locked(audience.waiting):
        async with opened(home) as federation:
            counts = await asyncio.gather(*map(_stop_all, federation.targets.values()))
    return sum(counts)


async def _stop_all(target: Target) -> int:
    found = [one for one in await asyncio.to_thread(target.observe) if one.state != "retired"]
    await asyncio.gather(*(asyncio.to_thread(target.stop, one.ref) for one in found))
    await asyncio.to_thread(target.settle)
    return sum(one.state != "stopped" for one in found)


def destroy(home: Home, audience: Audience) -> bool:
    """Returns whether there was anything."""
    with home.locked(audience.waiting):
        if state := home.load():
            targets = [open_target(home, choice) for choice in state.targets]
        else:
            targets = _targets_with_leftovers(home)
        # A folder that is no VO's is somebody else's, even if it has the name.
        if not (state or targets or Root(home).ca):
            return False
        for target in targets:
            target.destroy()
        home.erase()
        return True


def _targets_with_leftovers(home: Home) -> list[Target]:
    """With the state gone: those that can be opened without options, and have something."""
    targets = []
    for kind in target_kinds():
        with contextlib.suppress(Problem, ValueError):
            if (target := open_target(home, TargetChoice(kind=kind))).observe():
                targets.append(target)
    return targets
