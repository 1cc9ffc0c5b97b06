"""What the analysis of a pool may spend, and the form in which each step says beforehand what it needs.

Seconds are estimates for one core of the machine that benchmarks/pools.py was run on. They come from the
sizes of matrices and never from a clock, so the same question always takes the same course.
"""

import math
from dataclasses import dataclass

QUICK_SECONDS = 0.15
"""`auto` keeps every configuration up to this: eight different plain nodes under `selective`."""
QUICK_LEVELS_SECONDS = 0.05
"""And it solves every level of nodes with several servers up to this, which a search can bear."""
FEW_NODES_SECONDS = 1.5
"""As `QUICK_SECONDS`, for two or three nodes, where a projection saves little."""
PATIENT_SECONDS = 10.0
"""What is spent on an exact solver where an approximation has missed the tolerance."""
MOST_BASIS_SECONDS = 60.0
"""For one basis of `reduced`. `auto` simulates a pool whose first three bases would take longer."""
MOST_LUMPED_SECONDS = 25.0
"""About 1,000 different nodes, or 300 with `expand`."""
LOSS_SECONDS_TIMES_TOLERANCE = 8e-4
"""For a finer basis that only the loss needs: 0.8 s at the default tolerance."""
SEARCH_STEP_SECONDS = 0.06
"""A search takes dozens of steps, so it begins on a cheaper method if each would take longer than this."""
MOST_SEARCH_STEP_SECONDS = 3.0
"""With this, a search of the usual length ends within a few minutes."""

# These admit 12 different plain nodes under `selective` to the method `exact`.
MOST_SECONDS = 250.0
MOST_PHASES = 2_100
# With the interpreter and the working space, these keep a process under 2 GB.
MOST_BYTES = 1.6e9
MOST_NODE_BYTES = 1.5e9
MOST_LEVELS = 100_000
"""Queue lengths of one node that are solved in turn: some seconds, however small the matrices."""


@dataclass(frozen=True)
class Cost:
    seconds: float = 0.0
    bytes: float = 0.0
    """What the result holds on to, so that costs add."""

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.seconds + other.seconds, self.bytes + other.bytes)

    def __rmul__(self, times: float) -> "Cost":
        return Cost(times * self.seconds, times * self.bytes)

    def is_within(self, seconds: float) -> bool:
        """Whether it takes at most that long, and fits in memory."""
        return self.seconds <= seconds and self.bytes <= MOST_BYTES

    def seconds_within(self, seconds: float = MOST_SECONDS) -> float:
        """The seconds; infinite if it takes longer than that, or does not fit in memory."""
        return self.seconds if self.is_within(seconds) else math.inf


OUT_OF_REACH = Cost(math.inf, math.inf)
