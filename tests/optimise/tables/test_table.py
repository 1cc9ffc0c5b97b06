"""The best routing table, against the references and against a search that uses no gradients."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from optimise import optimise
from optimise.search.objective import Evaluations, Goal
from optimise.tables.objective import TableObjective, Tables
from optimise.weights import as_reported
from solver import evaluate
from solver.errors import Invalid, Unstable, Unsupported
from solver.model import routing
from solver.progress import ignore_progress
from solver.system import Node, System, TableRow
from tests.random_pools import random_pool, varied_pool
from tests.reference import each_case, system_of

LOSSY = System.pool(
    9, [Node("a", 8, 0.2, 1, queue_limit=6), Node("b", 3, 0.1, 0.5, servers=2, on_failure="flush")], "table"
)


def rows(report):
    return {frozenset(row.down): row.weights for row in report.routing_table}


@each_case("pools", having="best_table_mean_response_time")
def test_the_references_are_matched(case):
    report = optimise(system_of(case).with_strategy("table"))
    assert report.search.converged
    assert report.mean_response_time <= case["best_table_mean_response_time"] * (1 + 1e-7)
    best_selective = case["optimum"]["mean_response_time"]
    assert report.baselines["selective"].mean_response_time == pytest.approx(best_selective, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_answer_is_a_complete_table_that_reproduces_its_value(seed):
    system = random_pool(seed, 4).with_strategy("table")
    report = optimise(system, objective=("mean", "p99")[seed % 2], percentiles=[99])
    again = evaluate(as_reported(system, report), percentiles=[99])
    probabilities = [row.probability for row in report.routing_table]
    assert again.percentiles == pytest.approx(report.percentiles, rel=1e-9)
    assert probabilities == sorted(probabilities, reverse=True)
    assert sum(probabilities) == pytest.approx(1)
    assert [node.weight for node in report.nodes] == pytest.approx(list(rows(report)[frozenset()].values()))
    assert report.search.converged
    assert all(each.gain is None or each.gain > -1e-9 for each in report.baselines.values())


@pytest.mark.parametrize("measure", ["mean", 99.0, "loss"])
def test_gradients_match_differences(measure):
    nodes = (*LOSSY.nodes, Node("c", 4, 0.1, 1, repair_cv=2, accepts_when_down=False), Node("d", 2))
    tables = Tables(replace(LOSSY.stages[0], nodes=nodes))
    objective = TableObjective(tables, 6, Goal(measure), Evaluations(ignore_progress))
    first, second = routing.split(np.random.default_rng(0).uniform(1, 2, (2, 8, 4)), tables.allowed)
    above, below = (objective(first + step * (second - first)).value(measure) for step in (1e-4, -1e-4))
    slope = (objective(first).gradient(measure) * (second - first)).sum()
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(("objective", "max_loss"), [("p95", None), ("mean", 0.076), ("loss", None)])
def test_lossy_tables_match_a_search_on_evaluate(objective, max_loss):
    report = optimise(LOSSY, objective=objective, max_loss=max_loss)
    bound = report.search.max_loss or 1.0

    def figures(shares):
        downs = ((), ("a",), ("b",), ("a", "b"))
        table = [
            TableRow(down, {"a": a, "b": 1 - a}) for down, a in zip(downs, shares.clip(0, 1), strict=True)
        ]
        found = evaluate(System.pool(9, LOSSY.nodes, "table", table), percentiles=[95] * (objective == "p95"))
        values = {
            "mean": found.mean_response_time,
            "loss": found.loss_probability,
            **(found.percentiles or {}),
        }
        return values[objective] / report.search.objective_value, 1 - found.loss_probability / bound

    peer = minimize(
        lambda shares: figures(shares)[0],
        [0.5, 0.2, 0.8, 0.5],
        bounds=[(0, 1)] * 4,
        constraints={"type": "ineq", "fun": lambda shares: figures(shares)[1]},
        options={"ftol": 1e-7},
    )
    assert peer.fun == pytest.approx(1, abs=1e-4)
    assert report.loss_probability <= bound * (1 + 1e-9)
    assert report.search.converged


def test_an_unreachable_max_loss_is_refused():
    with pytest.raises(Invalid) as refusal:
        optimise(LOSSY, max_loss=1e-4)
    least = optimise(LOSSY, objective="loss").loss_probability
    assert refusal.value.facts["least_loss"] == pytest.approx(least, rel=1e-4)


def test_a_table_is_stable_where_no_selective_weights_are():
    """Half the time only the slow node is up, and selective then sends it everything."""
    system = System.pool(9, [Node("fast", 20, 1, 1), Node("slow", 1)], "table")
    report = optimise(system)
    assert report.baselines["selective"].mean_response_time is None
    assert rows(report)[frozenset(["fast"])]["fast"] > 0.7
    with pytest.raises(Unstable) as refusal:
        optimise(replace(system, arrival_rate=12))
    assert refusal.value.facts["max_arrival_rate"] == pytest.approx(11)


def test_rare_rows_are_the_best_for_the_nodes_left():
    """Outages last millions of service times, so a row's optimum is the square-root rule for M/M/1 queues."""
    speeds = np.array([300.0, 450, 600, 750, 900])
    nodes = [Node(f"n{index}", speed, 1e-8, 1e-3) for index, speed in enumerate(speeds)]
    report = optimise(System.pool(500, nodes, "table"))
    for down in (["n3", "n4"], ["n2", "n3", "n4"], ["n0", "n1", "n4"]):
        up = speeds * [node.name not in down for node in nodes]
        expected = (up - np.sqrt(up) * (up.sum() - 500) / np.sqrt(up).sum()) / 500
        assert list(rows(report)[frozenset(down)].values()) == pytest.approx(expected, abs=0.01)


def test_rows_too_rare_to_optimise_follow_capacity_and_say_so():
    nodes = [Node(f"n{index}", 10 + 10 * index, 1e-13, 1) for index in range(4)]
    report = optimise(System.pool(5, nodes, "table"))
    assert rows(report)[frozenset(["n1", "n3"])] == pytest.approx({"n0": 0.25, "n1": 0, "n2": 0.75, "n3": 0})
    assert "too rare" in report.warnings[-1]


def test_with_no_failures_the_table_is_one_row():
    report = optimise(System.pool(7, [Node("a", 9), Node("b", 4)], "table"))
    assert rows(report) == {frozenset(): pytest.approx({"a": 5.4 / 7, "b": 1.6 / 7}, abs=1e-5)}


@pytest.mark.parametrize(
    ("size", "search", "words"), [(10, "gradient", "at most 9"), (2, "nelder_mead", "Use gradient")]
)
def test_what_is_beyond_it_is_refused(size, search, words):
    with pytest.raises(Unsupported, match=words):
        optimise(varied_pool(size).with_strategy("table"), search=search, method="exact")


def test_nodes_whose_cost_is_concave():
    nodes = [
        Node("a", 5.178, 0.2217, 0.5122),
        Node("b", 53.11, queue_limit=30),
        Node("c", 46.81, 46.61, 284.4, on_failure="flush"),
    ]
    report = optimise(System.pool(31.44, nodes, "table"))
    assert report.search.converged
    assert report.baselines["selective"].gain > 0


def many_servers(servers, repair_rate=1 / 300, **fields):
    nodes = [
        Node(f"n{k}", 20 + 3 * k, repair_rate / 500, repair_rate, servers=servers * (1 + k), **fields)
        for k in range(3)
    ]
    return System.pool(0.6 * sum(node.capacity for node in nodes), nodes, "table")


@pytest.mark.parametrize("fields", [{}, {"repair_rate": 5.0}, {"queue_limit": 40}])
def test_merged_levels_give_the_table_that_exact_does(fields):
    system = many_servers(6, **fields)
    merged, exact = (optimise(system, method=method) for method in ("many_server", "exact"))
    checked = evaluate(as_reported(system, merged), method="exact")
    assert checked.mean_response_time == pytest.approx(exact.mean_response_time, rel=1e-3)
    assert checked.loss_probability <= 1.01 * (exact.search.max_loss or 0.0)


def test_a_table_for_thousands_of_servers():
    report = optimise(many_servers(3000))
    assert (report.method, report.search.converged) == ("many_server", True)
    assert report.baselines["selective"].gain > 0
