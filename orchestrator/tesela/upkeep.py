"""Repairs that need nobody's word: they remove nothing, and change no service's software."""

import math
import time
from collections.abc import Callable

from tesela_services.contract.names import Ref

from .actions import Actions
from .apply import apply
from .federation import Federation
from .observe import observe
from .observed import Observed, Seen
from .plan import Step, only, plan
from .preparation import Audience, Report, prepare

MAX_PAUSE = 300.0
_STEADY_SECONDS = 60.0


def repairs(federation: Federation, observed: Observed) -> list[Step]:
    steps = plan(federation.desired, observed)
    # Revoking a site, or starting one without its data, is for `up`, which asks.
    # So is putting the inventory's templates before a version that somebody has added since.
    grave = (
        "remove",
        "start-empty",
        "add-templates",
        "migrate",
        *(("publish",) if federation.desired.departing else ()),
    )
    left = {step.id for step in steps if step.action in grave}
    for _ in steps:
        if not (more := {s.id for s in steps if left.intersection(s.needs)} - left):
            break
        left |= more
    return only([step for step in steps if step.id not in left])


async def mend(
    federation: Federation, audience: Audience, wanted: Callable[[Step], bool] = lambda step: True
) -> Report:
    """The caller holds the lock."""
    observed, proven = await observe(federation), federation.state.proven
    if not (steps := only(filter(wanted, repairs(federation, observed)))):
        return Report(())
    refusals = await prepare(federation, observed, steps, audience.tell)
    audience.expect(steps)
    actions = Actions(federation, observed, refusals)
    report = Report(steps, await apply(steps, actions.perform, audience.progress))
    await actions.keys.await_links()
    federation.home.save(federation.home.require().model_copy(update={"proven": proven}))
    return report


class BackOff:
    """A service is tried again after twice as long each time, until it has been steady."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._tried: dict[Ref, tuple[float, float]] = {}  # when, and the pause since

    def allows(self, ref: Ref) -> bool:
        when, pause = self._tried.get(ref, (-math.inf, 0.0))
        return self._clock() >= when + pause

    def tried(self, ref: Ref) -> None:
        when, pause = self._tried.get(ref, (-math.inf, 0.0))
        steady = self._clock() > when + pause + _STEADY_SECONDS
        self._tried[ref] = self._clock(), 2.0 if steady else min(2 * pause, MAX_PAUSE)


class Grace:
    """A process that has not answered yet may be starting, and gets twice as long each time."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._answered: dict[Ref, int | None] = {}  # its pid then
        self._starting: dict[Ref, tuple[int | None, float]] = {}  # its pid, and since when
        self._tries: dict[Ref, int] = {}

    def covers(self, seen: Seen, start_seconds: float) -> bool:
        ref, pid = seen.found.ref, seen.found.pid
        if seen.healthy:
            self._answered[ref] = pid
            self._tries.pop(ref, None)
        if seen.found.state != "running" or self._answered.get(ref, 0) == pid:
            return False
        if self._starting.get(ref, (0, 0.0))[0] != pid:
            self._starting[ref] = pid, self._clock()
            self._tries[ref] = self._tries.get(ref, -1) + 1
        doublings = min(self._tries.get(ref, 0), 10)
        return bool(self._clock() < self._starting[ref][1] + start_seconds * 2**doublings)
