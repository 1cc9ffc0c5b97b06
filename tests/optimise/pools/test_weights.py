from dataclasses import replace

import numpy as np
import pytest

from optimise import optimise
from optimise.weights import as_reported
from solver import Invalid, Node, System, Unstable, Unsupported, evaluate
from tests.random_pools import random_pool, varied_pool
from tests.reference import case, each_case, system_of


def weights(report):
    return [node.weight for node in report.nodes]


@pytest.mark.parametrize("search", ["gradient", "nelder_mead"])
@each_case("pools", having="optimum")
def test_reference_optima(case, search):
    system = system_of(case)
    report = optimise(system, search=search)
    assert report.search.converged
    assert report.mean_response_time <= case["optimum"]["mean_response_time"] * (1 + 1e-7)
    assert evaluate(as_reported(system, report)).mean_response_time == pytest.approx(
        report.mean_response_time
    )
    current = report.baselines["current"]
    assert current.mean_response_time == pytest.approx(case["mean_response_time"])
    assert current.gain == pytest.approx(1 - report.mean_response_time / case["mean_response_time"])


@each_case("pools", having="best_p99")
def test_reference_p99_optima(case):
    report = optimise(system_of(case), objective="p99")
    assert report.percentiles["p99"] == report.search.objective_value <= case["best_p99"] * (1 + 1e-7)


def test_an_optimum_on_the_boundary_is_exactly_zero():
    assert weights(optimise(system_of(case("pools", "Thomas 4.3 counter-example, selective")))) == [1, 0]


@pytest.mark.parametrize("arrival_rate", [0.5, 8, 20, 31.9])
def test_nodes_that_never_fail_follow_the_square_root_rule(arrival_rate):
    speeds = np.array([16, 9, 4, 2, 1.0])
    for used in range(5, 0, -1):
        roots = np.sqrt(speeds[:used])
        rates = speeds[:used] - roots * (speeds[:used].sum() - arrival_rate) / roots.sum()
        if rates.min() > 0:
            break
    report = optimise(System.pool(arrival_rate, [Node(f"n{speed}", speed) for speed in speeds]))
    assert weights(report) == pytest.approx(np.pad(rates, (0, 5 - used)) / arrival_rate, abs=1e-5)


def test_tiny_weights_keep_the_order_of_failover():
    nodes = [Node(name, speed, 0.1, 1) for name, speed in [("slow", 1), ("fast", 1000), ("middle", 30)]]
    system = System.pool(0.2, [replace(node, accepts_when_down=False) for node in nodes])
    report = optimise(system)
    slow, fast, middle = weights(report)
    assert slow < 1e-3 * middle < 1e-6 * fast
    assert report.mean_response_time < 0.5 * evaluate(system.with_weights([0, 1, 0])).mean_response_time


def fixed_one(arrival_rate):
    return replace(system_of(case("pools", "Thomas fig. 4.2, fixed(1)")), arrival_rate=arrival_rate)


def test_a_stable_start_is_found_where_the_heuristic_overloads():
    report = optimise(fixed_one(300))
    assert report.baselines["capacity"].mean_response_time is None
    assert report.search.converged
    assert max(node.utilisation for node in report.nodes) < 1
    with pytest.raises(Unstable):
        optimise(fixed_one(300), search="capacity")


@pytest.mark.parametrize(
    ("system", "highest"),
    [
        (fixed_one(1000), 150 * 5 / 7 + 170 * 5 / 8 + 190 * 5 / 9),
        # The slow node must take everything for the half of the time that the other is down.
        (System.pool(50, [Node("slow", 1), Node("fast", 100, 1, 1)]), 2),
    ],
)
def test_overload_states_the_highest_rate_at_any_weights(system, highest):
    with pytest.raises(Unstable) as refusal:
        optimise(system)
    assert refusal.value.facts["max_arrival_rate"] == pytest.approx(highest, rel=1e-6)
    assert optimise(replace(system, arrival_rate=0.999 * highest)).search.converged


def test_the_capacity_heuristic():
    report = optimise(System.pool(5, [Node("a", 10, 1, 1), Node("b", 15)]), search="capacity")
    assert weights(report) == pytest.approx([0.25, 0.75])
    assert set(report.baselines) == {"equal", "capacity"}


@pytest.mark.parametrize(("seed", "size"), [(5034, 5), (5054, 5), (5079, 6), (1, 7), (2, 6), (3, 7)])
@pytest.mark.slow
def test_the_reduced_optimum_is_the_exact_one(seed, size):
    system = random_pool(seed, size)
    found = evaluate(as_reported(system, optimise(system, method="reduced")), method="exact")
    assert found.mean_response_time <= optimise(system, method="exact").mean_response_time * (1 + 1e-4)


def test_a_large_pool_is_reported_on_the_accurate_method():
    system = varied_pool(60, load=0.3)
    report = optimise(system)
    assert (report.method, report.search.converged) == ("reduced", True)
    assert report.mean_response_time == pytest.approx(
        evaluate(as_reported(system, report)).mean_response_time
    )
    assert report.baselines["capacity"].gain > 0.05
    with pytest.raises(Unsupported, match="Use gradient"):
        optimise(system, search="nelder_mead")


@pytest.mark.parametrize("method", ["exact", "reduced"])
@pytest.mark.parametrize("name", ["queue limits", "flush on failure", "mixed losses"])
def test_dropping_jobs_does_not_pass_for_speed(name, method):
    system = system_of(case("lossy-pools", name))
    report = optimise(system, method=method)
    capacity = report.baselines["capacity"]
    assert report.search.converged
    assert report.search.max_loss == capacity.loss_probability
    assert report.loss_probability <= capacity.loss_probability * (1 + 1e-9)
    assert report.mean_response_time < capacity.mean_response_time


def test_the_bound_on_loss_against_a_grid():
    system = System.pool(9, [Node("a", 8, 0.1, 1, queue_limit=3), Node("b", 6, 0.1, 1, queue_limit=30)])
    grid = [evaluate(system.with_weights([share, 1 - share])) for share in np.linspace(0.01, 0.99, 99)]
    least = optimise(system, objective="loss")
    assert least.loss_probability <= min(each.loss_probability for each in grid)
    for search in "gradient", "nelder_mead":
        report = optimise(system, max_loss=0.1, search=search)
        assert report.loss_probability == pytest.approx(0.1, rel=1e-4)
        assert report.loss_probability <= 0.1 * (1 + 1e-9)
        allowed = [each.mean_response_time for each in grid if each.loss_probability <= 0.1]
        assert report.mean_response_time <= min(allowed)
    with pytest.raises(Invalid, match="cannot be met") as refusal:
        optimise(system, max_loss=0.001)
    assert refusal.value.facts["least_loss"] == pytest.approx(least.loss_probability, rel=1e-5)
