"""Pools and networks of nodes that share processors or have slow spells."""

from dataclasses import replace

import numpy as np
import pytest

from optimise.weights import optimise
from solver import Node, Period, Stage, System, Unsupported, evaluate
from solver.interface import Question
from solver.methods import METHODS, choose_method
from solver.pool.solving import solve_pool
from solver.pool.stand_in import stand_in
from solver.system import Degraded
from tests.reference import cases
from tests.solver.brute_force import BruteForce, Surroundings

MONTHLY = {"failure_rate": 1 / 2.6e6, "repair_rate": 1 / 1800}
LOGNORMAL = {"service_cv": 1.5, "service_shape": "lognormal"}
SPELLS = Degraded(0.5, 0.05, 0.4)
MIXED = System.pool(
    7,
    [
        Node("cores", 3, 0.05, 0.5, 3, cores=2, degraded=SPELLS),
        Node("batches", 2, 0.1, 0.8, 2, slowdown={4: 1.6, 16: 5}, queue_limit=12),
        Node("slots", 2, 0.02, 0.3, 2, servers=3, degraded=SPELLS),
    ],
)


def pods(rate, counts=(14, 13, 13), **fields):
    kinds = zip((40, 50, 60), counts, strict=True)
    return System.pool(
        rate,
        [
            Node(f"pod{speed}-{index}", speed, weight=speed, cores=2, **MONTHLY, **fields)
            for speed, count in kinds
            for index in range(count)
        ],
    )


def method_for(system, **asked):
    return choose_method(system, Question(**asked)).name


def node_of(degraded=None, **fields):
    spells = degraded and Degraded(degraded["speed"], 1 / degraded["mttf"], 1 / degraded["mttr"])
    return Node(**fields, degraded=spells)


RANDOM_CASES = [each for each in cases("shared-nodes") if each["system"]["dispatch"] == "random"]


@pytest.mark.parametrize("case", RANDOM_CASES, ids=[each["name"] for each in RANDOM_CASES])
def test_reference_cases_are_answered_rightly_or_left_to_simulation(case):
    system = System.pool(
        case["system"]["arrival_rate"], [node_of(**each) for each in case["system"]["nodes"]]
    )
    if any(node.degraded for node in system.nodes):
        assert method_for(system) == "simulation"
    elif all(node.has_unlimited_servers for node in system.nodes):
        report = evaluate(system)
        assert (report.method, report.error_estimate) == ("exact", 0)
        gap = abs(report.mean_response_time - case["mean_response_time"])
        assert gap <= 1.5 * case["half_width_95"]["mean_response_time"]
    else:
        assert METHODS["exact"].lacks(system)
        report = evaluate(system, method="insensitive")
        gap = abs(report.mean_response_time - case["mean_response_time"])
        allowed = report.error_estimate * report.mean_response_time
        assert gap <= allowed + case["half_width_95"]["mean_response_time"]
        assert (method_for(system) == "simulation") == (report.error_estimate > 0.01)


def test_a_pool_agrees_with_plain_chains():
    first, second = nodes = [replace(node, weight=1) for node in MIXED.nodes[:2]]
    report = evaluate(System.pool(2.6, nodes))
    for node, other, found in zip(nodes, (second, first), report.nodes, strict=True):
        changes = np.array(
            [[-other.failure_rate, other.failure_rate], [other.repair_rate, -other.repair_rate]]
        )
        truth = BruteForce(node, Surroundings(changes, np.array([1.3, 2.6]), np.array([0, 1.3])), 200).flows
        assert (found.mean_jobs, found.throughput) == pytest.approx((truth.mean_jobs, truth.throughput), 1e-9)
    assert (report.method, report.error_estimate) == ("exact", 0)


@pytest.mark.parametrize("method", ["exact", "reduced", "two_state"])
@pytest.mark.parametrize("measure", ["mean", "loss"])
def test_gradients_by_weight_agree_with_differences(method, measure):
    solution, step = solve_pool(MIXED.stages[0], 7, method=method).solution, 1e-5
    above, below = (
        [
            type(solution)(solution.method, 7, solution.weights * np.exp(shift * row)).value(measure)
            for row in np.eye(3)
        ]
        for shift in (step, -step)
    )
    assert solution.gradient(measure) == pytest.approx(np.subtract(above, below) / (2 * step), rel=1e-5)


def test_no_nearby_weights_beat_the_optimum():
    best = optimise(MIXED, max_loss=1)
    weights = np.array([node.weight for node in best.nodes])
    assert (best.method, best.search.converged) == ("exact", True)
    for change in np.vstack([np.eye(3), -np.eye(3)]):
        near = evaluate(MIXED.with_weights(weights * (1 + 0.02 * change)))
        assert near.mean_response_time > best.mean_response_time


def test_limits_use_the_capacity_of_the_curve():
    nodes = [Node("quick", 10, cores=2), Node("batches", 1, slowdown={21: 2})]
    assert optimise(System.pool(16, nodes)).nodes[0].weight > 0.7
    assert optimise(System.pool(16, nodes), max_load=0.5).nodes[0].weight == pytest.approx(10 / 16)


def test_forty_pods_with_monthly_outages_are_analysed_whatever_their_shape():
    report = evaluate(pods(2800, **LOGNORMAL))
    load = 2800 / 3980
    assert report.method == "insensitive"
    assert report.error_estimate < 1e-3
    assert report.mean_response_time == pytest.approx(40 * 2 * load / (1 - load**2) / 2800, rel=3e-3)


def test_a_shape_is_simulated_where_an_outage_leaves_a_backlog():
    system = pods(240, counts=(1, 1, 1), **LOGNORMAL)
    assert method_for(system) == "simulation"
    assert any("shape matters" in each for each in evaluate(system, method="insensitive").warnings)
    with pytest.raises(Unsupported, match="exact cannot model a service_cv"):
        evaluate(system, method="exact")


def test_percentiles_under_sharing_are_never_analysed():
    assert method_for(MIXED, percentiles=[99]) == "simulation"
    assert METHODS["exact"].solve(MIXED, Question(percentiles=[99])).percentiles is None
    with pytest.raises(Unsupported, match="no percentiles where jobs share processors"):
        optimise(MIXED, method="exact", objective="p99")
    assert method_for(System.pool(2, MIXED.nodes[2:]), percentiles=[99]) == "exact"


def test_losing_shared_jobs_to_a_failure_is_left_to_simulation():
    system = System.pool(2, [replace(MIXED.nodes[0], on_failure="flush")])
    assert method_for(system) == "simulation" != method_for(stand_in(system))
    with pytest.raises(Unsupported, match="whose jobs share processors"):
        evaluate(system, method="exact")


def test_a_slow_profile_mixes_the_steady_answers():
    node = Node("a", 10, cores=1, **LOGNORMAL)
    report = evaluate(replace(System.pool(5, [node]), load_profile=(Period(4e4, 0.5), Period(4e4, 1.5))))
    assert report.method == "slow_profile"
    assert report.mean_response_time == pytest.approx((1 / 3 + 3) / 2 / 5)


def test_a_network_has_product_form_unless_a_slow_spell_disturbs_a_later_stage():
    def network(**first):
        nodes = Node("a", 10, cores=1, **first), Node("b", 8, cores=1, **LOGNORMAL)
        return System(5, tuple(Stage(nodes=(node,), name=node.name) for node in nodes))

    report = evaluate(network(**LOGNORMAL))
    assert (report.method, report.mean_response_time) == ("isolated", pytest.approx(1 / 5 + 1 / 3))
    assert method_for(network(degraded=SPELLS)) == "simulation"
