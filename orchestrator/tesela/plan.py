"""From what should run and what does, to the steps between them. Pure."""

from collections.abc import Iterator, Mapping
from typing import Literal

from tesela_services.contract.errors import BadInput
from tesela_services.contract.files import Model
from tesela_services.contract.messages import Status
from tesela_services.contract.names import Ref

from .desired import Desired, Instance
from .observed import Observed, Seen
from .sharing import Holdings, reason_to_split, sharing_order

Action = Literal["start", "restart", "supervise", "listen", "share-key", "publish", "remove"]
STARTS: tuple[Action, ...] = ("start", "restart", "supervise", "listen")


class Step(Model):
    action: Action
    site: str
    service: str
    reason: str
    needs: tuple[str, ...] = ()  # steps that must have succeeded
    after: tuple[str, ...] = ()  # steps that must have ended, either way

    @property
    def id(self) -> str:
        return f"{self.action} {self.site}/{self.service}"

    @property
    def ref(self) -> Ref:
        return Ref(site=self.site, service=self.service)


def _step(action: Action, ref: Ref, reason: str, **order: tuple[str, ...]) -> Step:
    return Step(action=action, site=ref.site, service=ref.service, reason=reason, **order)


def holdings(desired: Desired, statuses: Mapping[Ref, Status | None]) -> Holdings:
    found = {site: statuses.get(one.ref) for site, one in desired.playing("key-holder").items()}
    return {site: frozenset(status.held) for site, status in found.items() if status}


def plan(desired: Desired, observed: Observed) -> list[Step]:
    """Empty when nothing differs."""
    starts = _starts(desired, observed)
    statuses = {ref: seen.status for ref, seen in observed.items()}
    leaving = [
        ref
        for ref, seen in observed.items()
        if ref not in desired.by_ref and seen.found.state != "retired"
    ]
    shares = list(_shares(desired, statuses, starts))
    steps = [*starts.values(), *shares]
    # A site is revoked and stopped only once no other site's key depends on it.
    guards = (
        tuple(step.id for step in shares) if any(_holds_keys(desired, r) for r in leaving) else ()
    )
    central = [desired.central("authority").ref, desired.central("gateway").ref]
    if any(not (s := statuses.get(r)) or s.directory != desired.directory.version for r in central):
        needs = (*(starts[ref].id for ref in central[:1] if ref in starts), *guards)
        after = tuple(step.id for step in steps)
        steps.append(
            _step("publish", central[0], "the directory of services", needs=needs, after=after)
        )
        guards = (*guards, steps[-1].id)
    reason = "it is no longer in the inventory; its data is kept"
    return steps + [_step("remove", ref, reason, needs=guards) for ref in sorted(leaving, key=str)]


def _holds_keys(desired: Desired, ref: Ref) -> bool:
    return ref.service == desired.central("key-holder").service


def _starts(desired: Desired, observed: Observed) -> dict[Ref, Step]:
    changes = {
        instance.ref: change
        for instance in desired.instances
        if (change := _change(instance, observed.get(instance.ref)))
    }
    ids = {ref: _step(action, ref, "").id for ref, (action, _) in changes.items()}
    steps = {}
    for ref, (action, reason) in changes.items():
        earlier = tuple(ids[need] for need in desired.by_ref[ref].needs if need in ids)
        # A new service cannot enrol without the centre. One that has can run on its own.
        new = ref not in observed or observed[ref].found.state == "retired"
        steps[ref] = _step(action, ref, reason, **{"needs" if new else "after": earlier})
    return steps


def _change(instance: Instance, seen: Seen | None) -> tuple[Action, str] | None:
    if seen is None:
        return "start", "it is not there"
    found = seen.found
    if seen.target != instance.target:
        raise BadInput(
            f"cannot move {instance.site} to the target {instance.target}: "
            f"its data is on {seen.target}",
            "keep its target, or add a site with another name",
        )
    if found.state == "retired":
        return "start", "only its data is there"
    if found.state in ("stopped", "unknown"):
        return "start", found.detail or "it is stopped"
    if found.digest != instance.digest:
        return "restart", "its settings or its software changed"
    if found.state == "starting":
        return "start", "it has not come up yet"
    if not seen.healthy:
        return "restart", seen.health.problem if seen.health else f"it {found.detail or 'is down'}"
    if not found.supervised:
        return "supervise", "nothing would restart it"
    if seen.status and seen.status.doors != instance.doors:
        return "listen", f"containers reach it at {', '.join(instance.doors) or 'no address now'}"
    return None


def _shares(
    desired: Desired, statuses: Mapping[Ref, Status | None], starts: Mapping[Ref, Step]
) -> Iterator[Step]:
    servers = desired.playing("key-holder")
    answering = holdings(desired, statuses)
    # Plan as if the key servers that are about to start come up, and hold nothing.
    hoped = {site: frozenset[str]() for site in servers} | dict(answering)
    after = tuple(starts[one.ref].id for one in servers.values() if one.ref in starts)
    for site, archive in desired.playing("archive").items():
        status = statuses.get(archive.ref)
        sharing = status.sharing if status else None
        unheard = [h.site for h in sharing.holders if h.site not in answering] if sharing else []
        if status is None:
            reason = "if it has no key yet, or its holders changed"
        elif any(holder in servers for holder in unheard):
            reason = "if one of its holders has moved or lost its share"
        elif sharing_order(site, desired, sharing, hoped):
            reason = reason_to_split(site, desired, sharing, hoped) or "a holder has a new address"
        else:
            continue
        needs = (starts[archive.ref].id,) if archive.ref in starts else ()
        yield _step("share-key", archive, reason, needs=needs, after=after)
