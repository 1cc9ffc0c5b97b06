"""Nodes with `cores`, `slowdown` or `degraded`, against formulas, plain chains and finite differences."""

import math
from dataclasses import astuple, replace
from itertools import product

import numpy as np
import pytest

from solver.node.environment import Blend
from solver.node.sharing.rates import BAND_ERROR, banded_curve
from solver.node.solving import solve_node
from solver.system import Degraded, Node
from tests.solver.brute_force import BruteForce, Surroundings

SPELLS = Degraded(0.4, 0.3, 0.9)
OUTAGES = {"failure_rate": 0.2, "repair_rate": 2.0}
CURVES = {
    "cores": {"service_rate": 1.4, "cores": 2.5},
    "cores and servers": {"service_rate": 1.8, "cores": 2, "servers": 5},
    "cores and a limit": {"service_rate": 0.6, "cores": 2, "queue_limit": 23},
    "room for one": {"service_rate": 2, "cores": 2, "queue_limit": 1},
    "batches": {"service_rate": 1.2, "slowdown": {4: 1.6, 16: 4.5}},
    "batches and servers": {"service_rate": 1.3, "slowdown": {4: 1.6, 16: 4.5}, "servers": 9},
    "thrashing": {"service_rate": 1.5, "slowdown": {3: 1.2, 8: 9}, "servers": 12, "queue_limit": 40},
}
CHANGES = {
    "steady": {},
    "outages": OUTAGES,
    "spells": {"degraded": SPELLS},
    "both": {**OUTAGES, "degraded": SPELLS, "repair_cv": 0.6},
}
NODES = {
    f"{curve}, {change}": Node("a", **CURVES[curve], **CHANGES[change])
    for curve, change in product(CURVES, CHANGES)
} | {
    f"{servers} servers, {limit}, {effect}, spells": Node(
        "a", 3.6 / servers, **OUTAGES, servers=servers, queue_limit=limit, on_failure=effect, degraded=SPELLS
    )
    for (servers, limit), effect in product(
        ((1, None), (3, None), (3, 11)), ("keep", "lose_current", "flush", "flush_waiting")
    )
}
EACH_NODE = pytest.mark.parametrize(("name", "size"), list(product(NODES, (1, 3))))


def random_case(name, size):
    random = np.random.default_rng(list(NODES).index(name))
    return NODES[name], Surroundings.random(random, size, 1.7, states_fed_when_down=random.integers(size + 1))


def steady(rate):
    return Surroundings(np.zeros((1, 1)), np.array([float(rate)]), np.array([float(rate)])).environment()


@EACH_NODE
def test_agrees_with_the_plain_chain(name, size):
    node, surroundings = random_case(name, size)
    queue, truth = solve_node(node, surroundings.environment()), BruteForce(node, surroundings, 130)
    assert astuple(queue.flows) == pytest.approx(astuple(truth.flows), rel=1e-9, abs=1e-12)
    assert queue.queue_lengths(50) == pytest.approx(np.append(truth.lengths, np.zeros(50))[:50], abs=1e-11)
    if not node.shares_processors:
        assert queue.late_rate(1.3) == pytest.approx(truth.late_rate(1.3), abs=1e-9)


@EACH_NODE
def test_gradient_agrees_with_finite_differences(name, size):
    node, surroundings = random_case(name, size)
    environment, random, step = surroundings.environment(), np.random.default_rng(1), 1e-5
    blend = Blend(0.7, -0.4, 1.9, 0.0 if node.shares_processors else 1.1, 1.3)
    up, down = (random.normal(size=m.shape) for m in (environment.arrivals_up, environment.arrivals_down))
    up, down = up + up.T, down + down.T

    def blended(shift):
        rates = environment.arrivals_up + shift * up, environment.arrivals_down + shift * down
        queue = solve_node(node, replace(environment, arrivals_up=rates[0], arrivals_down=rates[1]))
        _, completing, throughput, *lost = astuple(queue.flows)
        late = blend.late and blend.late * queue.late_rate(blend.deadline)
        return 0.7 * completing - 0.4 * throughput + 1.9 * sum(lost) + late

    gradient = solve_node(node, environment).gradient(blend)
    slope = np.vdot(gradient.up, up) + np.vdot(gradient.down, down)
    assert slope == pytest.approx((blended(step) - blended(-step)) / (2 * step), rel=2e-6, abs=1e-8)


@pytest.mark.parametrize("load", [1e-9, 0.3, 0.9, 0.999, 0.99999])
def test_birth_death_formulas(load):
    def jobs(rate, **fields):
        return solve_node(Node("a", 1.0, **fields), steady(rate)).flows.mean_jobs

    assert jobs(load, cores=1) == pytest.approx(load / (1 - load), rel=1e-9)
    assert jobs(2 * load, cores=2) == pytest.approx(2 * load / (1 - load**2), rel=1e-9)
    # A slowdown of (n + 4) / 5 makes the number of jobs negative binomial.
    assert jobs(5 * load, slowdown={6: 2}) == pytest.approx(5 * load / (1 - load), rel=1e-9)
    assert jobs(5000 * load, slowdown={2: 1}) == pytest.approx(5000 * load, rel=1e-9)


def test_refusals_follow_erlangs_loss_formula():
    flows = solve_node(Node("a", 1.0, cores=8, queue_limit=5), steady(4)).flows
    terms = [4**count / math.factorial(count) for count in range(6)]
    assert flows.lost_to_limit / 4 == pytest.approx(terms[-1] / sum(terms), rel=1e-12)


@pytest.mark.parametrize(("repair_time", "load", "top"), [(20, 0.5, 4_000), (60, 0.7, 14_000)])
def test_a_long_backlog_in_bands_is_within_the_stated_error(repair_time, load, top):
    node = Node("a", 1.0, 0.05 / repair_time, 1 / repair_time, slowdown={11: 2})
    surroundings = Surroundings(np.zeros((1, 1)), np.array([10 * load]), np.array([10 * load]))
    truth, found = BruteForce(node, surroundings, top), solve_node(node, surroundings.environment())
    assert truth.lengths[banded_curve(node).exact_up_to :].sum() > 0.02
    assert found.flows.mean_jobs == pytest.approx(truth.flows.mean_jobs, rel=BAND_ERROR)


def test_monthly_outages_at_a_thousand_jobs_a_second_keep_their_digits():
    """With exponential service, shared cores hold as many jobs as that many servers do."""
    fields = {"failure_rate": 1 / 2.6e6, "repair_rate": 1 / 3600, "degraded": Degraded(0.5, 1e-5, 1e-3)}
    shared, slots = (
        solve_node(Node("a", 400.0, **fields, **kind), steady(1000))
        for kind in ({"cores": 4}, {"servers": 4})
    )
    assert shared.flows.mean_jobs == pytest.approx(slots.flows.mean_jobs, rel=1e-7)
    assert shared.flows.mean_jobs > 1e4
