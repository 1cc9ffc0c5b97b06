from dataclasses import replace

import pytest

from optimise import optimise
from solver import Node, Period, SharedFailure, Stage, System, TableRow, evaluate
from solver.margin import margin

NODES = (Node("a", 25, 0.001, 0.1, servers=4), Node("b", 60, 0.001, 0.1), Node("c", 20))
POOL = System.pool(60, NODES).with_weights([6, 3, 1])


def rates(system):
    found = margin(system)
    return found.max_arrival_rate, found.max_arrival_rate_one_down


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (POOL, (100 / 0.6, 80)),
        (POOL.with_pool_fields(dispatch="round_robin"), (100 / 0.6, 80)),
        (POOL.with_pool_fields(dispatch="least_connections"), (180, 80)),
        (POOL.with_pool_fields(dispatch="first_free").with_weights([1, 1, 0]), (160, 60)),
        (POOL.with_weights([1, 0, 0]), (100, 40)),
        (POOL.with_strategy("fixed"), (100 / 0.6, 100 / 0.6)),
        (System.pool(5, NODES[:1]), (100, 0)),
        (
            replace(POOL, shared_failures=(SharedFailure("rack", ((None, "a"), (None, "b")), 1, 9),)),
            (100 / 0.6, 20),
        ),
        (System.pool(60, POOL.nodes, "table", [TableRow(("a",), {"b": 1})]), (100 / 0.6, 60)),
        (replace(POOL, load_profile=(Period(900, 0.5), Period(100, 2))), (50 / 0.6, 40)),
        # Twenty service times are 2/3 s, so half of that at 3 and half at 1 is sustained.
        (replace(POOL, load_profile=(Period(900, 1), Period(1 / 3, 3))), (50 / 0.6, 40)),
    ],
)
def test_the_margin_by_plain_arithmetic(system, expected):
    assert rates(system) == pytest.approx(expected)


@pytest.mark.parametrize(("balancer", "both_slow"), [("nginx", 1 / 3), ("haproxy", 4 / 9)])
def test_two_choices_is_held_back_by_the_draws_that_miss_the_fast_node(balancer, both_slow):
    system = System.pool(1, [Node("fast", 1000), Node("s", 10), Node("t", 10)])
    drawn = system.with_pool_fields(dispatch="two_choices", balancer=balancer)
    assert margin(drawn).max_arrival_rate == pytest.approx(20 / both_slow)


def test_a_network_counts_repeat_visits_and_a_stages_own_arrivals():
    front = Stage((Node("a", 100),), name="front", next={"back": 1})
    back = Stage((Node("x", 60, 1, 9), Node("y", 60, 1, 9)), name="back", next={"back": 0.5}, arrival_rate=10)
    assert rates(System(20, (front, back))) == pytest.approx((50, 20))


def test_every_baseline_has_its_margin_even_when_overloaded():
    baselines = optimise(replace(POOL, arrival_rate=70)).baselines
    assert baselines["equal"].mean_response_time is None
    assert baselines["equal"].margin.max_arrival_rate == pytest.approx(60)
    assert baselines["current"].margin == margin(POOL)


def test_weights_that_a_surge_would_overload_are_warned_of_until_the_option_is_used():
    system = System.pool(70, [Node("quick", 2, servers=40), Node("slow", 1, servers=120)])
    (warning,) = optimise(system).warnings
    assert "25% rise in traffic would overload node 'quick'" in warning
    assert "max_load=0.75" in warning
    assert optimise(system, max_load=0.75).warnings == []


def test_no_surge_is_warned_of_where_capacity_weights_would_fail_too():
    assert evaluate(System.pool(90, [Node("a", 50), Node("b", 50)])).warnings == []


def test_a_lossy_node_that_is_overloaded_while_all_are_up_is_named():
    system = System.pool(100, [Node("small", 20, queue_limit=10), Node("big", 200)])
    (warning,) = evaluate(system).warnings
    assert "all nodes up, these weights overload node 'small' (250% load)" in warning


def test_a_quota_that_the_weights_exceed_is_named():
    system = System.pool(60, [Node("a", 100, max_rate=40), Node("b", 100, 0.01, 1)])
    assert evaluate(system).warnings == [
        "During an outage of another node, these weights exceed the max_rate of node 'a'."
    ]
