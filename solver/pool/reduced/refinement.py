"""Grows the basis of `reduced` until the answer settles, and says how far off it may still be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from solver.arrays import Floats
from solver.errors import Unsupported
from solver.model.failures import OutageChains
from solver.node.solving import MOST_BYTES, solution_bytes, solving_seconds
from solver.pool.groups import Groups
from solver.pool.reduced.basis import LADDER, Resolution, basis_values
from solver.pool.reduced.method import Reduced
from solver.pool.solution import Measure, PoolSolution
from solver.progress import OnProgress, ignore_progress

# What the quadrature and the basis's conditioning leave however fine the basis is.
_LEAST_ERROR = 1e-7
# Changes in a loss probability are measured against at least this.
_SMALL_LOSS = 1e-10
_MOST_SECONDS = 60.0
_SECONDS_FOR_LOSS_TIMES_TOLERANCE = 8e-4


def reduced_method(groups: Groups, weights: Floats, resolution: Resolution) -> Reduced:
    """The projection at one resolution, suited to weights near these."""
    chains = switching_chains(groups)
    return Reduced(groups, chains, basis_values(groups, weights, chains, resolution))


@dataclass(frozen=True)
class Refined:
    solution: PoolSolution
    error: float | None
    """Estimated and relative: the worst of the mean and the percentiles. None before the third basis."""
    loss_error: float | None
    seconds: float
    """Roughly what one more solution on the last basis would take."""


def refine(
    groups: Groups,
    arrival_rate: float,
    tolerance: float,
    percentiles: Sequence[float] = (),
    progress: OnProgress = ignore_progress,
) -> Refined:
    """Errors change sign from one basis to the next, so two bases can agree by luck. The estimate therefore
    uses the last two changes, and adds up the nodes' changes without letting them cancel.

    A small loss comes from rare overloads and settles slowly, so it alone buys only so much more work.
    """
    chains, weights = switching_chains(groups), groups.weights
    refined = None
    history: list[_Figures] = []
    most_seconds = _MOST_SECONDS
    for resolution in LADDER:
        values = basis_values(groups, weights, chains, resolution)
        seconds, memory = _cost(groups, chains, values.shape[1])
        if history and (seconds > most_seconds or memory > MOST_BYTES):
            break
        if memory > 2 * MOST_BYTES:
            raise Unsupported(
                f"Even the coarsest basis of the method reduced would need about {memory / 1e9:.0f} GB "
                "for these nodes. Use two_state or simulate.",
                field="method",
            )
        refined = None  # Frees the coarser solution first.
        refined = Refined(
            PoolSolution(Reduced(groups, chains, values), arrival_rate, weights, progress),
            None,
            None,
            seconds,
        )
        history.append(_Figures.of(refined.solution, percentiles))
        if len(history) >= 3:
            before, last = history[-3].change_to(history[-2]), history[-2].change_to(history[-1])
            error, loss_error = np.maximum(np.maximum(1.5 * last, before / 4), _LEAST_ERROR).tolist()
            refined = replace(refined, error=error, loss_error=loss_error)
            if error <= max(tolerance, _LEAST_ERROR):
                if loss_error <= max(tolerance, _LEAST_ERROR):
                    break
                most_seconds = min(_SECONDS_FOR_LOSS_TIMES_TOLERANCE / tolerance, _MOST_SECONDS)
    assert refined is not None
    return refined


def switching_chains(groups: Groups) -> OutageChains:
    pairs = zip(groups.nodes, groups.switching, strict=True)
    return OutageChains([node if switching else None for node, switching in pairs])


def _cost(groups: Groups, chains: OutageChains, size: int) -> tuple[float, float]:
    """Seconds and bytes, roughly."""
    seconds = sum(solving_seconds(node, size, reversible=chains.reversible) for node in groups.nodes)
    memory = sum(solution_bytes(node, size, reversible=chains.reversible) for node in groups.nodes)
    return seconds, memory + 40 * len(groups) * size**2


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

    def change_to(self, finer: "_Figures") -> Floats:
        """The relative change in the response times, and in the loss."""
        in_mean = np.abs(finer.parts_of_mean - self.parts_of_mean).sum() / finer.parts_of_mean.sum()
        in_times = np.abs(self.percentiles / finer.percentiles - 1).max(initial=in_mean)
        return np.array([in_times, abs(finer.loss - self.loss) / max(finer.loss, _SMALL_LOSS)])
