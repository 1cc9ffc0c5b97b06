"""The method `many_server` against `exact`, and what `auto` chooses."""

import math
from dataclasses import replace

import numpy as np
import pytest

from solver import Node, Stage, System, Unsupported, evaluate
from solver.interface import Question
from solver.methods import METHODS, choose_method
from solver.pool import many_server
from solver.pool.methods import pool_seconds
from tests.random_pools import varied_pool
from tests.solver.pool.many_server_pools import against, doubts, many_server_pool

ALLOWED = np.array([1e-3, 1e-2, 1e-2])


def web_pool(size, servers=64, load=0.7, **fields):
    nodes = [Node(f"n{k}", 20 + k, 1e-6, 1e-3, 20 + k, servers=servers, **fields) for k in range(size)]
    return System.pool(load * sum(node.capacity for node in nodes), nodes)


def chosen(system):
    return choose_method(system, Question()).name


@pytest.mark.parametrize("seed", range(12))
def test_it_is_within_the_tolerance_or_warns(seed, monkeypatch):
    system = many_server_pool(seed, most_servers=60)
    exact = evaluate(system, method="exact", percentiles=(99,))
    report, errors = against(exact, system)
    assert report.method == "many_server"
    assert not doubts(report)
    assert (errors <= ALLOWED).all()

    monkeypatch.setattr(many_server, "PATIENT_SECONDS", 0.0)
    report, errors = against(exact, system)
    assert doubts(report) or (errors <= ALLOWED).all()
    assert errors[:2].max() <= max(2 * report.error_estimate, 1e-6)


def test_short_outages_that_cannot_be_mended_are_named(monkeypatch):
    system = System.pool(130, [Node(name, 1, 0.02, 1 + k, servers=80) for k, name in enumerate("ab")])
    monkeypatch.setattr(many_server, "PATIENT_SECONDS", 0.0)
    (warning,) = doubts(evaluate(system, method="many_server"))
    assert "too short beside a service time at nodes 'a' and 'b'" in warning


def test_queue_lengths_are_those_of_every_level():
    system = web_pool(2, servers=5, load=0.3)
    merged, exact = (evaluate(system, method=each, queue_lengths=True) for each in ("many_server", "exact"))
    assert merged.nodes[0].queue_length_distribution == pytest.approx(
        exact.nodes[0].queue_length_distribution
    )


def test_the_cost_does_not_depend_on_servers():
    few, many = (web_pool(30, servers) for servers in (8, 10_000))
    assert chosen(few) == chosen(many) == "many_server"
    assert pool_seconds(many.stages[0]) <= 1.5 * pool_seconds(few.stages[0])


def test_exact_is_kept_where_it_is_quick():
    assert [chosen(web_pool(3, servers)) for servers in (8, 5_000)] == ["exact", "many_server"]


def test_the_stages_of_a_network_take_it():
    nodes = tuple(Node(f"n{k}", 1, servers=9_000 + k, weight=1) for k in range(3))
    report = evaluate(System(15_000, (Stage(nodes, name="a"), Stage(nodes, name="b"))))
    assert report.mean_response_time == pytest.approx(2)


@pytest.mark.parametrize(
    ("size", "repair_cv", "failure_rate"), [(2, 0.3, 2e-5), (3, 0.45, 2e-5), (4, 0.5, 1e-6)]
)
def test_reduced_follows_steady_repairs(size, repair_cv, failure_rate):
    nodes = [
        Node(f"n{k}", 20 + k, failure_rate, 1e-3, 20 + k, False, repair_cv=repair_cv) for k in range(size)
    ]
    system = System.pool(17 * size, [replace(node, accepts_when_down=size < 4) for node in nodes])
    exact, reduced = (evaluate(system, method=each).mean_response_time for each in ("exact", "reduced"))
    assert reduced == pytest.approx(exact, rel=1e-3)


def test_the_states_with_every_node_down_count_toward_the_cost():
    """Each of the 625 has a phase for each of the node's own 25."""
    system = web_pool(3, repair_cv=0.2)
    assert math.isinf(METHODS["exact"].cost(system))
    with pytest.raises(Unsupported, match="too many configurations"):
        evaluate(system, method="exact")
    assert METHODS[chosen(system)].cost(system) < 5


def test_auto_simulates_what_no_analysis_can_afford():
    nodes = varied_pool(30, repair_cv=0.2, on_failure="flush_waiting").nodes
    mixed = [replace(node, accepts_when_down=bool(k % 2)) for k, node in enumerate(nodes)]
    assert chosen(System.pool(100, mixed, "fixed")) == "simulation"
    assert chosen(System.pool(100, varied_pool(10, repair_cv=0.5).nodes, "table")) == "simulation"


def test_all_progress_has_a_total():
    heard = []
    evaluate(web_pool(12), progress=heard.append)
    assert heard
    assert all(0 <= each.done <= each.total for each in heard)
