"""Grows the basis of `reduced` until the answer settles, and says how far off it may still be.

Errors change sign from one basis to the next, so two bases can agree by luck. With d1 the last change and d2
the one before, the estimate is therefore max(1.5 d1, d2 / 4), and the nodes' changes are added without
letting them cancel. The two factors are empirical; benchmarks/accuracy_study.py checks them against `exact`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from solver import budgets
from solver.arrays import Floats
from solver.budgets import Cost
from solver.defaults import DEFAULT_TOLERANCE
from solver.errors import Unsupported
from solver.interface import Question
from solver.model.failures import OutageChains
from solver.node.solving import NodeSolver, is_plain
from solver.pool.groups import Groups
from solver.pool.reduced.basis import RESOLUTIONS, Resolution, basis_values
from solver.pool.reduced.method import Reduced
from solver.pool.solution import LOSS_LEEWAY, SMALL_LOSS, Measure, PoolSolution, Solved

# What the quadrature and the basis's conditioning leave however fine the basis is.
_LEAST_ERROR = 1e-7
_BASES_FOR_AN_ESTIMATE = 3
# Jobs that come with every node down are left out only if they are rarer than this. That is a thousandth of
# the thinnest tail that is resolved; where a limit could refuse them, it is what the searches count as no
# loss.
_RARE, _RARE_WITH_A_LIMIT = 1e-9, 1e-13
# Five arrays over each group's pairs of functions, held while solving.
_BYTES_A_PAIR = 40
# Steady repairs take up to 25 phases each, and a search holds several solutions at once. So with many
# servers, their basis is refined only up to this.
_MOST_STEADY_BYTES = budgets.MOST_BYTES / 4


@dataclass(frozen=True)
class Basis:
    """A projection not yet made, so that its cost can be asked first."""

    groups: Groups
    chains: OutageChains
    values: Floats
    all_down_rank: int

    @classmethod
    def of(cls, groups: Groups, weights: Floats, resolution: Resolution, tolerance: float) -> "Basis":
        """Suited to weights near these."""
        chains = switching_chains(groups)
        values = basis_values(groups, weights, chains, resolution)
        if all_down_effect(groups) < tolerance / 100:
            return cls(groups, chains, values, 0)
        return cls(groups, chains, values, values.shape[1] if chains.reversible else resolution.all_down_rank)

    def cost(self, solver: NodeSolver) -> Cost:
        groups, size = self.groups, self.values.shape[1]
        total = Cost(0.0, _BYTES_A_PAIR * len(groups) * size**2)
        for group, node in enumerate(groups.nodes):
            rank = groups.down_rank(group, size)
            if groups.switching[group]:
                rank = min(rank, self.all_down_rank)
            total += solver.cost(node, size, reversible=self.chains.reversible, down_rank=rank)
        return total

    def projected(self) -> Reduced:
        return Reduced(self.groups, self.chains, self.values, self.all_down_rank)


def reduced_method(
    groups: Groups, weights: Floats, resolution: Resolution, tolerance: float = 0.0
) -> Reduced:
    """The projection at one resolution, suited to weights near these."""
    return Basis.of(groups, weights, resolution, tolerance).projected()


def switching_chains(groups: Groups) -> OutageChains:
    pairs = zip(groups.nodes, groups.switching, strict=True)
    return OutageChains([node if switching else None for node, switching in pairs])


def all_down_effect(groups: Groups) -> float:
    """About the share of the mean that the jobs which come with every node down bring, if they can be left
    out.

    Each waits for what is left of a repair, and as long again for those ahead. For plain nodes they cost one
    phase, so they are kept.
    """
    if all(map(is_plain, groups.nodes)):
        return math.inf
    rare = _RARE_WITH_A_LIMIT if any(node.queue_limit for node in groups.nodes) else _RARE
    if not 0 < groups.all_down_probability < rare:
        return math.inf if groups.all_down_probability else 0.0
    wait = ((1 + groups.each("repair_cv") ** 2) / groups.each("repair_rate")).max()
    return float(groups.all_down_probability * (1 + wait * groups.each("service_rate").max()))


def estimate_cost(groups: Groups, solver: NodeSolver, tolerance: float = DEFAULT_TOLERANCE) -> Cost:
    """Of the least that gives an error estimate. The first two bases add about half to the third."""
    third = Basis.of(groups, groups.weights, RESOLUTIONS[_BASES_FOR_AN_ESTIMATE - 1], tolerance).cost(solver)
    return Cost(1.5 * third.seconds, third.bytes)


def solve_reduced(groups: Groups, arrival_rate: float, question: Question, solver: NodeSolver) -> Solved:
    """On the first basis that meets the question's tolerance, or the last that is affordable.

    A small loss comes from rare overloads and settles slowly, so it alone buys only so much more work.

    Raises:
        Unsupported: Even the coarsest basis needs too much memory.
    """
    tolerance, most_seconds = question.tolerance, budgets.MOST_BASIS_SECONDS
    history: list[_Figures] = []
    solution, error, loss_error, seconds = None, None, 0.0, 0.0
    for resolution in RESOLUTIONS:
        basis = Basis.of(groups, groups.weights, resolution, tolerance)
        cost = basis.cost(solver)
        if history and not cost.is_within(most_seconds):
            break
        is_heavy = solver.many_server and not basis.chains.reversible and cost.bytes > _MOST_STEADY_BYTES
        if is_heavy and len(history) >= _BASES_FOR_AN_ESTIMATE:
            break
        if cost.bytes > 2 * budgets.MOST_BYTES:
            raise Unsupported(
                "Even the coarsest basis of the method reduced would need too much memory for these nodes. "
                "Use auto, two_state or simulate.",
                field="method",
            )
        solution = None  # Frees the coarser solution first.
        solution = PoolSolution(basis.projected(), arrival_rate, groups.weights, question.progress, solver)
        seconds = cost.seconds
        history.append(_Figures.of(solution, question.percentiles))
        if len(history) >= _BASES_FOR_AN_ESTIMATE:
            before, last = history[-3].change_to(history[-2]), history[-2].change_to(history[-1])
            least = max(_LEAST_ERROR, 0.0 if basis.all_down_rank else all_down_effect(groups))
            error, loss_error = np.maximum(np.maximum(1.5 * last, before / 4), least).tolist()
            if error <= max(tolerance, _LEAST_ERROR):
                if loss_error <= max(tolerance, _LEAST_ERROR):
                    break
                most_seconds = min(budgets.LOSS_SECONDS_TIMES_TOLERANCE / tolerance, most_seconds)
    assert solution is not None
    return Solved(solution, "reduced", error, tuple(_shortfalls(error, loss_error, tolerance)), seconds)


def _shortfalls(error: float | None, loss_error: float, tolerance: float) -> Iterator[str]:
    if error is None or error > tolerance:
        reached = f"has an estimated error of {error:.1e}" if error else "could not estimate its error"
        yield (
            f"The method reduced did not meet the tolerance of {tolerance:g}: at its largest basis it "
            f"{reached}. Check the answer with verify or simulate."
        )
    elif loss_error > LOSS_LEEWAY * tolerance:
        yield (
            f"The loss probability is less certain than the response times: its estimated error is "
            f"{100 * loss_error:.3g}% of itself. A smaller tolerance spends longer on it."
        )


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
        return np.array([in_times, abs(finer.loss - self.loss) / max(finer.loss, SMALL_LOSS)])
