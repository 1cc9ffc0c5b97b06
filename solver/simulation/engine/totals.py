"""What a run adds up."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from solver.arrays import Floats, Indices
from solver.simulation.engine.compiled.layout import NODE_TALLY, RUN_TALLY, STAGE_TALLY, LoopState


@dataclass
class Totals:
    """Over the measured time. Those down to `skipping_error` are weighted, and the rest are plain counts."""

    run: Floats
    """These three have a column for each field of their tallies in `layout`."""
    stages: Floats
    nodes: Floats
    failures: Indices
    """By cause."""
    time: float = 0.0
    skipping_error: float = 0.0
    """The time that jobs may have waited beyond what was counted, where skipping could not be avoided."""
    rise: float = 0.0
    """The mean number of jobs present in the second half of a long run, less that in the first."""
    observed: float = 0.0
    """The time, without weights."""
    skipped: float = 0.0
    """The part of it that was not simulated."""
    warm_up: float = 0.0
    completed: int = 0
    entered: int = 0
    """These two include the warm-up."""
    work: int = 0
    clock: float = 0.0
    """The most that the loop's clock showed."""
    out_of_room: int = 0
    """Runs that were stopped by the number of jobs waiting."""
    cut_short: int = 0
    """Runs that were stopped by the budget before their weights held good."""
    stuck: int = 0
    """Episodes whose backlog did not clear."""
    lasting_drift: float = 0.0
    """The most jobs per unit time that any such backlog gained."""

    @classmethod
    def nothing(cls, state: LoopState) -> Self:
        run, stages, nodes = (np.zeros(each.shape) for each in tallies(state))
        return cls(run, stages, nodes, np.zeros(len(state.causes), np.intp))

    def __add__(self, other: Self) -> Self:
        sums = {each.name: getattr(self, each.name) + getattr(other, each.name) for each in fields(self)}
        sums["clock"] = max(self.clock, other.clock)
        sums["lasting_drift"] = max(self.lasting_drift, other.lasting_drift)
        return type(self)(**sums)


def tallies(state: LoopState) -> tuple[Floats, Floats, Floats]:
    """The loop's own tallies, which come first in their records, seen as plain matrices."""

    def matrix(records: np.ndarray, tally: np.dtype) -> Floats:
        return np.ndarray(
            (len(records), len(tally.names or ())), float, records, strides=(records.itemsize, 8)
        )

    return matrix(state.run, RUN_TALLY), matrix(state.stages, STAGE_TALLY), matrix(state.nodes, NODE_TALLY)


def column(tally: np.dtype, name: str) -> int:
    return (tally.names or ()).index(name)
