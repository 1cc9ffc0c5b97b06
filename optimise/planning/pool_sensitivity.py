"""A pool's elasticities.

A node's figures act on its own queue, which is differenced in its fixed environment. Where its outages
move jobs, they also act on every other queue. For plain nodes under `reduced` that effect is pulled back
through the projection, at a cost linear in the nodes; otherwise the whole pool is differenced.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from optimise.planning.elasticity import FIGURES, elasticity
from solver.arrays import Floats
from solver.errors import Unsupported
from solver.node.environment import ArrivalGradient, Environment, NodeQueue
from solver.node.solving import is_plain, solve_node, solving_seconds
from solver.node.spectral import SpectralQueue
from solver.pool.exact.method import Exact, exact_seconds
from solver.pool.groups import Groups
from solver.pool.reduced.basis import LADDER, basis_values
from solver.pool.reduced.method import Reduced, ReducedShares
from solver.pool.reduced.refinement import switching_chains
from solver.pool.solution import Measure, PoolMethod, PoolSolution
from solver.pool.solving import fixed_size_method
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
    groups, rate = Groups.of(system.stages[0]), float(system.outside_rates[0])
    warnings = []
    seconds = _solutions_needed(groups) and _solutions_needed(groups) * exact_seconds(groups)
    if groups.stage.strategy == "table" or seconds <= _QUICK_SECONDS:
        _check_affordable(groups, seconds)
        solution, values = PoolSolution(fixed_size_method(groups, "exact"), rate, groups.weights), None
        if report.error_estimate is None:
            warnings.append("The sensitivities are those of the exact solution, not of this approximation.")
    else:
        solution, values = _project(groups, rate, measure, tolerance, progress)
        warnings.append("The sensitivities come from the method reduced; their own error is not estimated.")
    found = _Elasticities(solution, values, measure, progress).by_group()
    return [
        Sensitivity(**dict(zip(FIGURES, found[each].tolist(), strict=True))) for each in groups.membership
    ], warnings


def _solutions_needed(groups: Groups) -> int:
    return 4 * int(groups.switching.sum())


def _all_plain(groups: Groups) -> bool:
    return all(map(is_plain, groups.nodes))


def _check_affordable(groups: Groups, seconds: float) -> None:
    if seconds > _MOST_SECONDS:
        raise Unsupported(
            f"The sensitivities of these {len(groups):,} unlike nodes would take too long: with a routing "
            "table, servers, queue_limit, on_failure or repair_cv, the pool is solved four times for each. "
            "Give similar nodes the same figures and weight, or sweep one node's field.",
            field="sensitivity",
        )


def _project(
    groups: Groups, rate: float, measure: Measure, tolerance: float, progress: OnProgress
) -> tuple[PoolSolution, Floats]:
    """The solution and its basis, which is refined until the objective settles or the work is too much."""
    chains, plain = switching_chains(groups), _all_plain(groups)
    found = None
    for resolution in LADDER[1:]:
        values = basis_values(groups, groups.weights, chains, resolution)
        size = values.shape[1]
        seconds = sum(solving_seconds(node, size, reversible=chains.reversible) for node in groups.nodes)
        seconds *= 0 if plain else _solutions_needed(groups)
        if found is None:
            _check_affordable(groups, seconds)
        elif seconds > 5 * _QUICK_SECONDS or len(groups) * size**2 > _MOST_ENTRIES:
            break
        before = found and found[0].value(measure)
        found = PoolSolution(Reduced(groups, chains, values), rate, groups.weights, progress), values
        if before and abs(found[0].value(measure) / before - 1) <= tolerance:
            break
    assert found is not None
    return found


class _Elasticities:
    def __init__(
        self, solution: PoolSolution, values: Floats | None, measure: Measure, progress: OnProgress
    ) -> None:
        """`values` is the basis of `reduced`, which stays frozen; None under `exact`."""
        self._solution, self._groups, self._values = solution, solution.groups, values
        self._measure, self._progress = measure, progress
        self._blend, self._value = solution.blend(measure), solution.value(measure)
        spare = 1 - loads(self._groups.stage, solution.arrival_rate).max()
        # Projecting afresh adds noise of its own.
        least = 1e-4 if values is None or _all_plain(self._groups) else 1e-3
        self._step = min(max(solution.rounding ** (1 / 3), least), spare / 100)

    def by_group(self) -> Floats:
        """For one member of each group: a column for each of `FIGURES`."""
        groups, surroundings = self._groups, self._solution.surroundings
        result = np.zeros((len(groups), len(FIGURES)))
        pulled_back = isinstance(surroundings, ReducedShares) and _all_plain(groups)
        for group, node in enumerate(groups.nodes):
            self._progress(Progress("Finding sensitivities", group, len(groups)))
            own = partial(
                self._effect_on_own_queue, surroundings.environment(group).scaled(self._solution.arrival_rate)
            )
            for column, figure in enumerate(FIGURES):
                alone = figure == "speed" or pulled_back or not groups.switching[group]
                effect = own if alone else partial(self._effect_on_pool, group)
                result[group, column] = elasticity(effect, node, figure, self._step)
        up, down = groups.each("availability"), groups.each("unavailability")
        if isinstance(surroundings, ReducedShares) and pulled_back:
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

    def _effect_on_own_queue(self, environment: Environment, node: Node) -> float:
        return self._contribution(solve_node(node, environment))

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
            Exact(groups) if self._values is None else Reduced(groups, switching_chains(groups), self._values)
        )
        queues = PoolSolution(method, self._solution.arrival_rate, self._solution.weights).queues
        return float(groups.counts @ [self._contribution(queue) for queue in queues] / groups.counts[group])

    def _environment_gradients(self) -> Iterator[tuple[ArrivalGradient, Floats]]:
        rate = self._solution.arrival_rate
        for group, (node, count) in enumerate(zip(self._groups.nodes, self._groups.counts, strict=True)):
            self._progress(Progress("Finding effects on other nodes", group, len(self._groups)))
            censored = self._solution.surroundings.environment(group).scaled(rate)
            queue = SpectralQueue(
                node, Environment(censored.generator, censored.arrivals_up, censored.full_arrivals_down())
            )
            gradient = queue.gradient(self._blend)
            by_share = ArrivalGradient(count * rate * gradient.up, count * rate * gradient.down)
            yield by_share, count * queue.generator_gradient(self._blend)
