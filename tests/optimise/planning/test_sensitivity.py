"""Elasticities, against differences of `evaluate` with one node changed at a time."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from optimise import optimise
from optimise.planning import pool_sensitivity
from optimise.planning.sensitivity import with_sensitivities
from optimise.request import Request, value_in
from optimise.weights import as_reported
from solver import evaluate
from solver.system import Node, Period, Stage, System
from tests.random_pools import random_pool, varied_pool
from tests.reference import case, each_case, system_of

TWINS = System.pool(9, [Node("a", 5, 0.1, 1), Node("b", 5, 0.1, 1), Node("c", 7, 0.2, 0.5), Node("d", 3)])
STANDBYS = System.pool(3, [Node(name, 5, 0.3, 1) for name in "abcd"]).with_weights([2, 1, 0, 0])


def found(system, objective="mean", report=None):
    report = with_sensitivities(system, report or evaluate(system), objective=objective)
    return np.array([astuple(node.sensitivity) for node in report.nodes])


def differenced(system, objective="mean", step=2e-5, nodes=None, **options):
    request = Request(objective=objective)

    def log_value(node, rate, change):
        changed = replace(node, **{rate: getattr(node, rate) * np.exp(change)})
        stages = (
            replace(stage, nodes=tuple(changed if each is node else each for each in stage.nodes))
            for stage in system.stages
        )
        report = evaluate(
            replace(system, stages=tuple(stages)), percentiles=request.objective_percentiles, **options
        )
        return np.log(value_in(report, request.measure))

    signs = {"service_rate": 1, "failure_rate": -1, "repair_rate": -1}
    return np.array(
        [
            [
                sign * (log_value(node, rate, step) - log_value(node, rate, -step)) / (2 * step)
                for rate, sign in signs.items()
            ]
            for node in nodes or system.nodes
        ]
    )


@pytest.fixture(params=["exact", "reduced"])
def _either_method(request, monkeypatch):
    if request.param == "reduced":
        monkeypatch.setattr(pool_sensitivity, "_QUICK_SECONDS", 0.0)


def test_one_reliable_node():
    assert found(System.pool(3, [Node("a", 5)])) == pytest.approx(np.array([[-5 / 2, 0, 0]]))


@pytest.mark.usefixtures("_either_method")
@pytest.mark.parametrize(
    ("system", "objective"),
    [
        *((random_pool(seed, 4), ("mean", "p99")[seed % 3 == 0]) for seed in range(8)),
        (TWINS, "mean"),
        (STANDBYS, "p95"),
    ],
)
def test_plain_pools(system, objective):
    assert found(system, objective) == pytest.approx(differenced(system, objective), rel=2e-3, abs=1e-5)


@pytest.mark.usefixtures("_either_method")
@each_case("lossy-pools")
def test_lossy_pools(case):
    system = system_of(case)
    objective = "loss" if system.stages[0].can_lose_jobs else "mean"
    assert found(system, objective) == pytest.approx(differenced(system, objective), rel=2e-3, abs=1e-5)


def test_they_are_at_the_reports_own_table():
    system = system_of(case("pools", "Thomas fig. 4.5, selective")).with_strategy("table")
    report = optimise(system)
    assert found(system, report=report) == pytest.approx(differenced(as_reported(system, report)), rel=1e-5)


def test_a_large_pool():
    system = varied_pool(14)
    expected = differenced(system, step=0.01, nodes=system.nodes[:1], tolerance=1e-4)
    assert found(system)[:1] == pytest.approx(expected, rel=0.01)


def test_a_jackson_network():
    system = System(3, (Stage((Node("a", 5),), name="front"), Stage((Node("b", 4),), name="back")))
    assert found(system)[:, 0] == pytest.approx([-5 / 4 / 1.5, -4 / 1.5], rel=1e-3)


def test_a_pipeline_that_fails():
    stages = (Stage((Node(name, 6, 0.1, 0.5),), name=name) for name in "ab")
    system = System(3, tuple(stages))
    assert found(system) == pytest.approx(differenced(system, step=1e-3, method="two_stage"), rel=1e-3)


def test_many_servers_are_pulled_back_through_the_projection(monkeypatch):
    monkeypatch.setattr(pool_sensitivity, "_QUICK_SECONDS", 0.0)
    nodes = [Node(f"n{k}", 20 + k, 1e-5, 1e-3 * (1 + k), servers=900, weight=20 + k) for k in range(4)]
    system = System.pool(60_000, nodes)
    expected = differenced(system, step=1e-4, method="many_server")
    assert found(system) == pytest.approx(expected, rel=5e-3)


def test_a_slow_profile_is_allowed_for():
    system = replace(TWINS, load_profile=(Period(1e6, 0.2), Period(1e6, 1.1)))
    assert found(system) == pytest.approx(differenced(system, method="slow_profile"), rel=1e-4, abs=1e-8)


def test_no_loss_has_no_sensitivity():
    assert not found(TWINS, "loss").any()
