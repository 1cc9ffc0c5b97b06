from dataclasses import replace

import numpy as np
import pytest

from solver import Node, System
from solver.pool.approximations.two_state import TwoState
from solver.pool.exact.method import Exact
from solver.pool.groups import Groups
from solver.pool.reduced.basis import RESOLUTIONS
from solver.pool.reduced.refinement import reduced_method
from solver.pool.solution import PoolSolution
from tests.random_pools import random_pool


def reduced(groups):
    return reduced_method(groups, groups.weights, RESOLUTIONS[0])


def assert_matches_differences(system, build, measure):
    groups = Groups.of(system.stages[0])
    method = build(groups)

    def solve(change):
        return PoolSolution(method, system.arrival_rate, groups.weights * np.exp(change))

    step, value = 1e-5, solve(0).value(measure)
    differences = np.array(
        [
            solve(change).value(measure) - solve(-change).value(measure)
            for change in step * np.eye(len(groups))
        ]
    ) / (2 * step * value)
    assert solve(0).gradient(measure) / value == pytest.approx(differences, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("measure", ["mean", 99.0])
@pytest.mark.parametrize("build", [Exact, TwoState, reduced])
@pytest.mark.parametrize("seed", range(8))
def test_random_pools(seed, build, measure):
    assert_matches_differences(random_pool(500 + seed, size=4), build, measure)


@pytest.mark.parametrize("build", [Exact, TwoState, reduced])
@pytest.mark.parametrize("strategy", ["selective", "fixed"])
def test_identical_nodes_and_standbys(build, strategy):
    kinds = [
        Node("a", 9, 0.4, 1, 3, accepts_when_down=False),
        Node("b", 6, 0.2, 0.5, 1),
        Node("c", 4, 1, 2, 0),
    ]
    nodes = [replace(node, name=f"{node.name}{k}") for node in kinds for k in range(2)]
    assert_matches_differences(System.pool(11, nodes, strategy), build, "mean")


@pytest.mark.parametrize("measure", ["mean", "loss", 95.0])
@pytest.mark.parametrize("build", [Exact, reduced])
def test_lossy_nodes(build, measure):
    nodes = [
        Node("a", 3, 0.1, 1, 3, servers=3, on_failure="flush", repair_cv=2),
        Node("b", 7, 0.2, 0.5, 2, queue_limit=9, repair_cv=0.75),
        Node("c", 4, 0.3, 2, 1, on_failure="lose_current"),
    ]
    assert_matches_differences(System.pool(10, nodes), build, measure)
