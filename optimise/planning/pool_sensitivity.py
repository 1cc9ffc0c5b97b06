"""A pool's elasticities.

A node's figures act on its own queue, which is differenced in its fixed environment. Where its outages
move jobs, they also act on every other queue. For nodes that keep their jobs and have exponential repairs,
that effect is pulled back through the projection of `reduced`, at a cost linear in the nodes; otherwise the
whole pool is differenced. Each queue is solved as `auto` would solve it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from optimise.planning.elasticity import FIGURES, elasticity
from solver.arrays import Floats
from solver.budgets import Cost
from solver.errors import Unsupported
from solver.interface import Question
from solver.node.environment import ArrivalGradient, Environment, NodeQueue
from solver.node.solving import EVERY_LEVEL, NodeSolver
from solver.pool.exact.method import Exact, exact_cost
from solver.pool.groups import Groups
from solver.pool.methods import choose, fixed_size_method, solve_system
from solver.pool.reduced.basis import RESOLUTIONS
from solver.pool.reduced.method import ReducedShares
from solver.pool.reduced.refinement import Basis, switching_chains
from solver.pool.slow_profile import Profile
from solver.pool.solution import Measure, PoolMethod, PoolSolution
from solver.pool.stability import loads
from solver.progress import OnProgress, Progress
from solver.report import Report, Sensitivity
from solver.system import Node, System

# Estimates of all the differencing: `exact` is used up to the first, and nothing beyond the second.
_QUICK_SECONDS, _MOST_SECONDS = 6.0, 200.0
# Groups times functions squared, as in refinement; these arrays are held several times over.
_MOST_ENTRIES = 1e7


def pool_sensitivities(
    system: System, report: Report, measure: Measure, tolerance: float, progress: OnProgress
) -> tuple[list[Sensitivity], list[str]]:
    groups, rate = Groups.of(system.stages[0]), Profile.of(system).mean_rate
    solvers, warnings = _solvers(system, groups, tolerance, progress), []
    seconds = _solutions_needed(groups) and _solutions_needed(groups) * _slowest(
        exact_cost(groups, each) for each in set(solvers)
    )
    if groups.stage.strategy == "table" or seconds <= _QUICK_SECONDS:
        _check_affordable(groups, seconds)
        method, basis = fixed_size_method(groups, "exact"), None
        solution = PoolSolution(method, rate, groups.weights, progress, solvers)
        if report.error_estimate is None:
            warnings.append("The sensitivities are those of the exact solution, not of this approximation.")
    else:
        solution, basis = _project(groups, rate, solvers, measure, tolerance, progress)
        warnings.append("The sensitivities come from the method reduced; their own error is not estimated.")
    found = _Elasticities(solution, basis, measure, progress).by_group()
    return [
        Sensitivity(**dict(zip(FIGURES, found[each].tolist(), strict=True))) for each in groups.membership
    ], warnings


def _solutions_needed(groups: Groups) -> int:
    return 4 * int(groups.switching.sum())


def _solvers(system: System, groups: Groups, tolerance: float, progress: OnProgress) -> list[NodeSolver]:
    """Only solving the pool shows which nodes of many servers need every level."""
    if not (system.load_profile or choose(groups, "auto")[1].many_server):
        return [EVERY_LEVEL] * len(groups)
    return solve_system(system, Question(tolerance=tolerance, progress=progress)).solution.solvers


def _slowest(costs: Iterable[Cost]) -> float:
    return max(cost.seconds_within() for cost in costs)


def _can_pull_back(groups: Groups, solvers: Sequence[NodeSolver]) -> bool:
    return all(
        solver.has_generator_gradient(node) for solver, node in zip(solvers, groups.nodes, strict=True)
    )


def _check_affordable(groups: Groups, seconds: float) -> None:
    if seconds > _MOST_SECONDS:
        raise Unsupported(
            f"The sensitivities of these {len(groups):,} different nodes would take too long: with a routing "
            "table, queue_limit, on_failure or repair_cv, the pool is solved four times for each. "
            "Give similar nodes the same figures and weight, or sweep one node's field.",
            field="sensitivity",
        )


def _project(
    groups: Groups,
    rate: float,
    solvers: Sequence[NodeSolver],
    measure: Measure,
    tolerance: float,
    progress: OnProgress,
) -> tuple[PoolSolution, Basis]:
    """The solution and its basis, which is refined until the objective settles or the work is too much."""
    repeats = 0 if _can_pull_back(groups, solvers) else _solutions_needed(groups)
    found = None
    for resolution in RESOLUTIONS[1:]:
        basis = Basis.of(groups, groups.weights, resolution, tolerance)
        seconds = repeats and repeats * _slowest(map(basis.cost, set(solvers)))
        if found is None:
            _check_affordable(groups, seconds)
        elif seconds > 5 * _QUICK_SECONDS or len(groups) * basis.values.shape[1] ** 2 > _MOST_ENTRIES:
            break
        before = found and found[0].value(measure)
        found = PoolSolution(basis.projected(), rate, groups.weights, progress, solvers), basis
        if before and abs(found[0].value(measure) / before - 1) <= tolerance:
            break
    assert found is not None
    return found


class _Elasticities:
    def __init__(
        self, solution: PoolSolution, basis: Basis | None, measure: Measure, progress: OnProgress
    ) -> None:
        """`basis` is that of `reduced`, and stays frozen; None under `exact`."""
        self._solution, self._groups, self._basis = solution, solution.groups, basis
        self._pulled_back = basis is not None and _can_pull_back(solution.groups, solution.solvers)
        self._measure, self._progress = measure, progress
        self._blend, self._value = solution.blend(measure), solution.value(measure)
        spare = 1 - loads(self._groups.stage, solution.arrival_rate).max()
        # Projecting afresh adds noise of its own.
        least = 1e-4 if basis is None or self._pulled_back else 1e-3
        self._step = min(max(solution.rounding ** (1 / 3), least), spare / 100)

    def by_group(self) -> Floats:
        """For one member of each group: a column for each of `FIGURES`."""
        groups, surroundings = self._groups, self._solution.surroundings
        result = np.zeros((len(groups), len(FIGURES)))
        for group, node in enumerate(groups.nodes):
            self._progress(Progress("Finding sensitivities", group, len(groups)))
            own = partial(
                self._effect_on_own_queue, self._solution.solvers[group], self._solution.environment(group)
            )
            for column, figure in enumerate(FIGURES):
                alone = figure == "speed" or self._pulled_back or not groups.switching[group]
                effect = own if alone else partial(self._effect_on_pool, group)
                result[group, column] = elasticity(effect, node, figure, self._step)
        up, down = groups.each("availability"), groups.each("unavailability")
        if isinstance(surroundings, ReducedShares) and self._pulled_back:
            by_odds, by_frequency = surroundings.outage_slopes(self._environment_gradients()) / self._value
            result[:, 1] += groups.switching * (by_odds - up * by_frequency)
            result[:, 2] -= groups.switching * (by_odds + down * by_frequency)
        if self._measure == "loss":
            result[:, 1:] += np.outer(up, [-1, 1]) * self._solution.no_eligible_node / self._value
        return result

    def _contribution(self, queue: NodeQueue) -> float:
        blend, flows = self._blend, queue.flows
        effect = blend.completing_jobs * flows.completing_jobs + blend.throughput * flows.throughput
        effect += blend.lost * (flows.lost_to_limit + flows.lost_to_failure)
        return (effect + (blend.late and blend.late * queue.late_rate(blend.deadline))) / self._value

    def _effect_on_own_queue(self, solver: NodeSolver, environment: Environment, node: Node) -> float:
        return self._contribution(solver.solve(node, environment))

    def _effect_on_pool(self, group: int, changed: Node) -> float:
        """The whole group changes, which by symmetry is `count` times the effect of one member."""
        before = self._groups
        pairs = zip(before.stage.nodes, before.membership, strict=True)
        nodes = (
            replace(changed, name=node.name, weight=node.weight) if member == group else node
            for node, member in pairs
        )
        groups = Groups(replace(before.stage, nodes=tuple(nodes)), before.membership)
        method: PoolMethod = (
            replace(self._basis, groups=groups, chains=switching_chains(groups)).projected()
            if self._basis
            else Exact(groups)
        )
        queues = PoolSolution(
            method, self._solution.arrival_rate, self._solution.weights, solver=self._solution.solvers
        ).queues
        return float(groups.counts @ [self._contribution(queue) for queue in queues] / groups.counts[group])

    def _environment_gradients(self) -> Iterator[tuple[ArrivalGradient, Floats]]:
        rate = self._solution.arrival_rate
        for group, (node, count) in enumerate(zip(self._groups.nodes, self._groups.counts, strict=True)):
            self._progress(Progress("Finding effects on other nodes", group, len(self._groups)))
            queue = self._solution.solvers[group].uncensored(node, self._solution.environment(group))
            gradient = queue.gradient(self._blend)
            by_share = ArrivalGradient(count * rate * gradient.up, count * rate * gradient.down)
            yield by_share, count * queue.generator_gradient(self._blend)
