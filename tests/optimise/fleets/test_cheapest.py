"""The cheapest fleet, against closed forms and against trying every fleet."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from optimise.fleets.course import cheapest
from optimise.fleets.kinds import Catalogue
from optimise.limits import Limits
from optimise.request import Request
from solver import Infeasible, Invalid, Node, SharedFailure, Stage, System, TooLarge, Unsupported
from solver.simulation import simulate
from tests.optimise.fleets.problems import cheapest_of_all, fleet_of, meets_exactly, seeded_problem

POD = Node("pod", 10, cost=1.0, min_count=0, max_count=40)


def solve(system, target, surge=1.0, objective="mean", max_loss=None, **limits):
    request = Request(objective=objective, max_loss=max_loss, limits=Limits(**limits))
    return cheapest(system, request, target=target, surge=surge)


def test_one_kind_needs_the_count_that_the_closed_form_gives():
    # With n nodes the mean is 1 / (10 - 45 / n), which is 0.25 at n = 7.5.
    answer = solve(System.pool(45, [POD]), 0.25)
    assert (answer.counts, answer.cost, answer.lower_bound) == ({"pod": 8}, 8, pytest.approx(5))
    assert answer.objective_value == answer.mean_response_time == pytest.approx(1 / (10 - 45 / 8))
    assert [node.name for node in answer.nodes] == [f"pod-{at}" for at in range(1, 9)]
    assert (answer.current.objective_value, answer.current.meets_target, answer.one_kind) == (
        None,
        False,
        None,
    )
    assert all(
        a.cost < b.cost and a.objective_value > b.objective_value for a, b in pairwise(answer.frontier)
    )
    assert [each.meets_target for each in answer.frontier] == [each.cost >= 8 for each in answer.frontier]
    assert answer.frontier[0].cost < 8 < answer.frontier[-1].cost


def test_a_surge_and_each_limit_ask_for_more():
    system = System.pool(45, [POD])
    surged = solve(system, 0.25, surge=1.5)
    assert surged.counts == {"pod": 12}
    assert (surged.throughput, surged.objective_value) == pytest.approx((45, 1 / (10 - 67.5 / 12)))
    assert solve(system, 0.25, max_load=0.4).counts == {"pod": 12}
    assert solve(System.pool(45, [replace(POD, max_rate=3.1)]), 0.25).counts == {"pod": 15}
    failing = System.pool(45, [replace(POD, failure_rate=1e-9, repair_rate=1)])
    assert (solve(failing, 5).cost, solve(failing, 5, survive=True).cost) == (5, 6)


def test_a_loss_target_follows_erlangs_formula():
    # A node with no waiting room loses r / (r + 10) of the r jobs that it is sent.
    answer = solve(System.pool(20, [replace(POD, queue_limit=1)]), 0.105, objective="loss")
    assert (answer.counts, answer.loss_probability) == ({"pod": 18}, pytest.approx(0.1))


def test_a_time_target_is_not_met_by_losing_jobs():
    system = System.pool(45, [replace(POD, queue_limit=6)])
    assert solve(system, 10).loss_probability <= 0.01
    assert solve(system, 10, max_loss=0.3).cost < solve(system, 10).cost


@pytest.mark.parametrize("seed", [2, 6, pytest.param(4, marks=pytest.mark.slow)])
def test_it_finds_what_trying_every_fleet_finds(seed):
    system, options = seeded_problem(seed)
    answer = solve(system, **options)
    assert answer.cost == pytest.approx(cheapest_of_all(system, partial(meets_exactly, **options)), rel=0.01)
    assert answer.lower_bound <= answer.cost <= answer.one_kind.cost
    assert sum(map(bool, answer.one_kind.counts.values())) == 1


def test_with_no_ranges_the_traffic_is_split_at_least_cost():
    nodes = [
        Node("owned", 1 / 8, servers=1000, cost=3.0),
        Node("dear", 1 / 4, servers=1000, cost_per_job=2.0),
        Node("cheap", 1 / 4, servers=1000, cost_per_job=1.0, max_rate=3),
    ]
    # Nothing waits, so a mean of 6 allows half of the jobs on the owned node.
    answer = solve(System.pool(10, nodes), 6)
    assert [node.weight for node in answer.nodes] == pytest.approx([0.5, 0.2, 0.3], abs=3e-3)
    assert (answer.cost, answer.lower_bound) == pytest.approx((10, 10), rel=5e-3)
    assert answer.objective_value <= 6
    assert answer.current.saving == pytest.approx(1 - answer.cost / 13)
    assert len(answer.frontier) > 2
    assert [node.weight for node in solve(System.pool(10, nodes), 9).nodes] == [1, 0, 0]
    assert min(node.weight for node in solve(System.pool(10, nodes), 9, min_share=0.05).nodes) >= 0.05


def test_a_kind_that_is_cheap_but_too_slow_is_left_out_under_a_rule_that_must_use_it():
    nodes = [
        replace(POD, name="quick", servers=16),
        replace(POD, name="slow", service_rate=1, servers=160, cost=0.1),
    ]
    system = System.pool(400, nodes).with_pool_fields(dispatch="two_choices", balancer="traefik")
    assert solve(system, 0.13).counts == {"quick": 3, "slow": 0}


def test_shared_failures_follow_the_counts():
    nodes = [replace(POD, name=zone, servers=16) for zone in "abc"]
    zones = tuple(SharedFailure(zone, ((None, zone),), 1e-8, 1e-3) for zone in "abc")
    system = replace(System.pool(900, nodes), shared_failures=zones).with_pool_fields(dispatch="round_robin")
    answer = solve(system, 0.2, survive=True)
    assert answer.counts == {"a": 3, "b": 3, "c": 3}
    assert answer.margin.max_arrival_rate_one_down == pytest.approx(960)


def test_a_kind_whose_members_are_in_different_zones_stays_spread_over_them():
    nodes = [replace(POD, name=f"web-{at}", kind="web") for at in range(1, 5)]
    zones = tuple(
        SharedFailure(zone, tuple((None, node.name) for node in part), 1e-8, 1)
        for zone, part in (("east", nodes[:2]), ("west", nodes[2:]))
    )
    catalogue = Catalogue(replace(System.pool(5, nodes), shared_failures=zones))
    for count in (2, 6):
        fleet = catalogue.built([count], np.ones(1))
        assert [len(each.nodes) for each in fleet.shared_failures] == [count // 2] * 2
        assert len({node.name for node in fleet.nodes}) == count


def test_a_pipeline_spends_where_it_helps_most():
    stages = (
        Stage((replace(POD, cost=5.0),), name="cut"),
        Stage((replace(POD, service_rate=20),), name="pack"),
    )
    answer = solve(System(45, stages), 0.4)
    costs = {
        (5 * cut + pack): (cut, pack)
        for cut in range(5, 20)
        for pack in range(3, 20)
        if 1 / (10 - 45 / cut) + 1 / (20 - 45 / pack) <= 0.4
    }
    assert answer.counts == dict(zip(("cut.pod", "pack.pod"), costs[min(costs)], strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 5])
def test_a_fresh_simulation_meets_the_target(seed):
    system, options = seeded_problem(seed)
    answer = solve(system, **options)
    chosen = fleet_of(system, answer.counts.values()).with_weights([node.weight for node in answer.nodes])
    assert simulate(chosen, seed=99, percentiles=(99,)).percentiles["p99"] <= options["target"]


def test_it_warns_of_capacity_that_was_never_measured():
    def warned(surge):
        answer = solve(System.pool(45, [replace(POD, measured_up_to=4)]), 0.25, surge=surge)
        return any("measured_up_to" in warning for warning in answer.warnings)

    assert warned(1)
    assert warned(2)
    assert not solve(System.pool(45, [replace(POD, measured_up_to=6)]), 0.25).warnings


def test_an_impossible_target_names_the_best_that_the_ranges_allow():
    with pytest.raises(Infeasible, match=r"best that they allow is 112\.7 ms, with 40 of 'pod'") as refusal:
        solve(System.pool(45, [POD]), 0.11)
    assert refusal.value.facts["nearest"] == pytest.approx(1 / (10 - 45 / 40))
    with pytest.raises(Infeasible, match="40 of 'pod', carries 80% of it"):
        solve(System.pool(500, [POD]), 1)


@pytest.mark.parametrize(
    ("nodes", "error", "words"),
    [
        ([replace(POD, cost=0)], Invalid, "No node has a price"),
        ([POD, replace(POD, name="free", cost=0)], Invalid, "no price for node 'free'"),
        ([replace(POD, max_count=0)], Invalid, "every max_count is 0"),
        ([replace(POD, name=f"k{at}") for at in range(41)], TooLarge, "41 kinds of node; the limit .* 40"),
        ([POD, replace(POD, name="many", max_count=5000)], TooLarge, "5,040 nodes"),
    ],
)
def test_what_cannot_be_chosen_is_refused(nodes, error, words):
    with pytest.raises(error, match=words):
        solve(System.pool(5, nodes), 1)


def test_a_routing_table_and_a_bad_target_are_refused():
    with pytest.raises(Unsupported, match="strategy table"):
        solve(System.pool(5, [POD], strategy="table"), 1)
    with pytest.raises(Invalid, match="above 0"):
        solve(System.pool(5, [POD]), 0)


@pytest.mark.slow
def test_rare_outages_count_although_a_short_simulation_sees_none():
    """When the provider fails, the owned node is overloaded for half an hour."""
    shape = {"service_cv": 0.75, "service_shape": "lognormal"}
    nodes = [
        Node("provider", 1 / 4, 1 / 6e5, 1 / 1800, servers=1000, cost_per_job=1.0, **shape),
        Node("owned", 1 / 7, servers=32, cost=0.1, **shape),
    ]
    system = System.pool(8, nodes)
    answer = solve(system, 25, objective="p99")
    weighted = system.with_weights([node.weight for node in answer.nodes])
    fresh = simulate(weighted, seed=99, precision=0.05, percentiles=(99,), max_jobs=20_000_000)
    assert fresh.run.failures > 0
    assert fresh.percentiles["p99"] - fresh.run.percentile_half_widths_95["p99"] <= 25
    assert answer.mean_response_time == pytest.approx(fresh.mean_response_time, rel=0.3)
