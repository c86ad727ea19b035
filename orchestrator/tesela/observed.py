"""What really runs: the result of `observe`."""

from tesela_services.contract.files import Model
from tesela_services.contract.messages import Status
from tesela_services.contract.names import Ref

from .targets import Found


class Health(Model):
    problem: str = ""  # empty when healthy
    status: Status | None = None  # from Tesela's own services


class Seen(Model):
    target: str  # the key of its TargetChoice
    found: Found
    health: Health | None = None  # asked only of what runs and is wanted

    @property
    def healthy(self) -> bool:
        return self.health is not None and not self.health.problem

    @property
    def status(self) -> Status | None:
        return self.health.status if self.health else None


Observed = dict[Ref, Seen]
