"""Headroom meets its target, and a little more load does not."""

import math
from dataclasses import replace

import pytest

import apportion
from optimise import optimise
from optimise.planning.headroom import headroom
from optimise.request import measure_of, value_in
from optimise.weights import as_reported
from solver import evaluate
from solver.errors import Invalid
from solver.report import as_json
from solver.system import Node, Stage, System
from tests.random_pools import random_pool, varied_pool
from tests.reference import case, system_of

SINGLE = System.pool(3, [Node("a", 5)])
LIMITED = System.pool(0.1, [Node("a", 5, queue_limit=1)])
PAIR = system_of(case("pools", "Thomas fig. 4.5, selective"))


@pytest.mark.parametrize(
    ("objective", "target", "rate"),
    [("mean", 0.25, 1), ("p99", 4.605170186, 4), ("mean", 0.2001, 5 - 1 / 0.2001)],
)
def test_one_reliable_node(objective, target, rate):
    assert headroom(SINGLE, objective=objective, target=target).arrival_rate == pytest.approx(rate, rel=1e-4)


@pytest.mark.parametrize(
    ("system", "objective"),
    [
        *((random_pool(seed, 3), ("mean", "p99")[seed == 2]) for seed in range(5)),
        (PAIR.with_strategy("table"), "mean"),
        (system_of(case("pools", "Thomas fig. 4.2, fixed(1)")), "p95"),
        (system_of(case("lossy-pools", "flush on failure")), "loss"),
        (system_of(case("lossy-pools", "mixed losses")), "mean"),
    ],
)
def test_it_inverts_optimise(system, objective):
    measure = measure_of(objective)
    target = value_in(optimise(system, objective=objective), measure)
    answer = headroom(system, objective=objective, target=target)
    at_answer = replace(system, arrival_rate=answer.arrival_rate)
    again = evaluate(as_reported(at_answer, answer), percentiles=[95, 99])
    assert answer.arrival_rate == pytest.approx(system.arrival_rate, rel=2e-4)
    assert value_in(again, measure) <= target


def test_an_approximate_answer_leaves_room_for_its_error():
    system = varied_pool(6)
    target = optimise(system).mean_response_time
    answer = headroom(system, target=target, method="reduced")
    exact = evaluate(as_reported(replace(system, arrival_rate=answer.arrival_rate), answer), method="exact")
    assert 0.99 * target < exact.mean_response_time <= target


def test_the_current_baseline_is_the_users():
    answer = headroom(PAIR, target=1.5)
    current = evaluate(replace(PAIR, arrival_rate=answer.arrival_rate))
    assert answer.baselines["current"].mean_response_time == current.mean_response_time


def test_no_load_meets_a_target_below_the_service_time():
    answer = as_json(headroom(SINGLE, target=0.19))
    assert (answer["arrival_rate"], answer["feasible"]) == (None, False)
    assert "a mean of 0.2 s" in answer["detail"]


def test_a_target_just_above_the_fastest_service_time_needs_extreme_weights():
    system = System.pool(1, [Node("fast", 100, 1e-6, 1), Node("slow", 10, 1e-6, 1)])
    answer = headroom(system, target=0.0101)
    assert answer.arrival_rate == pytest.approx(100 - 1 / 0.0101, rel=2e-3)


@pytest.mark.parametrize(("objective", "target"), [("mean", 1e20), ("loss", 0)])
def test_a_target_met_all_the_way_stops_short_of_overload(objective, target):
    answer = headroom(SINGLE, objective=objective, target=target)
    assert 4.999 < answer.arrival_rate < 5
    assert "overload" in answer.detail


@pytest.mark.parametrize(
    ("options", "loss"), [({}, 0.1 / 5.1), ({"max_loss": 0.2}, 0.2), ({"max_loss": 0.9}, 0.9)]
)
def test_dropping_does_not_pass_for_capacity(options, loss):
    """With room for one job the time never grows, and Erlang's loss is rate / (rate + 5)."""
    answer = headroom(LIMITED, target=1, **options)
    assert answer.arrival_rate == pytest.approx(5 * loss / (1 - loss), rel=2e-4)
    assert "max_loss is what limits" in answer.detail


@pytest.mark.parametrize(("objective", "loss"), [("mean", 0.01), ("p99.9", 0.001)])
@pytest.mark.parametrize("given", [1e-3, 1e3])
def test_the_default_loss_ignores_an_idle_or_overloaded_rate(objective, loss, given):
    answer = headroom(replace(LIMITED, arrival_rate=given), objective=objective, target=9)
    assert answer.loss_probability == pytest.approx(loss, rel=3e-4)


def test_unbounded_and_unreachable_loss():
    unbounded = headroom(LIMITED, target=1, max_loss=1)
    flaky = System.pool(1, [Node("a", 5, 1, 9, on_failure="flush")])
    unreachable = headroom(flaky, target=1, max_loss=0.01)
    assert (unbounded.arrival_rate, unbounded.feasible) == (None, True)
    assert (unreachable.arrival_rate, unreachable.feasible) == (None, False)


def test_a_time_that_falls_with_load():
    """At light load every job that comes during an outage waits it out; at heavy load most are dropped."""
    system = System.pool(1, [Node("a", 100, 0.01, 0.1, queue_limit=2)])
    assert evaluate(replace(system, arrival_rate=1e-3)).mean_response_time > 0.5
    answer = headroom(system, target=0.1, max_loss=0.2)
    assert answer.mean_response_time < 0.1
    assert answer.loss_probability == pytest.approx(0.2, rel=1e-3)


def test_in_a_network_only_the_top_level_rate_varies():
    front, back = Stage((Node("a", 5),), name="front"), Stage((Node("b", 6),), name="back", arrival_rate=2)
    answer = headroom(System(1, (front, back)), target=(3 / 2 + 5 / 1) / 5)
    assert answer.arrival_rate == pytest.approx(3, rel=1e-5)
    assert "own arrivals" in answer.warnings[0]


@pytest.mark.parametrize(("objective", "target"), [("mean", 0), ("p99", -1), ("loss", 1)])
def test_a_senseless_target_is_refused(objective, target):
    with pytest.raises(Invalid, match="target"):
        headroom(SINGLE, objective=objective, target=target)


def test_a_file_needs_no_arrival_rate_and_is_answered_in_its_own_units():
    found = apportion.headroom("nodes: [{name: press, service_rate: 12/h}]", target="30min")
    assert found.arrival_rate * 3600 == pytest.approx(10, rel=1e-5)
    assert "within 30 min" in found.detail
    assert "the given" not in found.detail


def test_simulated_headroom_is_just_below_pollaczek_and_khinchines():
    """With constant service of 0.1, the mean is 0.15 at a load of a half."""
    answer = headroom(System.pool(1, [Node("a", 10, service_cv=0)]), target=0.15, precision=0.02)
    assert (answer.method, answer.arrival_rate) == ("simulation", pytest.approx(4.85, abs=0.15))


def test_timeouts_can_be_what_limits_a_simulated_rate():
    """An M/M/1 queue keeps a job for over 1 with probability exp(rate - 10)."""
    system = System.pool(1, [Node("a", 10)]).with_pool_fields(timeout=1)
    answer = headroom(system, target=0.9, max_loss=math.exp(-3), precision=0.02)
    assert answer.arrival_rate == pytest.approx(7, rel=0.03)
    assert "max_loss is what limits" in answer.detail
