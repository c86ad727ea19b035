from typing import ClassVar

from ...spec.fields import Section
from ..machine import Machine, Plot
from ..machine.target import MachineTarget
from .machine import Ec2Machine
from .options import AwsOptions


class AwsTarget(MachineTarget):
    Options: ClassVar[type[Section]] = AwsOptions

    def machine_for(self, plot: Plot, options: AwsOptions) -> Machine:
        return Ec2Machine(plot, options)
