"""One EC2 instance and its data volume, as the `Machine` protocol has it."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

from tesela_services.contract.errors import Problem, Unreachable

from ...desired import Zone
from ..machine import Needs, Plot, Power, Reach
from .account import Account, Thing
from .blueprint import DATA, SSH_PORT, Marks
from .options import AwsOptions
from .records import RECORD, MachineRecord

if TYPE_CHECKING:
    from .works import Works


class Ec2Machine:
    def __init__(self, plot: Plot, options: AwsOptions) -> None:
        self._plot, self._options = plot, options
        self._marks = Marks(plot.vo, plot.label, plot.name)

    @property
    def _record(self) -> MachineRecord | None:
        return MachineRecord.load(self._plot.folder / RECORD)

    @cached_property
    def _account(self) -> Account:
        """In the region where the machine is, whatever the inventory says now."""
        return Account((self._record or self._options).region, self._options.profile)

    @contextlib.contextmanager
    def _asked_to(self, verb: str) -> Iterator[Account]:
        doing, account = f"{verb} the machine {self._plot.name}", self._account
        with account.asked_to(doing):
            # In another account, the machine would seem to be gone.
            if (record := self._record) and record.account != account.number:
                raise Unreachable(
                    f"cannot {doing}: it is in the AWS account {record.account}, "
                    f"and the credentials are for {account.number}",
                    "sign in to that account, or name its `profile` in the target",
                )
            yield account

    def _volumes(self) -> list[Thing]:
        found = self._account.tagged("Volumes", self._marks.owned | {"tesela:part": DATA})
        return [one for one in found if one["State"] not in ("deleting", "deleted")]

    def _instance(self) -> Thing | None:
        """Not one that a killed run left beside it."""
        found, record = self._account.instances(self._marks), self._record
        return next((one for one in found if record and one["InstanceId"] == record.instance), None)

    def _require_instance(self) -> Thing:
        if instance := self._instance():
            return instance
        raise Problem(f"the machine {self._plot.name} has no EC2 instance", "run `tesela up`")

    def _works(self) -> "Works":
        from .works import Works

        return Works(self._plot, self._options, self._account)

    def zone(self) -> Zone:
        if not (record := self._record):
            return Zone()
        names = record.bucket_names.items()
        buckets = {site: {"bucket": name, "region": record.region} for site, name in names}
        return Zone(host=record.address, buckets=buckets)

    def power(self) -> Power:
        with self._asked_to("look at"):
            if not self._volumes():
                return "absent"
            instance = self._instance()
        on = instance and instance["State"]["Name"] in ("pending", "running")
        return "running" if on else "stopped"

    def pending(self, needs: Needs, public_key: str) -> list[str]:
        with self._asked_to("plan"):
            return self._works().preview(needs, public_key, self._volumes())

    def provision(self, needs: Needs, public_key: str, tell: Callable[[str], None]) -> None:
        with self._asked_to("make"):
            volumes = self._volumes()
            self._works().make(needs, public_key, volumes, tell, self.switch_off)

    def switch_on(self, tell: Callable[[str], None]) -> None:
        with self._asked_to("start") as account:
            instance = self._require_instance()
            named, state = [instance["InstanceId"]], instance["State"]["Name"]
            if state == "stopping":
                account.wait("instance_stopped", InstanceIds=named)
            if state in ("stopping", "stopped"):
                tell(f"Starting the EC2 instance of {self._plot.name}.")
                account.ec2.start_instances(InstanceIds=named)
            account.wait("instance_running", InstanceIds=named)

    def switch_off(self) -> None:
        """Also an instance that a failed run left, since it costs as much."""
        with self._asked_to("stop") as account:
            for instance in account.instances(self._marks):
                named = [instance["InstanceId"]]
                if instance["State"]["Name"] == "pending":
                    account.wait("instance_running", InstanceIds=named)
                account.ec2.stop_instances(InstanceIds=named)
                account.wait("instance_stopped", InstanceIds=named)

    def reach(self) -> Reach:
        record = self._record
        if not (record and record.address and record.instance):
            raise Unreachable(f"the machine {self._plot.name} is not made yet", "run `tesela up`")
        return Reach(record.address, SSH_PORT, record.instance)

    def console(self) -> str:
        with self._asked_to("read the console of") as account:
            if not (instance := self._instance()):
                return ""
            # EC2 has the latest output only of one that runs.
            latest = instance["State"]["Name"] == "running"
            answer = account.ec2.get_console_output(
                InstanceId=instance["InstanceId"], Latest=latest
            )
            return str(answer.get("Output", ""))

    def destroy(self) -> None:
        with self._asked_to("remove"):
            self._works().remove()
