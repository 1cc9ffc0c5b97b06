"""One node with its levels below `servers` merged, against the solver that takes every level in turn."""

from dataclasses import astuple, replace
from typing import get_args

import numpy as np
import pytest

from solver import Node, System
from solver.node.environment import Blend, Environment
from solver.node.many_server.blocking import erlang_loss
from solver.node.many_server.solving import solve_many_server
from solver.node.solving import solve_node
from solver.pool.exact.method import Exact
from solver.pool.groups import Groups
from solver.system import OnFailure

BLEND = Blend(completing_jobs=0.3, throughput=-0.7, lost=2.0, late=1.5, deadline=4.0)
every_rule = pytest.mark.parametrize("on_failure", get_args(OnFailure))
every_limit = pytest.mark.parametrize("queue_limit", [None, 20, 60])


def surrounded(takes_jobs_when_down=False, **fields):
    """The first of three nodes. An outage of either other, hundreds of service times long, overloads it."""
    nodes = [
        Node(
            f"n{k}",
            1 + k / 10,
            2e-5 * (k + 1),
            1e-3 * (k + 1),
            1 + k / 10,
            takes_jobs_when_down and not k,
            20,
            **fields,
        )
        for k in range(3)
    ]
    groups = Groups.of(System.pool(48, nodes, "fixed").stages[0])
    return nodes[0], Exact(groups).at(groups.weights).environment(0).scaled(48)


def figures(queue, deadline=4.0):
    return np.array([*astuple(queue.flows), queue.late_rate(deadline)])


@pytest.mark.parametrize("servers", [1, 7, 500, 10_000])
@pytest.mark.parametrize("load", [0.5, 1.0, 1.3, 40.0])
def test_the_loss_formula_against_its_recursion(servers, load):
    loss = 1.0
    for count in range(1, servers + 1):
        loss = load * servers * loss / (count + load * servers * loss)
    assert erlang_loss(servers, np.array([load * servers])) == pytest.approx(loss, rel=1e-9, abs=1e-300)


@pytest.mark.parametrize(
    ("load", "queue_limit"),
    [
        (1e-9, None),
        (0.9, None),
        (0.99999, None),
        (0.9, 300),
        (1.0, 340),
        (1 + 1e-9, 340),
        (3.0, 301),
        (1.2, 5_000),
    ],
)
def test_steady_arrivals_leave_no_error(load, queue_limit):
    node = Node("a", 2.0, servers=300, queue_limit=queue_limit)
    steady = Environment(np.zeros(1), np.array([[600 * load]]), np.zeros((1, 1)))
    expected = figures(solve_node(node, steady), 1.0)
    assert figures(solve_many_server(node, steady, transients=True), 1.0) == pytest.approx(expected, rel=1e-7)


@every_rule
@every_limit
@pytest.mark.parametrize("repair_cv", [1, 0.7, 2])
def test_the_allowance_for_filling_removes_most_of_the_error(on_failure, queue_limit, repair_cv):
    node, environment = surrounded(on_failure=on_failure, queue_limit=queue_limit, repair_cv=repair_cv)
    expected = figures(solve_node(node, environment))
    assert figures(solve_many_server(node, environment, transients=False)) == pytest.approx(
        expected, rel=2e-3
    )
    assert figures(solve_many_server(node, environment, transients=True)) == pytest.approx(expected, rel=2e-4)


@every_rule
@pytest.mark.parametrize("repair_cv", [1, 0.7])
def test_jobs_that_come_while_the_node_is_down(on_failure, repair_cv):
    node, environment = surrounded(True, on_failure=on_failure, repair_cv=repair_cv)
    expected = figures(solve_node(node, environment))
    assert figures(solve_many_server(node, environment, transients=True)) == pytest.approx(expected, rel=5e-4)


@every_rule
@every_limit
@pytest.mark.parametrize(("takes_jobs_when_down", "repair_cv"), [(False, 1), (False, 0.7), (True, 1)])
def test_gradients_against_differences(on_failure, queue_limit, takes_jobs_when_down, repair_cv):
    node, environment = surrounded(
        takes_jobs_when_down, on_failure=on_failure, queue_limit=queue_limit, repair_cv=repair_cv
    )
    gradient, random = (
        solve_many_server(node, environment, transients=False).gradient(BLEND),
        np.random.default_rng(0),
    )
    up, down = (each @ each.T / 4 for each in (random.normal(size=part.shape) for part in astuple(gradient)))

    def value(step):
        moved = replace(
            environment,
            arrivals_up=environment.arrivals_up + step * up,
            arrivals_down=environment.arrivals_down + step * down,
        )
        return figures(solve_many_server(node, moved, transients=False)) @ [0, 0.3, -0.7, 2, 2, 1.5]

    expected = (value(1e-4) - value(-1e-4)) / 2e-4
    assert np.vdot(gradient.up, up) + np.vdot(gradient.down, down) == pytest.approx(expected, rel=1e-5)
