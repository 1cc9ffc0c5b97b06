"""Grows the basis of `reduced` until the answer settles, and says how far off it may still be."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.pool.basis import LADDER, Resolution, basis_values
from solver.pool.groups import Groups
from solver.pool.model import Measure, PoolSolution
from solver.pool.node_queue import solving_seconds
from solver.pool.outages import OutageChains
from solver.pool.reduced import Reduced
from solver.progress import OnProgress, ignore_progress

# What the quadrature and the basis's conditioning leave however fine the basis is.
_LEAST_ERROR = 1e-7
# Changes in a loss probability are measured against at least this.
_SMALL_LOSS = 1e-7
# Groups times functions squared; each takes about 64 bytes.
_MOST_ENTRIES = 2.5e7
_MOST_SECONDS = 60.0


def reduced_method(groups: Groups, weights: Floats, resolution: Resolution) -> Reduced:
    """The projection at one resolution, suited to weights near these."""
    chains = _chains(groups)
    return Reduced(groups, chains, basis_values(groups, weights, chains, resolution))


def refine(
    groups: Groups,
    arrival_rate: float,
    tolerance: float,
    percentiles: Sequence[float] = (),
    progress: OnProgress = ignore_progress,
) -> tuple[PoolSolution, float | None]:
    """The solution and its estimated relative error: the worst of the mean, the loss and `percentiles`.

    Errors change sign from one basis to the next, so two bases can agree by luck. The estimate therefore
    uses the last two changes, and adds up the nodes' changes without letting them cancel.
    """
    chains, weights = _chains(groups), groups.weights
    solution = None
    history: list[_Figures] = []
    error = None
    for resolution in LADDER:
        values = basis_values(groups, weights, chains, resolution)
        if history and not _affordable(groups, chains, values.shape[1]):
            break
        solution = None  # Frees the coarser one first.
        solution = PoolSolution(Reduced(groups, chains, values), arrival_rate, weights, progress)
        history.append(_Figures.of(solution, percentiles))
        if len(history) >= 3:
            before, last = history[-3].change_to(history[-2]), history[-2].change_to(history[-1])
            error = max(1.5 * last, before / 4, _LEAST_ERROR)
            if error <= max(tolerance, _LEAST_ERROR):
                break
    assert solution is not None
    return solution, error


def _chains(groups: Groups) -> OutageChains:
    pairs = zip(groups.nodes, groups.switching, strict=True)
    return OutageChains([node if switching else None for node, switching in pairs])


def _affordable(groups: Groups, chains: OutageChains, size: int) -> bool:
    seconds = sum(solving_seconds(node, size, reversible=chains.reversible) for node in groups.nodes)
    return len(groups) * size**2 <= _MOST_ENTRIES and seconds <= _MOST_SECONDS


@dataclass(frozen=True)
class _Figures:
    parts_of_mean: Floats
    loss: float
    percentiles: Floats

    @classmethod
    def of(cls, solution: PoolSolution, percentiles: Sequence[Measure]) -> "_Figures":
        jobs = solution.groups.counts * np.array([queue.flows.completing_jobs for queue in solution.queues])
        times = np.array([solution.value(each) for each in percentiles])
        return cls(jobs / solution.throughput, solution.loss_probability, times)

    def change_to(self, finer: "_Figures") -> float:
        return max(
            float(np.abs(finer.parts_of_mean - self.parts_of_mean).sum() / finer.parts_of_mean.sum()),
            abs(finer.loss - self.loss) / max(finer.loss, _SMALL_LOSS),
            float(np.abs(self.percentiles / finer.percentiles - 1).max(initial=0.0)),
        )
