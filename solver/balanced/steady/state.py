"""The question that each rule's model is asked, and its answer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver.arrays import Flags, Floats
from solver.balanced.groups import Groups

# The share of an approximated delay by which it may be out.
DOUBT = 0.3
# The length of a queue that nothing limits.
_ENDLESS = 1e13


@dataclass(frozen=True)
class Situation:
    groups: Groups
    """Those that are in use."""
    rate: float
    age: float
    """The mean time for which the situation has lasted when a job arrives; infinite if it is for good."""
    balancers: int
    retries: int
    settles: bool = False
    """The rule is sure to hold every queue at some length, however long."""

    @cached_property
    def room(self) -> Floats:
        """The most jobs at a node.

        In a time t a queue at full load wanders as far as sqrt(speed t). What would pass that is counted as
        overflow, and becomes a backlog.
        """
        groups = self.groups
        full = groups.jobs_for(groups.speeds)
        reach = np.minimum(np.sqrt(groups.speeds * self.age) * (100 if self.settles else 1), _ENDLESS)
        return np.minimum(groups.limits, np.ceil(full + 4 * np.sqrt(full) + reach))

    @property
    def refuses(self) -> Flags:
        """Whether a node's overflow is refused."""
        return self.room >= self.groups.limits


@dataclass(frozen=True)
class Steady:
    """Each array has one entry for each group, and describes one of its nodes."""

    throughputs: Floats
    overflows: Floats
    """The rate of the jobs that find no room."""
    in_service: Floats
    waiting: Floats
    """These two are mean numbers of jobs."""
    wait_chances: Floats
    wait_variances: Floats
    """The cv^2 of the wait of those that wait."""
    spreads: Floats
    """The coefficient of variation of the slowdown that jobs meet; 0 at a node with no curve."""
    doubts: Floats
    """How far the mean number of jobs may be out."""
    refused: float | None = None
    """The share of jobs that are refused on every try, if the model allows for retries itself."""
