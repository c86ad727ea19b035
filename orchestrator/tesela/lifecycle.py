"""`plan`, `up`, `down` and `destroy`, apart from how they are shown."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Protocol

from tesela_services.contract.errors import BadInput, Problem, Unreachable
from tesela_services.contract.names import CENTRE, Ref

from .actions import Actions
from .apply import Outcome, apply
from .check import Verdict, check
from .desired import Instance
from .federation import Federation, open_target, opened
from .joining import boot
from .observe import observe
from .observed import Observed
from .plan import STARTS, Step, plan
from .provision import foresee, provide
from .spec.inventory import TargetChoice
from .spec.load import Spec
from .state import Home
from .targets import Provider, Target, target_kinds
from .trust import Root

_KEEPERS = ("archive", "authority", "templates")


class Audience(Protocol):
    def waiting(self) -> None:
        """Another command holds the VO."""

    def approve(self, steps: Sequence[Step]) -> None:
        """Sees the plan before anything is changed, and raises to refuse it."""

    def expect(self, steps: Sequence[Step]) -> None:
        """The steps are about to start."""

    def tell(self, news: str) -> None:
        """What a target is doing to get ready."""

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


class Survey(NamedTuple):
    observed: Observed
    machines: dict[str, Step]  # by target
    services: list[Step]

    @property
    def steps(self) -> list[Step]:
        return [*self.machines.values(), *self.services]


async def survey(federation: Federation) -> Survey:
    home = federation.home
    seat, stored = federation.state.spec.seat, home.load()
    if stored and stored.spec.seat != seat:
        raise BadInput(
            f"cannot use that inventory: this machine runs {stored.spec.seat} of {home.vo}",
            f"run `tesela up --vo {home.vo}` with no file",
        )
    if seat != CENTRE and not federation.root.ca:
        raise BadInput(f"{seat} has not joined yet", "run `tesela join INVITATION` again")
    observed = await observe(federation)
    exists = any(seen.found.state != "unknown" for seen in observed.values())
    if exists and not (federation.root.ca and stored):
        # A new authority would lock out every service that trusts the old one.
        raise Problem(
            f"cannot bring up {home.vo}: its services exist, but its state or its certificate "
            f"authority is missing from {home.folder}",
            f"restore that folder from a backup; or give up its data with "
            f"`tesela destroy --vo {home.vo}`",
        )
    home.require_unused()
    return Survey(observed, await foresee(federation), plan(federation.desired, observed))


async def up(home: Home, spec: Spec, audience: Audience, file: Path | None = None) -> Report:
    with home.locked(audience.waiting):
        async with opened(home, spec, file) as federation:
            found = await survey(federation)
            audience.approve(found.steps)
            if not found.steps and federation.state.proven:
                if federation.state != home.load():
                    home.save(federation.state)
                return Report(())
            observed, steps, made = found.observed, found.services, Report(())
            if found.machines:
                made = await _provide(federation, found.machines, audience)
                own = found.machines.get(federation.desired.own_target)
                if own and made.outcomes[own.id].state != "done":
                    return made
                observed = await observe(federation)
                steps = plan(federation.desired, observed)
            refusals = await _prepare(federation, observed, steps, audience)
            if not federation.root.ca:
                federation.root.create()
            # The authority, the images and the networks are known only now.
            del federation.desired
            steps = plan(federation.desired, observed)
            audience.expect(steps)
            actions = Actions(federation, observed, refusals)
            outcomes = await apply(steps, actions.perform, audience.progress)
            report = Report([*made.steps, *steps], made.outcomes | outcomes)
            await _settle(federation, report)
            if report.ok:
                await actions.keys.await_links()
                report = replace(report, verdicts=await _prove(federation, report.steps))
            if report.ok:
                home.save(home.require().model_copy(update={"proven": True}))
            return report


async def _provide(federation: Federation, steps: dict[str, Step], audience: Audience) -> Report:
    federation.home.save(federation.state.model_copy(update={"proven": False}))
    if not federation.root.ca:
        federation.root.create()
    audience.expect(shown := list(steps.values()))
    return Report(shown, await provide(federation, steps, audience.tell, audience.progress))


async def _settle(federation: Federation, report: Report) -> None:
    for target in federation.targets.values():
        with contextlib.suppress(Unreachable):
            await asyncio.to_thread(target.settle)
    state, inventory = federation.home.require(), federation.state.spec.inventory
    failed = [step for step in report.steps if report.outcomes[step.id].state != "done"]
    unstarted = {str(step.ref) for step in failed if step.action in STARTS} - set(state.keepers)
    keepers = {str(i) for i in federation.desired.instances if i.managed and i.role in _KEEPERS}
    changes: dict[str, object] = {"keepers": tuple(sorted(keepers - unstarted))}
    if not any(step.action == "remove" for step in failed):
        used = inventory.targets()
        changes["idle"] = tuple(one.key for one in state.targets if one.key not in used)
        changes["listed"] = tuple(sorted(inventory.sites))
    federation.home.save(state.model_copy(update=changes))


async def _prove(federation: Federation, steps: Sequence[Step]) -> list[Verdict]:
    """The places that were touched, and that this operator runs."""
    desired = federation.desired
    restarts = (*STARTS, "provision")
    touched = {step.site for step in steps if step.action in (*restarts, "share-key")}
    everywhere = not federation.state.proven or any(
        step.site == CENTRE and step.action in restarts for step in steps
    )
    own = {one.site for one in desired.instances if one.managed}
    verdicts = await check(federation, own if everywhere else own & {CENTRE, *touched})
    if desired.seat != CENTRE and all(verdict.ok for verdict in verdicts):
        await federation.registry.arrive()
    return verdicts


async def _prepare(
    federation: Federation, observed: Observed, steps: list[Step], audience: Audience
) -> dict[Ref, Problem]:
    """Returns the services that cannot start. In a new VO, the first of them stops everything."""
    home, work = federation.home, defaultdict[str, list[Instance]](list)
    refusals: dict[Ref, Problem] = {}
    for instance in (federation.desired.by_ref[s.ref] for s in steps if s.action in STARTS):
        try:
            if (seen := observed.get(instance.ref)) and seen.found.state == "unknown":
                raise Problem(seen.found.detail, seen.found.remedy)
            await asyncio.to_thread(federation.target_of(instance).preflight, instance)
            work[instance.target].append(instance)
        except Problem as problem:
            if home.load() is None:
                raise
            refusals[instance.ref] = problem
    # On record before anything is made, so that `destroy` knows where to look.
    home.save(federation.state.model_copy(update={"proven": False}))

    async def prepare(key: str) -> None:
        try:
            await asyncio.to_thread(federation.targets[key].prepare, work[key], audience.tell)
        except Problem as problem:
            if key == federation.desired.own_target:
                raise
            refusals.update({instance.ref: problem for instance in work[key]})

    await asyncio.gather(*map(prepare, work))
    return refusals


async def down(home: Home, audience: Audience) -> int:
    """Returns how many services it stopped."""
    with home.locked(audience.waiting):
        async with opened(home) as federation:
            stopping = map(_stop_all, federation.targets.values())
            results = await asyncio.gather(*stopping, return_exceptions=True)
    # One host that is away does not keep the others running.
    for failure in (result for result in results if isinstance(result, BaseException)):
        raise failure
    return sum(result for result in results if isinstance(result, int))


async def _stop_all(target: Target) -> int:
    try:
        found = [one for one in await asyncio.to_thread(target.observe) if one.state != "retired"]
    except Unreachable:
        if not isinstance(target, Provider):
            raise
        await asyncio.to_thread(target.switch_off)
        return 0
    await asyncio.gather(*(asyncio.to_thread(target.stop, one.ref) for one in found))
    await asyncio.to_thread(target.settle)
    return sum(one.state != "stopped" for one in found)


def destroy(home: Home, audience: Audience, abandon: bool = False) -> bool:
    """Returns whether there was anything. `abandon` gives up on targets that are unreachable."""
    with home.locked(audience.waiting):
        if state := home.load():
            targets = [open_target(home, choice) for choice in state.targets]
        else:
            targets = _targets_with_leftovers(home)
        # A folder that is no VO's is somebody else's, even if it has the name.
        if not (state or targets or Root(home).ca):
            return False
        boot.uninstall(home)
        failures = []
        for target in targets:
            try:
                target.destroy()
            except Unreachable as problem:
                failures.append(problem)
        if failures and not abandon:
            remedy = f"{failures[0].remedy}; or give up what is there with --abandon"
            raise Problem(failures[0].message, remedy)
        for failure in failures:
            audience.tell(f"Left as it is: {failure.message}")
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
