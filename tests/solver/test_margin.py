from dataclasses import replace

import pytest

from optimise import optimise
from solver import Node, Period, SharedFailure, Stage, System, TableRow, Unstable, evaluate, simulate
from solver.extrapolation import curve_warnings
from solver.margin import margin, slow_node_warnings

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


def test_a_standby_does_not_make_envoys_weights_unequal():
    pair = System.pool(1, [Node("fast", 10), Node("slow", 1)])
    with_standby = System.pool(1, [*pair.nodes, Node("spare", 5)]).with_weights([1, 1, 0])
    for system in (pair, with_standby):
        envoy = system.with_pool_fields(dispatch="least_connections", balancer="envoy")
        assert margin(envoy).max_arrival_rate == pytest.approx(4)
        assert margin(envoy.with_pool_fields(choice_count=3)).max_arrival_rate == pytest.approx(8)


@pytest.mark.parametrize(
    ("dispatch", "expected"),
    [("random", 416), ("round_robin", 416), ("least_connections", 416 * 0.92), ("first_free", 250)],
)
def test_quotas_bound_the_margin(dispatch, expected):
    """Under least connections the quicker node gets 250/4 of every 250/4 + 166/5 jobs."""
    nodes = [Node("a", 15, servers=1000, max_rate=250), Node("b", 12, servers=1000, max_rate=166)]
    system = System.pool(100, nodes).with_weights([250, 166]).with_pool_fields(dispatch=dispatch)
    assert margin(system).max_arrival_rate == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("gpu", [{"servers": 64, "slowdown": {8: 1.2, 64: 2.5}}, {"servers": 10}])
def test_a_crowded_node_pushes_least_connections_toward_the_quota_of_another(gpu):
    nodes = [Node("provider", 0.25, servers=1000, max_rate=4), Node("gpu", 0.25, **gpu)]
    system = System.pool(1, nodes).with_pool_fields(dispatch="least_connections")
    report = simulate(replace(system, arrival_rate=margin(system).max_arrival_rate))
    assert report.nodes[0].throughput == pytest.approx(4, rel=0.03)


MACHINES = [(45, 40, 90), (52, 65, 60), (60, 25, 120), (75, 120, 45), (90, 18, 150)]


@pytest.mark.parametrize("copies", [1, 4])
def test_the_sustained_rate_allows_for_outages(copies):
    nodes = [
        Node(f"m{index}", 3600 / seconds, 1 / hours, 60 / minutes)
        for index, (seconds, hours, minutes) in enumerate(MACHINES * copies)
    ]
    pooled = margin(System.pool(100, nodes).with_pool_fields(dispatch="first_free"))
    assert pooled.max_arrival_rate / copies == pytest.approx(297.2, abs=0.1)
    assert pooled.sustained_arrival_rate / copies == pytest.approx(283.7, abs=0.1)
    split = System.pool(100, nodes).with_weights([node.speed for node in nodes])
    rate = margin(split).sustained_arrival_rate
    assert evaluate(replace(split, arrival_rate=0.995 * rate)).mean_response_time > 0
    with pytest.raises(Unstable):
        evaluate(replace(split, arrival_rate=1.005 * rate))


def test_a_node_that_would_overload_at_half_speed_is_named():
    system = System.pool(9, [Node("a", 10), Node("b", 10)]).with_weights([2, 1])
    (warning,) = slow_node_warnings(system)
    assert warning.startswith("If node 'a' slowed to half speed")
    assert list(slow_node_warnings(system.with_pool_fields(dispatch="least_connections"))) == []


def test_an_answer_beyond_what_was_measured_says_so():
    def warnings(rate):
        return evaluate(System.pool(rate, [Node("a", 100, measured_up_to=20)])).warnings

    assert warnings(25) == []
    assert "up to 1.5 times the highest rate that was measured" in warnings(30)[0]


def test_a_curve_whose_throughput_falls_names_the_servers_that_prevent_it():
    thrashing = System.pool(1, [Node("a", 10, slowdown={4: 1, 8: 4})])
    (warning,) = curve_warnings(thrashing, [1])
    assert "40/s with 4 in service, but 13.3333/s with a backlog" in warning
    assert curve_warnings(System.pool(1, [replace(thrashing.nodes[0], servers=4)]), [1]) == []


def test_a_report_has_costs_only_where_there_are_prices():
    nodes = [Node("own", 10, cost=3), Node("rented", 10, cost_per_job=0.5)]
    report = evaluate(System.pool(8, nodes).with_weights([3, 1]))
    assert (report.cost, [node.cost for node in report.nodes]) == (pytest.approx(4), pytest.approx([3, 1]))
    assert evaluate(POOL).cost is None
