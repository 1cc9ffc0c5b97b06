from dataclasses import replace

import numpy as np
import pytest

from solver import Node, System, TooLarge, Unsupported, evaluate
from solver.system import MAX_NODES
from tests.random_pools import priority_pool, random_pool, varied_pool
from tests.reference import each_case, system_of


@each_case("large-pools")
def test_reference_pools(case):
    report = evaluate(system_of(case))
    assert report.method == "reduced"
    assert 0 < report.error_estimate <= 1e-3
    allowed = case.get("half_width_95", 1e-3 * case["mean_response_time"])
    assert report.mean_response_time == pytest.approx(case["mean_response_time"], abs=allowed)


@each_case("large-pools", having="mean_jobs")
def test_p99_of_ten_nodes(case):
    exact, reduced = (
        evaluate(system_of(case), method=each, percentiles=(99,)) for each in ("exact", "reduced")
    )
    assert reduced.percentiles["p99"] == pytest.approx(exact.percentiles["p99"], rel=2e-3)


def assert_estimate_holds(system):
    exact, reduced = evaluate(system, method="exact"), evaluate(system, method="reduced")
    error = abs(reduced.mean_response_time / exact.mean_response_time - 1)
    assert error <= 1e-3
    assert error <= max(3 * reduced.error_estimate, 1e-5)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("pool", [random_pool, priority_pool])
def test_random_pools(pool, seed):
    assert_estimate_holds(pool(300 + seed, size=6 + seed % 3))


def test_weights_that_make_an_order_of_priority():
    rates = [(6.3, 0.028, 0.11), (35, 1.5, 6.1), (81, 0.17, 0.47), (256, 17, 65), (2146, 90, 370)]
    weights = [1e-19, 3e-14, 3e-13, 6e-7, 1]
    nodes = [Node(f"n{k}", *each, weight=weights[k]) for k, each in enumerate(rates)]
    assert_estimate_holds(System.pool(323, nodes))


def few_kinds(counts, down):
    kinds = [(100, 0.01), (170, 1), (60, 20)]
    nodes = [
        Node(f"{speed}-{k}", speed, repair * down / (1 - down), repair, weight=speed)
        for count, (speed, repair) in zip(counts, kinds, strict=False)
        for k in range(count)
    ]
    return System.pool(0.93 * sum(node.capacity for node in nodes), nodes)


@pytest.mark.parametrize(
    ("counts", "down"),
    [((300,), 0.001), ((300,), 0.2), ((40, 6), 0.001), ((6, 6, 5), 0.001), ((6, 6, 5), 0.2)],
)
def test_many_nodes_of_few_kinds_where_exact_still_runs(counts, down):
    assert_estimate_holds(few_kinds(counts, down))


def test_where_the_basis_falls_short_the_answer_says_so():
    """Dozens of nodes that drift in and out of overload, over 10,000 service times."""
    system = few_kinds((40, 6), 0.2)
    exact, reduced = evaluate(system), evaluate(system, method="reduced")
    assert exact.method == "exact"
    assert "did not meet the tolerance" in reduced.warnings[0]
    assert abs(reduced.mean_response_time / exact.mean_response_time - 1) <= 3 * reduced.error_estimate


def test_a_tighter_tolerance_is_met_or_admitted():
    system = varied_pool(8, load=0.9)
    exact = evaluate(system, method="exact").mean_response_time
    tight = evaluate(system, method="reduced", tolerance=1e-5)
    assert tight.error_estimate <= 1e-5
    assert tight.mean_response_time == pytest.approx(exact, rel=1e-5)
    assert "did not meet the tolerance" in evaluate(system, method="reduced", tolerance=1e-12).warnings[0]
    assert evaluate(varied_pool(9), tolerance=1e-12).method == "exact"


def test_nearly_identical_nodes_match_identical_ones():
    alike = [Node(f"n{k}", 100, 0.05, 0.5) for k in range(200)]
    distinct = [replace(node, service_rate=100 + 1e-9 * k) for k, node in enumerate(alike)]
    lumped, apart = (
        evaluate(System.pool(17_000, alike), method="exact"),
        evaluate(System.pool(17_000, distinct)),
    )
    assert apart.method == "reduced"
    assert apart.mean_response_time == pytest.approx(lumped.mean_response_time, rel=1e-3)


@each_case("large-pools", having="mean_jobs")
def test_two_state_runs_low_and_says_so(case):
    report = evaluate(system_of(case), method="two_state")
    assert 0.5 < report.mean_response_time / case["mean_response_time"] < 1
    assert report.error_estimate is None
    assert "approximation" in report.warnings[0]


@pytest.mark.parametrize("seed", range(10))
def test_mean_shares_need_no_enumeration(seed):
    system = random_pool(400 + seed, size=6)
    exact = evaluate(system, method="exact")
    carried = np.array([node.throughput for node in exact.nodes]) / system.arrival_rate
    assert [node.traffic_share for node in exact.nodes] == pytest.approx(carried, rel=1e-11, abs=1e-15)


def test_the_node_limit():
    nodes = [Node(f"n{k}", 1, 0.01, 1) for k in range(MAX_NODES + 1)]
    assert evaluate(System.pool(1000, nodes[1:])).error_estimate < 1e-3
    with pytest.raises(TooLarge, match="5,000"):
        System.pool(1000, nodes)


def test_a_table_is_refused_with_the_way_out():
    with pytest.raises(Unsupported, match="Use exact"):
        evaluate(varied_pool(3).with_strategy("table"), method="reduced")
