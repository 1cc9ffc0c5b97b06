"""The stand-in keeps what decides the best weights, and only features that analysis supports."""

from dataclasses import replace

import pytest

from solver import Node, Period, SharedFailure, Stage, System, evaluate
from solver.features import NODE_FIELDS, features
from solver.pool.stand_in import stand_in
from tests.random_pools import varied_pool


def test_a_system_that_analysis_supports_is_its_own_stand_in():
    system = varied_pool(3, servers=4, queue_limit=30, repair_cv=2)
    assert stand_in(system) == system


def test_every_other_feature_is_taken_out():
    nodes = (
        Node("a", 5, 0.01, 1, repair_cv=0, service_shape=(1, 1, 10), servers=4, queue_limit=9),
        Node("b", 5, service_shape="lognormal", service_cv=2, max_rate=4),
    )
    stage = Stage(nodes, dispatch="two_choices", balancer_count=3, detection_delay=1, retries=2, timeout=9)
    stage = replace(stage, refuses_when_all_down=True)
    rack = SharedFailure("rack", ((None, "a"), (None, "b")), 0.001, 0.1)
    system = System(6, (stage,), shared_failures=(rack,), load_profile=(Period(50, 0.5), Period(10, 9)))
    simple = stand_in(system)
    assert features(simple).keys() <= NODE_FIELDS
    assert [1 / node.availability - 1 for node in simple.nodes] == pytest.approx([0.02, 0.01])
    assert simple.arrival_rate < sum(node.capacity for node in simple.nodes)


@pytest.mark.parametrize("cv", [0, 3])
def test_the_wait_is_that_of_pollaczek_and_khinchine(cv):
    simple = stand_in(System.pool(7, [Node("a", 10, service_cv=cv)]))
    wait = evaluate(simple).mean_response_time - 1 / simple.nodes[0].service_rate
    assert wait == pytest.approx(0.7 / (10 - 7) * (1 + cv**2) / 2)


def test_exponential_repairs_keep_the_mean_backlog():
    system = System.pool(50, [Node("a", 100, 1e-5, 1e-2, repair_cv=0.5)], "fixed")
    simple = stand_in(system, exponential_repairs=True)
    assert simple.nodes[0].repair_cv == 1
    assert evaluate(simple).mean_response_time == pytest.approx(evaluate(system).mean_response_time)


def test_the_steady_rate_is_what_the_average_job_meets():
    system = replace(System.pool(1, [Node("a", 100)]), load_profile=(Period(100, 1), Period(100, 3)))
    assert stand_in(system).arrival_rate == pytest.approx(2.5)
