"""`three_state` and `lumped` against chapter 5's definitions, applied to every configuration."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from solver.errors import Unsupported
from solver.model import routing
from solver.pool.approximations.lumped import Lumped
from solver.pool.approximations.three_state import ThreeState
from solver.pool.approximations.two_state import TwoState
from solver.pool.exact.method import Exact
from solver.pool.groups import Groups
from solver.pool.solution import PoolSolution
from solver.pool.stability import loads
from solver.queues import ModulatedQueue, solve_queue
from solver.queues.model import State, Transition
from solver.system import Node, Stage

METHODS = {
    "three_state": ThreeState,
    "lumped": Lumped,
    "expanded": lambda groups: Lumped(groups, expand=True),
}
each_method = pytest.mark.parametrize("method", METHODS)


def random_pool(seed):
    """Seeds run through the four strategies, and some bring standbys, twins and nodes that never fail."""
    random = np.random.default_rng(seed)
    nodes = []
    for index in range(1 + seed % 7):
        repair = 10 ** random.uniform(-1.5, 1)
        node = Node(
            str(index),
            random.uniform(1, 5),
            repair * random.uniform(0.05, 1) * (seed % 5 != 0 or index != 1),
            repair,
            weight=10 ** random.uniform(-2, 0) * (seed % 3 != 0 or index % 3 != 1),
            accepts_when_down=seed % 4 < 2 or index % 2 == 0,
        )
        nodes.append(replace(nodes[0], name=node.name) if index == 3 and seed % 8 < 4 else node)
    stage = Stage(tuple(nodes), "fixed" if seed % 2 else "selective")
    return stage, random.uniform(0.3, 0.9) / loads(stage, 1).max()


def solve(method, stage, rate, weights=None):
    groups = Groups.of(stage)
    return PoolSolution(method(groups), rate, groups.weights if weights is None else weights)


def state_of(method, stage, own, up):
    others = tuple(up[index] for index, node in enumerate(stage.nodes) if index != own and node.fails)
    if method == "three_state":
        return up[own], stage.strategy == "selective" and not any(up)
    told_apart = method == "expanded" and sum(others) in (1, len(others) - 1)
    return up[own], others if told_apart else sum(others)


def by_enumeration(method, stage, rate, own):
    """The node's queue, with every rate averaged over the configurations of its state."""
    chances, arrivals, flows = {}, {}, {}
    for up in product(*[(True, False) if node.fails else (True,) for node in stage.nodes]):
        pairs = list(zip(stage.nodes, up, strict=True))
        chance = np.prod([node.availability if is_up else node.unavailability for node, is_up in pairs])
        state = state_of(method, stage, own, up)
        chances[state] = chances.get(state, 0) + chance
        arrivals[state] = (
            arrivals.get(state, 0) + chance * rate * routing.shares(stage, np.array([up]))[0, own]
        )
        for index, (node, is_up) in enumerate(pairs):
            if node.fails:
                move = state, state_of(method, stage, own, (*up[:index], not is_up, *up[index + 1 :]))
                flows[move] = flows.get(move, 0) + chance * (node.failure_rate if is_up else node.repair_rate)
    speed = stage.nodes[own].service_rate
    states = (State(str(state), arrivals[state] / chances[state], speed * state[0]) for state in chances)
    transitions = (Transition(str(a), str(b), flow / chances[a]) for (a, b), flow in flows.items())
    return solve_queue(ModulatedQueue(tuple(states), tuple(transitions)), percentiles=[90] * (own == 0))


@each_method
@pytest.mark.parametrize("seed", range(42))
def test_each_queue_is_that_of_the_definition(method, seed):
    stage, rate = random_pool(seed)
    solution = solve(METHODS[method], stage, rate)
    for own, group in enumerate(solution.groups.membership):
        queue, expected = solution.queues[group], by_enumeration(method, stage, rate, own)
        assert queue.flows.mean_jobs == pytest.approx(expected.mean_jobs, rel=1e-9)
        assert queue.flows.throughput == pytest.approx(expected.throughput, rel=1e-11)
        lengths = expected.queue_length_distribution[:20]
        assert queue.queue_lengths(len(lengths)) == pytest.approx(lengths, abs=1e-9)
        if expected.percentiles:
            assert queue.late_rate(expected.percentiles["p90"]) == pytest.approx(expected.throughput / 10)


@each_method
@pytest.mark.parametrize("seed", range(2, 26))
@pytest.mark.parametrize("measure", ["mean", 95.0])
def test_gradients_agree_with_differences(method, seed, measure):
    stage, rate = random_pool(seed)
    solution = solve(METHODS[method], stage, rate)
    direction = np.random.default_rng(seed).normal(size=len(solution.weights))
    more, less = (
        solve(METHODS[method], stage, rate, solution.weights * np.exp(step * direction)).value(measure)
        for step in (1e-5, -1e-5)
    )
    slope = solution.gradient(measure) @ direction
    assert slope == pytest.approx((more - less) / 2e-5, rel=1e-5, abs=1e-6 * more)


@pytest.mark.parametrize("seed", [2, 3, 10, 16, 17, 24])
def test_expanding_is_exact_up_to_four_nodes(seed):
    stage, rate = random_pool(seed)
    expanded, exact = (
        solve(method, stage, rate).mean_response_time for method in (METHODS["expanded"], Exact)
    )
    assert expanded == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("method", ["lumped", "expanded"])
def test_lumping_identical_nodes_is_exact_with_rare_counts_left_out(method):
    stage = Stage(tuple(Node(str(index), 10, 1e-4, 1e-2) for index in range(120)))
    lumped, exact = (solve(each, stage, 1_100).mean_response_time for each in (METHODS[method], Exact))
    assert lumped == pytest.approx(exact, rel=1e-9)


def test_each_refinement_comes_nearer_on_the_pool_of_figure_5_2():
    rates = zip((150, 160, 170, 180, 190), (50, 60, 70, 80, 100), strict=True)
    stage = Stage(tuple(Node(str(speed), speed, 50, repair, weight=speed) for speed, repair in rates))
    means = [solve(method, stage, 350).mean_response_time for method in (TwoState, *METHODS.values(), Exact)]
    assert np.all(np.diff(means) > 0)


@each_method
@pytest.mark.parametrize(("mttf", "mttr"), [(2.6e6, 600), (3e7, 1e-3), (1e-4, 1e-5)])
def test_time_scales_far_apart(method, mttf, mttr):
    stage = Stage(tuple(Node(str(n), 300 + 50 * n, 1 / mttf, (1 + n) / mttr, weight=2 + n) for n in range(3)))
    solution = solve(METHODS[method], stage, 500)
    expected = by_enumeration(method, stage, 500, own=1)
    assert solution.queues[1].flows.mean_jobs == pytest.approx(expected.mean_jobs, rel=1e-8)
    assert solution.rounding < 1e-6


def varied_nodes(count, unavailability):
    return Stage(tuple(Node(str(n), 10 + n / count, unavailability, 1 + n / count) for n in range(count)))


@pytest.mark.parametrize("method", ["three_state", "lumped"])
def test_hundreds_of_varied_nodes_carry_all_the_jobs(method):
    solution = solve(METHODS[method], varied_nodes(200, 0.01), 1_500)
    assert solution.throughput == pytest.approx(1_500, rel=1e-10)


@pytest.mark.parametrize(("count", "unavailability", "expand"), [(400, 0.01, True), (3_000, 0.5, False)])
def test_too_much_work_is_refused(count, unavailability, expand):
    with pytest.raises(Unsupported, match="reduced or auto"):
        Lumped(Groups.of(varied_nodes(count, unavailability)), expand)
