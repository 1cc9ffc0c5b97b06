"""Under every rule of every balancer, the stated margin is where a plain simulation stops being stable."""

from dataclasses import replace
from typing import get_args

import pytest

from solver import Invalid, Node, System
from solver.margin import margin
from solver.model.dispatch import rule_named
from solver.simulation.engine.plain_run import run_plain
from solver.system import Balancer, Degraded, Dispatch

DURATION = 20_000
NODES = [Node("fast", 5, servers=2), Node("slow", 1), Node("slower", 0.8), Node("middle", 4)]
WEIGHTS = {"equal": [1, 1, 1, 1], "unequal": [3, 2, 1, 2]}


def variants():
    for dispatch in get_args(Dispatch):
        for balancer in get_args(Balancer):
            try:
                rule_named(dispatch, balancer)
            except Invalid:
                continue
            yield {"dispatch": dispatch, "balancer": balancer}
    yield {"dispatch": "least_connections", "balancer": "envoy", "choice_count": 3}


def assert_the_margin_is_the_limit(system):
    """At 1.1 of it the slowest node alone would gain 0.08 jobs in each unit of time: 1,600 in the run."""
    limit = margin(system).max_arrival_rate
    below, above = (run_plain(replace(system, arrival_rate=share * limit), DURATION) for share in (0.9, 1.1))
    assert below.jobs_left < 200
    assert above.jobs_left > 1_000


@pytest.mark.parametrize("standbys", [0, 1])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("rule", list(variants()), ids=lambda rule: "-".join(map(str, rule.values())))
def test_each_rule(rule, weights, standbys):
    pool = System.pool(1, [*NODES, *[Node("standby", 20)] * standbys])
    assert_the_margin_is_the_limit(
        pool.with_weights(WEIGHTS[weights] + [0] * standbys).with_pool_fields(**rule)
    )


@pytest.mark.parametrize("dispatch", ["random", "least_connections", "two_choices"])
def test_nodes_with_curves_and_slow_spells(dispatch):
    nodes = [
        Node("cores", 1, cores=2.5),
        Node("batches", 1, servers=16, slowdown={4: 1.3, 16: 4}),
        Node("spells", 2, degraded=Degraded(0.2, 0.1, 0.1)),
    ]
    assert_the_margin_is_the_limit(System.pool(1, nodes).with_pool_fields(dispatch=dispatch))
