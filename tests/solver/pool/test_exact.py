from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from solver import Node, System, TableRow, Unstable, Unsupported, evaluate
from solver.pool.solving import solve_pool
from tests.random_pools import random_pool, varied_pool
from tests.reference import case, each_case, system_of
from tests.solver import general_pool


def jobs(report):
    return [node.mean_jobs for node in report.nodes]


@each_case("pools")
def test_reference_pools(case):
    report = evaluate(system_of(case), percentiles=(50, 95, 99))
    assert (report.method, report.error_estimate) == ("exact", 0)
    assert report.mean_response_time == pytest.approx(case["mean_response_time"], rel=1e-9)
    if "mean_jobs" in case:
        assert jobs(report) == pytest.approx(case["mean_jobs"], rel=1e-9)
    if "percentiles" in case:
        assert report.percentiles == pytest.approx(case["percentiles"], rel=1e-8)


def test_ten_varied_nodes():
    reference = case("large-pools", "10 nodes, reliable repairs")
    assert jobs(evaluate(system_of(reference), method="exact")) == pytest.approx(
        reference["mean_jobs"], rel=1e-7
    )


@pytest.mark.parametrize("seed", range(25))
def test_agrees_with_a_general_solver(seed):
    system = random_pool(seed, size=3 + seed % 3)
    assert jobs(evaluate(system)) == pytest.approx(general_pool.mean_jobs(system), rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("strategy", ["selective", "fixed"])
@pytest.mark.parametrize(
    ("arrival_rate", "rates"),
    [
        (1500, [(1200, 1e-6, 1e-3), (900, 1e-6, 1e-4)]),
        (1.5, [(1.2, 1e-9, 1e-8), (0.9, 1e-9, 1e3)]),
        (1.5, [(1.2, 1e-9, 1.0), (0.9, 1e-12, 1e-2)]),
        (1.5, [(3, 1e6, 1e6), (2, 1e-5, 1e-4)]),
        (1e-12, [(3, 0.1, 1), (2, 0.1, 2)]),
    ],
)
def test_stiff_pools_agree_with_fifty_digits(strategy, arrival_rate, rates):
    nodes = [Node(f"n{k}", *each, weight=each[0], accepts_when_down=k == 0) for k, each in enumerate(rates)]
    system = System.pool(arrival_rate, nodes, strategy)
    assert jobs(evaluate(system)) == pytest.approx(general_pool.mean_jobs(system, digits=50), rel=1e-7, abs=0)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("method", ["exact", "reduced", "two_state"])
def test_order_and_scales_do_not_matter(seed, method):
    system = random_pool(100 + seed, size=5)
    original = evaluate(system, method=method)
    order, factor = np.random.default_rng(seed).permutation(5), 10.0 ** (3 * seed - 15)
    nodes = [
        replace(
            node,
            service_rate=node.service_rate * factor,
            failure_rate=node.failure_rate * factor,
            repair_rate=node.repair_rate * factor,
            weight=node.weight * 1e250,
        )
        for node in (system.nodes[index] for index in order)
    ]
    changed = evaluate(
        System.pool(system.arrival_rate * factor, nodes, system.stages[0].strategy), method=method
    )
    close = 1e-5 if method == "reduced" else 1e-9
    assert changed.mean_response_time * factor == pytest.approx(original.mean_response_time, rel=close)
    assert jobs(changed) == pytest.approx(np.array(jobs(original))[order], rel=close, abs=close)


@pytest.mark.parametrize("strategy", ["selective", "fixed"])
def test_identical_nodes_lump_exactly(strategy):
    nodes = [Node(f"a{k}", 10, 0.1, 0.5, weight=2, accepts_when_down=False) for k in range(3)]
    nodes += [Node(f"b{k}", 6, 0.3, 2, weight=weight) for k, weight in enumerate([1, 1, 0, 0])]
    system = System.pool(18, nodes, strategy)
    assert jobs(evaluate(system)) == pytest.approx(general_pool.mean_jobs(system), rel=1e-9)


def test_a_lone_node_that_never_fails_is_mm1():
    report = evaluate(System.pool(3, [Node("a", 5)]), percentiles=(99,), queue_lengths=True)
    assert report.mean_response_time == pytest.approx(0.5)
    assert report.percentiles["p99"] == pytest.approx(np.log(100) / 2)
    assert report.nodes[0].utilisation == pytest.approx(0.6)
    assert report.nodes[0].queue_length_distribution[:3] == pytest.approx([0.4, 0.24, 0.144])


def test_fixed_is_the_closed_form_at_any_size():
    system = varied_pool(3000).with_strategy("fixed")
    report = evaluate(system, method="exact")
    for node, result in zip(system.nodes, report.nodes, strict=True):
        rate, change = system.arrival_rate * result.weight, node.failure_rate + node.repair_rate
        above = rate * (change**2 + node.failure_rate * node.service_rate)
        assert result.mean_jobs == pytest.approx(
            above / change / (node.repair_rate * node.service_rate - rate * change)
        )


def test_jobs_are_lost_when_no_node_is_eligible():
    reference = case("lossy-pools", "rejected when all are down")
    report = evaluate(system_of(reference))
    assert report.loss_by_cause.no_eligible_node == pytest.approx(reference["loss_probability"], rel=1e-7)
    assert report.mean_response_time == pytest.approx(reference["mean_response_time"], rel=1e-7)
    assert sum(node.throughput for node in report.nodes) == pytest.approx(report.throughput)


@pytest.mark.parametrize("method", ["exact", "reduced"])
@pytest.mark.parametrize("name", ["Thomas fig. 4.8, selective", "Thomas fig. 4.2, fixed(2)"])
def test_distributions_have_the_reported_means(name, method):
    system = system_of(case("pools", name))
    report = evaluate(system, method=method, queue_lengths=True)
    for node in report.nodes:
        lengths = np.array(node.queue_length_distribution)
        assert lengths.sum() == pytest.approx(1, abs=1e-8)
        assert lengths @ np.arange(len(lengths)) == pytest.approx(node.mean_jobs, rel=1e-6)
    tail = solve_pool(system.stages[0], system.arrival_rate, method=method).solution.tail
    assert quad(tail, 0, np.inf)[0] == pytest.approx(report.mean_response_time, rel=1e-7)


def test_a_table_that_ignores_outages_is_fixed():
    reference = case("pools", "Thomas fig. 4.5, fixed")
    rows = [TableRow(down, {"n1": 3, "n2": 2}) for down in [(), ("n1",), ("n2",), ("n1", "n2")]]
    report = evaluate(System.pool(15, system_of(reference).nodes, "table", rows))
    assert jobs(report) == pytest.approx(reference["mean_jobs"], rel=1e-9)
    assert [row.down for row in report.routing_table] == [[], ["n2"], ["n1"], ["n1", "n2"]]


@pytest.mark.parametrize("method", ["exact", "reduced", "two_state"])
@pytest.mark.parametrize("seed", range(5))
def test_the_stated_highest_rate_is_the_edge_of_overload(method, seed):
    system = random_pool(200 + seed, size=4)
    with pytest.raises(Unstable) as refusal:
        evaluate(replace(system, arrival_rate=10 * system.arrival_rate), method=method)
    highest = refusal.value.facts["max_arrival_rate"]
    assert refusal.value.facts["nodes"][0]["name"] in refusal.value.detail
    near = evaluate(replace(system, arrival_rate=0.9999 * highest), method=method)
    assert max(node.utilisation for node in near.nodes) == pytest.approx(0.9999, abs=1e-6)
    with pytest.raises(Unstable):
        evaluate(replace(system, arrival_rate=highest), method=method)


@pytest.mark.parametrize("size", [13, 2000])
def test_exact_refuses_a_large_pool(size):
    with pytest.raises(Unsupported, match="reduced"):
        evaluate(varied_pool(size), method="exact")


def test_scales_beyond_floating_point_are_refused():
    with pytest.raises(Unsupported, match="too far apart"):
        evaluate(System.pool(1.5, [Node("a", 1, 1e-20, 1e-18), Node("b", 1.1, 1e-20, 1e-18)]))


def test_the_warning_names_each_node_whose_outage_overloads_the_rest():
    nodes = [Node(name, rate, 0.01, 1, weight=rate) for name, rate in [("big", 10), ("mid", 6), ("small", 1)]]
    (warning,) = evaluate(System.pool(12, nodes)).warnings
    assert "'big' and 'mid' overloads" in warning
    assert evaluate(System.pool(6, nodes)).warnings == []
