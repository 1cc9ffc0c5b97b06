"""The search on pools of many servers, and under a slow profile."""

from dataclasses import replace

import numpy as np
import pytest

from app.reading import read_system
from optimise import optimise
from optimise.driver import as_reported, solve
from optimise.limits import stage_limits
from optimise.pools.outage_line import OutageLine
from optimise.pools.outage_model import OutageModel
from optimise.pools.problem import SlowProfileProblem
from optimise.request import Request
from solver import Node, Period, Stage, System, evaluate
from solver.node.mixture import Mixture
from solver.pool.groups import Groups
from tests.reference import DATA
from tests.solver.pool.many_server_pools import many_server_pool

INPUTS = DATA / "inputs"
LOSSY = {"queue_limit": 90, "on_failure": "flush"}


def read(name, **options):
    return read_system((INPUTS / "systems" / name).read_bytes(), **options).system


@pytest.mark.parametrize(
    ("seed", "objective"), [(1, "mean"), (4, "mean"), (4, "p99"), (5, "p99"), (8, "mean")]
)
def test_the_optimum_is_that_of_exact(seed, objective):
    """For seed 4, the capacity weights are a saddle point of p99."""
    system = many_server_pool(seed, most_servers=30)
    system = System.pool(0.4 * sum(node.capacity for node in system.nodes[:3]), system.nodes[:3])
    found = optimise(system, method="many_server", objective=objective)
    exact = optimise(system, method="exact", objective=objective)
    assert found.search.converged
    assert found.search.objective_value == pytest.approx(exact.search.objective_value, rel=1e-3)


@pytest.mark.parametrize(("name", "most"), [("llm5.yaml", 40), ("web30.json", 50), ("cv03.json", 20)])
def test_real_pools_take_few_steps(name, most):
    report = optimise(read(name))
    assert (report.method, report.search.converged) == ("many_server", True)
    assert report.error_estimate <= 1e-3
    assert report.search.evaluations <= most
    assert report.baselines["capacity"].gain > 0


def test_the_steadiest_repairs_that_analysis_takes():
    system = read("cv03.json")
    system = System.pool(3_000, [replace(node, repair_cv=0.2) for node in system.nodes])
    report = optimise(system)
    assert (report.method, report.search.converged) == ("many_server", True)
    assert report.error_estimate <= 1e-3


def limited_pool(size, places):
    nodes = [
        Node(f"n{k}", 12 + 7 * k % 11, 1e-6, 1e-3 * (1 + k % 3), servers=c, queue_limit=c + places)
        for k, c in enumerate(np.geomspace(8, 2_000, size).round().astype(int).tolist())
    ]
    return System.pool(0.6 * sum(node.capacity for node in nodes), nodes)


def test_queue_limits_take_few_steps():
    report = optimise(limited_pool(8, 20))
    assert report.search.converged
    assert report.search.evaluations <= 40
    assert report.loss_probability <= report.baselines["capacity"].loss_probability
    assert report.baselines["capacity"].gain > 0


def test_a_loss_that_the_coarse_basis_misjudges_does_not_forfeit_the_gain():
    """The capacity weights lose nearly the least that any can, so the bound leaves little room."""
    report = optimise(limited_pool(9, 1_000))
    assert report.loss_probability <= report.baselines["capacity"].loss_probability * (1 + 1e-9)
    assert report.baselines["capacity"].gain > 0.02


@pytest.mark.parametrize("load", [0.3, 1.0, 1.4])
@pytest.mark.parametrize("places", [0, 1, 30])
def test_the_line_of_an_endless_outage_is_a_birth_and_death_queue(load, places):
    chances = np.cumprod([1, *(5 * load / np.minimum(np.arange(1, 6 + places), 5))])
    chances /= chances.sum()
    line = OutageLine.of(*np.array([[load], [1e-10], [5], [places]]))
    expected = [chances[5:-1].sum(), chances[-1], chances[5:] @ np.arange(places + 1)]
    assert np.ravel([line.delayed, line.refused, line.waiting]) == pytest.approx(
        expected, rel=1e-5, abs=1e-12
    )


@pytest.mark.parametrize(
    ("measure", "fields"),
    [("mean", {}), (99.0, {}), *((each, LOSSY) for each in ("mean", 99.0, "loss"))],
)
def test_the_rough_model_has_the_gradient_of_its_value(measure, fields):
    nodes = [replace(node, **fields) for node in read("sre3.yaml").nodes]
    groups = Groups.of(Stage(tuple(nodes)))
    model = OutageModel(groups, 1_200, measure, Mixture((0.5, 1.1), (0.2, 0.8)))
    weights, direction = np.array([0.6, 0.25, 0.15]), np.array([1.0, -2.0, 0.5])
    above, below = (model(weights * np.exp(step * direction)).value(measure) for step in (1e-5, -1e-5))
    assert model(weights).gradient(measure) @ direction == pytest.approx((above - below) / 2e-5, rel=1e-3)


def test_a_slow_profile_is_searched_on_its_mixture():
    nodes = [Node("a", 10, 1e-3, 1), Node("b", 4, 1e-3, 1, servers=2)]
    system = replace(System.pool(8, nodes), load_profile=(Period(3e5, 0.3), Period(1e5, 1.8)))
    request = Request()
    assert SlowProfileProblem.suits(system, request)
    _, report = solve(SlowProfileProblem(system, request, stage_limits(system, request.limits)))
    grid = [evaluate(system.with_weights([share, 1 - share])) for share in np.linspace(0.5, 0.62, 25)]
    assert report.method == "slow_profile"
    assert report.mean_response_time == pytest.approx(min(each.mean_response_time for each in grid), rel=1e-3)
    assert report.mean_response_time == pytest.approx(
        evaluate(as_reported(system, report)).mean_response_time
    )
    assert not SlowProfileProblem.suits(
        replace(system, load_profile=(Period(3, 0.3), Period(1, 1.8))), request
    )
