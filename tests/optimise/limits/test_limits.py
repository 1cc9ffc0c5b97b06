from dataclasses import replace

import numpy as np
import pytest

from optimise import optimise
from optimise.planning.headroom import headroom
from optimise.planning.sweep import sweep
from optimise.search.share_bounds import SLACK
from solver import Infeasible, Invalid, Node, Stage, System, evaluate
from tests.optimise.limits.independent import least, limited_pool, room

pytestmark = pytest.mark.filterwarnings("ignore:Values in x were outside bounds")

NODES = (Node("a", 100, 0.001, 0.1), Node("b", 60, 0.001, 0.1), Node("c", 20, 0.002, 0.1))
POOL = System.pool(60, NODES)


def weights_of(report):
    return [node.weight for node in report.nodes]


def with_quota(system, **quotas):
    nodes = tuple(replace(node, max_rate=quotas.get(node.name)) for node in system.nodes)
    return replace(system, stages=(replace(system.stages[0], nodes=nodes),))


@pytest.mark.parametrize("seed", range(1, 9))
def test_limited_optima_match_an_independent_search(seed):
    system, limits = limited_pool(seed, most_servers=3 if seed == 3 else 1)
    objective = "p99" if seed == 4 else "mean"
    report = optimise(system, objective=objective, **limits)
    assert room(system, weights_of(report), **limits).min() >= -SLACK
    assert report.search.converged
    assert report.search.objective_value <= 1.001 * least(system, limits, objective, report.search.max_loss)


@pytest.mark.parametrize("search", ["gradient", "nelder_mead"])
def test_a_quota_is_filled_and_the_rest_follow_the_square_root_rule(search):
    speeds = np.array([100.0, 60.0, 40.0])
    system = with_quota(System.pool(110, [Node(f"n{k}", speed) for k, speed in enumerate(speeds)]), n0=45)
    roots = np.sqrt(speeds[1:])
    rest = speeds[1:] - roots * (speeds[1:].sum() - 65) / roots.sum()
    found = 110 * np.array(weights_of(optimise(system, search=search)))
    assert found == pytest.approx([45, *rest], rel=1e-3)


def test_nodes_that_differ_only_in_quota_are_not_tied():
    system = with_quota(System.pool(100, [Node(name, 80, 0.01, 1) for name in "abc"]), a=10)
    assert weights_of(optimise(system)) == pytest.approx([0.1, 0.45, 0.45], abs=1e-6)


def test_limits_that_do_not_bind_change_nothing():
    free, limited = optimise(POOL), optimise(POOL, max_load=0.99)
    assert limited.mean_response_time == pytest.approx(free.mean_response_time, rel=1e-7)


def test_a_baseline_past_the_limits_never_wins():
    best = POOL.with_weights(weights_of(optimise(POOL)))
    report = optimise(best, min_share=0.2)
    assert min(weights_of(report)) == pytest.approx(0.2)
    assert report.baselines["current"].gain < 0


def test_capacity_weights_are_moved_within_the_limits():
    report = optimise(with_quota(POOL, a=12), search="capacity")
    assert weights_of(report)[0] == pytest.approx(0.2)
    assert any("as far as the limits allow" in warning for warning in report.warnings)


def test_many_outages_are_all_survived():
    random = np.random.default_rng(0)
    nodes = [Node(f"n{k}", speed, 0.001, 1) for k, speed in enumerate(random.uniform(10, 100, 60))]
    system = System.pool(0.5 * sum(node.speed for node in nodes), nodes)
    report = optimise(system, method="two_state", survive=True, max_load=0.55)
    assert -SLACK <= room(system, weights_of(report), survive=True, max_load=0.55).min() < 1e-8


@pytest.mark.parametrize(
    ("limits", "field", "nearest"),
    [
        ({"max_load": 0.3}, "max_load", 0.3334),
        ({"max_load": 0.5, "survive": True}, "max_load", 0.75),
        ({"min_share": 0.4}, "min_share", 0.3333),
        ({"min_share": 0.3, "max_load": 0.6}, "min_share", 0.2),
        # With a or b down, c may get 0.3 of the jobs. So each has at least 7/3 of its weight: 3/17.
        ({"min_share": 0.3, "max_load": 0.9, "survive": True}, "min_share", 0.1764),
    ],
)
def test_limits_that_cannot_be_met_name_the_nearest_that_can(limits, field, nearest):
    system = System.pool(60, [replace(node, failure_rate=1e-7) for node in NODES])
    with pytest.raises(Infeasible, match=f"can be met is {nearest}") as refusal:
        optimise(system, **limits)
    assert (refusal.value.facts["field"], refusal.value.facts["nearest"]) == (field, nearest)
    met = limits | {field: nearest}
    assert room(system, weights_of(optimise(system, **met)), **met).min() >= -SLACK


def test_a_min_share_that_would_overload_a_node_is_infeasible():
    with pytest.raises(Infeasible) as refusal:
        optimise(replace(POOL, arrival_rate=120), min_share=0.3)
    nearest = refusal.value.facts["nearest"]
    assert nearest == pytest.approx(20 / 120, rel=0.03)
    assert min(weights_of(optimise(replace(POOL, arrival_rate=120), min_share=nearest))) >= nearest


@pytest.mark.parametrize(
    ("system", "limits", "field", "rate"),
    [
        (replace(POOL, arrival_rate=90), {"survive": True}, "survive", 79.92),
        (with_quota(POOL, a=20, b=20, c=10), {}, "max_rate", 50),
        (System.pool(5, NODES[:1]), {"survive": True}, "survive", None),
    ],
)
def test_too_much_traffic_for_the_limits_names_the_rate_that_fits(system, limits, field, rate):
    with pytest.raises(Infeasible) as refusal:
        optimise(system, **limits)
    assert (refusal.value.facts["field"], refusal.value.facts["nearest"]) == (field, rate)


@pytest.mark.parametrize("limits", [{"max_load": 80}, {"max_load": 0}, {"min_share": -1}])
def test_a_limit_out_of_range_is_invalid(limits):
    with pytest.raises(Invalid, match=next(iter(limits))):
        optimise(POOL, **limits)


def test_a_table_keeps_the_limits_in_each_row_and_is_best_among_such_tables():
    system, limits = POOL.with_strategy("table"), {"max_load": 0.76, "survive": True, "min_share": 0.1}
    report = optimise(system, **limits)
    rows = {tuple(row.down): row.weights for row in report.routing_table}
    assert min(rows[()].values()) == pytest.approx(0.1)
    loads = [60 * rows[down][node.name] / node.speed for down in [(), *zip("abc")] for node in NODES]
    assert max(loads) == pytest.approx(0.76, rel=1e-8)
    assert report.search.converged
    assert report.baselines["selective"].gain > 0
    # With nothing ever down a table is one row, which plain weights must match.
    steady = System.pool(60, [Node(node.name, node.speed) for node in NODES])
    plain, table = (
        optimise(steady.with_strategy(each), max_load=0.4, min_share=0.08) for each in ("selective", "table")
    )
    assert table.mean_response_time == pytest.approx(plain.mean_response_time, rel=1e-7)


@pytest.mark.parametrize("method", ["isolated", "two_stage"])
def test_each_stage_of_a_network_keeps_the_limits_at_its_own_rate(method):
    front = Stage(NODES[:2], name="front", next={"back": 0.5})
    back = Stage((Node("x", 50, 0.01, 1), Node("y", 20, 0.01, 1)), name="back", next={})
    system = System(60, (front, back))
    free, report = optimise(system, method=method), optimise(system, method=method, max_load=0.44)
    assert free.margin.max_arrival_rate < 60 / 0.44
    # Each stage has one free weight, and wants more on its fast node than the limit allows.
    assert weights_of(report)[2] == pytest.approx(0.44 * 50 / 30, rel=1e-3)
    assert report.margin.max_arrival_rate >= 60 / 0.44


def test_a_sweep_marks_the_points_past_the_limits():
    points = sweep(POOL, start=40, stop=100, points=3, optimise=True, survive=True).points
    assert [each.margin.max_arrival_rate_one_down > each.value for each in points[:2]] == [True, True]
    assert points[2]["code"] == "infeasible"
    with pytest.raises(Invalid, match="need optimise"):
        sweep(POOL, start=40, stop=100, max_load=0.8)


def test_headroom_stops_at_the_limits_and_warns_without_them():
    free, lasting = headroom(POOL, target=0.5), headroom(POOL, target=0.5, survive=True, max_load=0.9)
    assert any("does not survive an outage" in warning for warning in free.warnings)
    assert lasting.arrival_rate == pytest.approx(0.9 * 80)
    assert "no weights meet the limits" in lasting.detail
    assert lasting.warnings == []


def test_headroom_stops_at_the_target_within_the_limits():
    found = headroom(POOL, target=0.025, max_load=0.9, min_share=0.1)
    at_rate = replace(POOL, arrival_rate=found.arrival_rate).with_weights(weights_of(found))
    assert min(weights_of(found)) == pytest.approx(0.1)
    assert evaluate(at_rate).mean_response_time == pytest.approx(0.025, rel=1e-5)
