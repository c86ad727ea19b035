"""What really runs: the result of `observe`."""

from collections.abc import Mapping

from tesela_services.contract.files import Model
from tesela_services.contract.messages import Status
from tesela_services.contract.names import Ref

from .desired import Desired
from .sharing import Holdings
from .targets import Found


class Health(Model):
    problem: str = ""  # empty when healthy
    status: Status | None = None  # from Tesela's own services


class Seen(Model):
    target: str  # the key of its TargetChoice
    found: Found
    health: Health | None = None  # asked only of what runs and is wanted
    asked: bool = True  # else it runs, and is taken to be healthy

    @property
    def healthy(self) -> bool:
        return self.health is not None and not self.health.problem

    @property
    def status(self) -> Status | None:
        return self.health.status if self.health else None


Observed = dict[Ref, Seen]
Statuses = Mapping[Ref, Status | None]


def statuses_of(observed: Observed) -> dict[Ref, Status | None]:
    return {ref: seen.status for ref, seen in observed.items()}


def unreachable(observed: Observed) -> set[str]:
    """The places whose target gives no answer."""
    return {ref.site for ref, seen in observed.items() if seen.found.state == "unknown"}


def awaited(desired: Desired, statuses: Statuses) -> set[str]:
    """The sites that the registry has listed, and that are not there yet."""
    registry = statuses.get(desired.central("authority").ref)
    return set(registry.awaited) if registry else set()


def holdings(desired: Desired, statuses: Statuses) -> Holdings:
    """Of the key servers that other sites can reach."""
    links = {site: statuses.get(one.ref) for site, one in desired.playing("link").items()}
    cut_off = {site for site, link in links.items() if link is None or link.trouble}
    away = cut_off | (awaited(desired, statuses) & set(desired.directory.joining))
    found = {site: statuses.get(one.ref) for site, one in desired.playing("key-holder").items()}
    return {
        site: frozenset(one.held)
        for site, one in found.items()
        if one and not one.cut and site not in away
    }
