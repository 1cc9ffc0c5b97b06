"""Whole-number weights keep the failover, the objective and the limits of the best ones."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from app.balancers.formats import TARGETS
from app.balancers.rounding.choice import nearest_weights
from app.export import export, written_system
from app.reading import read_system
from optimise.limits import Limits
from optimise.weights import optimise
from solver.errors import Infeasible, Unstable
from solver.evaluation import evaluate
from solver.system import Node, System
from tests.reference import DATA


def sre3(rate):
    return read_system((DATA / "inputs/systems/sre3.yaml").read_bytes(), arrival_rate=rate).system


def best_export(system, format, **limits):
    best = optimise(written_system(system, format=format), **limits)
    return best, export(system, best, format=format, **limits)


def mean_at(system, weights):
    try:
        return evaluate(system.with_weights(weights)).mean_response_time
    except Unstable:
        return np.inf


def random_pool(seed):
    """From so light that the best weights are an order of failover, to fairly heavy."""
    random = np.random.default_rng(seed)
    nodes = [
        Node(
            f"n{index}", 10 ** random.uniform(1, 2), 10 ** random.uniform(-6, -3), 10 ** random.uniform(-2, 0)
        )
        for index in range(random.integers(2, 6))
    ]
    return System.pool(random.choice([0.02, 0.2, 0.5]) * sum(node.capacity for node in nodes), nodes)


def test_the_ratio_between_reserves_survives():
    best, written = best_export(sre3(1100), "nginx")
    assert written.weights == [1_000_000, 6, 5]
    assert written.report.mean_response_time < 1.001 * best.mean_response_time
    assert "coarser" not in written.text


@pytest.mark.parametrize(("format", "rate"), [("nginx", 1200), ("litellm", 1100), ("route53", 1100)])
def test_within_a_percent_and_better_than_capacity_weights(format, rate):
    best, written = best_export(sre3(rate), format)
    assert written.report.mean_response_time < 1.01 * best.mean_response_time
    assert written.report.mean_response_time <= best.baselines["capacity"].mean_response_time


def test_where_the_range_allows_no_better_the_cost_is_stated():
    system = sre3(1200)
    best, written = best_export(system, "route53")
    model = written_system(system, format="route53")
    # Lighter reserves that miss 6 to 5 overload a node sooner; heavier ones take more of the usual traffic.
    reserves = [(0, 0), (1, 1), (3, 2), (4, 3), (5, 4), (6, 5), (7, 6), (8, 7), (12, 10)]
    least = min(mean_at(model, [255, *small]) for small in reserves)
    assert 1.01 * best.mean_response_time < least
    assert written.report.mean_response_time <= least * (1 + 1e-9)
    assert "is 1.2% worse" in written.warnings[0]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("format", ["nginx", "route53"])
def test_random_pools(format, seed):
    system = random_pool(seed)
    best, written = best_export(system, format)
    capacities = np.array([node.capacity for node in system.nodes])
    rounded = np.rint(capacities / capacities.max() * 255)
    model = written_system(system, format=format)
    assert written.report.mean_response_time < 1.01 * best.mean_response_time
    assert written.report.mean_response_time <= mean_at(model, rounded) * (1 + 1e-3)


def test_a_narrow_range_does_as_well_as_trying_every_small_weight():
    speeds = (1000, 4, 3)
    system = System.pool(2, [Node(f"n{speed}", speed, 1e-4, 1e-2) for speed in speeds])
    _, written = best_export(system, "route53")
    least = min(mean_at(system, [255, *small]) for small in itertools.product(range(6), repeat=2))
    assert written.report.mean_response_time <= 1.001 * least


@pytest.mark.parametrize("format", ["nginx", "route53"])
@pytest.mark.parametrize(
    "limits", [{"max_load": 0.55}, {"survive": True, "max_load": 0.93}, {"min_share": 0.07}, {}], ids=str
)
def test_the_written_weights_keep_the_limits(format, limits):
    speeds, quota, rate = np.array([300, 260, 170, 90, 37, 11]), 161.3, 431
    nodes = [Node(f"n{speed}", speed, 1e-5, 1, max_rate=quota if speed == 300 else None) for speed in speeds]
    best, written = best_export(System.pool(150 if "min_share" in limits else rate, nodes), format, **limits)
    rate, weights = best.throughput, np.array(written.weights)
    assert weights.min() / weights.sum() >= limits.get("min_share", 0)
    for down in [None, *(range(len(speeds)) if "survive" in limits else ())]:
        if down is not None and not weights[down]:
            continue
        up = weights * (np.arange(len(speeds)) != down)
        assert (rate * up / up.sum() / speeds).max() <= limits.get("max_load", 1) + 1e-9
        assert rate * up[0] / up.sum() <= quota + 1e-7


@pytest.mark.parametrize("rule", ["round_robin", "least_connections"])
def test_nginx_gets_small_weights_since_it_restores_one_by_1_a_job(rule):
    system = System.pool(10, [Node(name, 10) for name in "abc"]).with_pool_fields(dispatch=rule)
    assert nearest_weights(system.with_weights([0.5, 0.3331, 0.1669]), TARGETS["nginx"], Limits()) == [
        [3, 2, 1]
    ]


def test_limits_too_narrow_for_the_range_are_refused():
    system = System.pool(500, [Node("a", 1000), Node("b", 1)])
    limits = {"min_share": 0.0009, "max_load": 0.5}
    assert best_export(system, "nginx", **limits)[1].weights[1] > 0
    with pytest.raises(Infeasible, match="no whole weights up to Route 53's 255"):
        best_export(system, "route53", **limits)


def test_the_warnings_are_those_of_the_written_weights_and_stand_once():
    system = sre3(1200)
    best = optimise(written_system(system, format="nginx"))
    written = export(system, replace(best, warnings=["Of the file.", *best.warnings]), format="nginx")
    again = evaluate(written_system(system, format="nginx").with_weights(written.weights))
    assert again.warnings
    assert written.warnings[: len(again.warnings) + 1] == [*again.warnings, "Of the file."]
    assert sum("overloads the rest" in warning for warning in written.warnings) == 1


@pytest.mark.parametrize(
    ("format", "rule"), [(name, rule) for name in TARGETS for rule in TARGETS[name].rules]
)
def test_rounding_twice_changes_nothing_and_keeps_the_order(format, rule):
    target = TARGETS[format]
    system = random_pool(3).with_pool_fields(dispatch=rule)
    wanted = np.array([0.3, 1, 2e-7, 1e-7, 0])[: len(system.nodes)]
    [weights] = nearest_weights(system.with_weights(wanted), target, Limits())
    assert nearest_weights(system.with_weights(weights), target, Limits()) == [weights]
    assert max(weights) <= target.rules[rule].highest
    assert all(np.diff(np.array(weights)[np.argsort(wanted)]) >= 0)
