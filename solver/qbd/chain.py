"""A Markov chain on (level, phase) that climbs one level at a time and may fall by many.

Vectors over phases are rows, and a rate matrix has the phase before a move as its row and the phase
after it as its column. The solvers use linear algebra only, so phases may be written in any basis.

A queue with `servers` servers whose state changes at the rates `generator`, some of which flush it:

    LevelChain(
        level=lambda jobs: Level(generator, np.diag(arrival_rates), min(jobs, servers) * np.diag(service)),
        repeats_from=servers,
        resets={0: flushing_rates},
    )
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from solver.arrays import Floats


@dataclass(frozen=True)
class Level:
    """The moves out of one level. All three matrices are (phases, phases)."""

    generator: Floats
    """Every change of phase, whatever it does to the level. Levels that agree should share one array."""
    up: Floats
    """The moves to the next level. One that also changes the phase is counted in `generator` too."""
    down: Floats
    """The moves to the level below, likewise."""


@dataclass(frozen=True)
class Drop:
    """Moves that fall by `size` levels, or to 0 if that is nearer. A fall by 1 is cheaper as `down`."""

    size: int
    rates: Floats


@dataclass(frozen=True)
class LevelChain:
    """A move that would pass level 0 or `top` stops there, and still changes the phase."""

    level: Callable[[int], Level]
    repeats_from: int
    """Every later level has the same moves as this one."""
    top: int | None = None
    """The highest level, at least 1; None for no limit."""
    drop: Drop | None = None
    resets: Mapping[int, Floats] = field(default_factory=dict)
    """For each floor, the moves that fall to it from any higher level. They too are in `generator`."""
    phases: Floats | None = None
    """The long-run distribution of the phase. Needed if the matrices are not written in plain states."""
    ones: Floats | None = None
    """The column that sums a distribution. With `phases`, it lets the solver conserve probability exactly."""

    @property
    def last_explicit(self) -> int:
        """The highest level that is solved on its own; all above it are solved together."""
        repeating = max(self.repeats_from, *self.resets, 1) + 1
        if self.top is None:
            return repeating
        return self.top if self.drop else min(repeating, self.top)

    @property
    def repeating_leak(self) -> Floats:
        return self.leak(self.last_explicit + 1, self.level(self.last_explicit).generator)

    def leak(self, level: int, generator: Floats) -> Floats:
        """The net rates at which phase changes and resets drain the levels from `level` up."""
        return sum((rates for floor, rates in self.resets.items() if floor < level), -generator)

    def conserving(self, leak: Floats) -> Floats:
        """Without resets, `phases` loses nothing to a leak. Rounding's share would grow with the backlog."""
        if self.resets or self.ones is None or self.phases is None:
            return leak
        return leak - np.outer(self.ones, self.phases @ leak)
