"""Intervals, warnings and refusals: the simulator says when it does not know."""

from dataclasses import replace

import numpy as np
import pytest

from solver.errors import Invalid, TooLarge, Unstable, Unsupported
from solver.report import as_json
from solver.simulation import MAX_JOBS, MIN_JOBS, simulate
from solver.simulation.engine import event_loop
from solver.system import Node, SharedFailure, Stage, System
from tests.reference import case, system_of

PLAIN = System.pool(1, [Node("a", 2)])


def warned(report, words):
    return any(words in warning for warning in report.warnings)


def behind_one_switch(arrival_rate, failure_rate=1, repair_rate=1, **fields):
    """One node of speed 10, by default down half of the time."""
    switch = SharedFailure("switch", ((None, "a"),), failure_rate, repair_rate)
    return replace(System.pool(arrival_rate, [Node("a", 10, **fields)]), shared_failures=(switch,))


@pytest.mark.slow
def test_intervals_cover_about_95_percent(monkeypatch):
    """Of 180 true 95% intervals, 162 to 178 cover, but for one time in 300. A study runs 1,100."""
    monkeypatch.setattr("solver.simulation.statistics.rounds.PILOT_LENGTH", 1_500)
    means, losses = [], []
    for name in ("queue limits", "rejected when all are down", "several servers a node"):
        reference = case("lossy-pools", name)
        for _ in range(60):
            report = simulate(system_of(reference), seed=len(means), precision=0.05)
            means.append(
                abs(report.mean_response_time - reference["mean_response_time"]) / report.half_width_95
            )
            if name == "queue limits":
                error = abs(report.loss_probability - reference["loss_probability"])
                losses.append(error / report.run.loss_half_width_95)
    assert 162 <= np.less(means, 1).sum() <= 178
    assert np.less(losses, 1).sum() >= 52


def test_a_budget_too_small_for_rare_outages_voids_the_interval():
    report = simulate(system_of(case("pools", "monthly failures, 1000 jobs a second")), max_jobs=1_000_000)
    assert warned(report, "Too few failures")
    assert not report.run.precision_met
    assert report.error_estimate is None


def test_rare_long_outages_are_waited_for():
    """A pilot sees few of these, and looks precise without them."""
    failure_rate, repair_rate = 1e-4, 0.02
    node = Node("a", 10, failure_rate, repair_rate)
    exact = (1 + node.unavailability * 10 / (failure_rate + repair_rate)) / (node.capacity - 1)
    report = simulate(System.pool(1, [node]), precision=0.3)
    assert report.run.failures > 300
    assert report.warnings == []
    assert report.half_width_95 < 0.3 * exact
    assert report.mean_response_time == pytest.approx(exact, abs=2 * report.half_width_95)


def test_a_loose_precision_does_not_excuse_unseen_failures():
    """They add 2% to the mean: less than the precision asked for, but more than the interval reached."""
    report = simulate(System.pool(0.1, [Node("a", 1, 2e-10, 1e-4)]), precision=0.5)
    assert report.mean_response_time == pytest.approx(1.02 / 0.9, abs=2 * report.half_width_95)
    assert report.half_width_95 < 0.01


def test_harmless_rare_failures_do_not_void_the_answer():
    report = simulate(System.pool(1, [Node("a", 2, 1e-9, 1)]), max_jobs=2_000_000)
    assert report.run.precision_met
    assert warned(report, "too rare and short")


@pytest.mark.parametrize(
    "system",
    [
        system_of(case("pools", "99.99% of capacity")),
        System.pool(3, [Node("a", 2, queue_limit=1_000_000)]),
        System.pool(990, [Node(str(index), 1) for index in range(1000)]),
    ],
    ids=["nearly full", "still filling", "many slow queues"],
)
def test_queues_that_have_not_settled_are_reported(system):
    report = simulate(system, precision=0.5, max_jobs=2_000_000)
    assert warned(report, "not settled")
    assert report.error_estimate is None


def test_a_missed_precision_leaves_the_interval_good():
    report = simulate(PLAIN, precision=1e-300, max_jobs=500_000)
    assert warned(report, "was not met")
    assert not report.run.precision_met
    assert report.error_estimate == report.half_width_95 / report.mean_response_time
    assert 400_000 < report.run.jobs <= 500_000


def test_figures_that_rest_on_few_events_are_named():
    report = simulate(System.pool(1, [Node("a", 2, queue_limit=100)]), percentiles=(50, 99.9999))
    assert warned(report, "Too few losses")
    assert warned(report, "beyond p99.9999")
    assert not warned(report, "p50")


def test_plain_overload_is_refused_before_any_run():
    with pytest.raises(Unstable):
        simulate(System.pool(2, [Node("a", 2)]), mapper=None)


def test_overload_by_a_shared_failure():
    with pytest.raises(Unstable, match="node 'a' is overloaded") as refusal:
        simulate(behind_one_switch(6))
    assert refusal.value.facts["nodes"] == [
        {"name": "a", "stage": None, "load": pytest.approx(1.2, rel=0.01)}
    ]
    assert refusal.value.facts["max_arrival_rate"] == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize("arrival_rate", [5, 5.001])
def test_the_slightest_overload_gets_no_time(arrival_rate):
    with pytest.raises(Unstable):
        simulate(behind_one_switch(arrival_rate), max_jobs=2_000_000)


def test_overload_behind_a_stage_that_loses_jobs():
    def pipeline(speed):
        gate = Stage((Node("a", 5, queue_limit=1),), name="gate")
        return System(20, (gate, Stage((Node("b", speed),), name="work")))

    assert simulate(pipeline(6)).throughput == pytest.approx(4, rel=0.01)
    with pytest.raises(Unstable, match="'b'"):
        simulate(pipeline(3.9))


@pytest.mark.parametrize("balancer", ["nginx", "haproxy", "envoy"])
def test_overload_by_jobs_that_have_nowhere_else_to_go(balancer):
    """Together the nodes clear 6 jobs a second, but half of the time b alone gets all 4."""
    nodes = (Node("a", 10, 0.1, 0.1, weight=2), Node("b", 1, weight=1))
    system = System(4, (Stage(nodes, dispatch="least_connections", balancer=balancer),))
    with pytest.raises(Unstable, match="node 'b' is overloaded") as refusal:
        simulate(system, max_jobs=5_000_000)
    assert refusal.value.facts["max_arrival_rate"] == pytest.approx(2, rel=0.03)


def test_a_queue_that_is_slow_to_level_off_is_no_overload():
    """Envoy's shares go as w / (n + 1), so b fills until it gets only the 40 jobs a second that it serves."""
    nodes = (Node("a", 5, servers=400, weight=400), Node("b", 5, servers=8, weight=8))
    stage = Stage(nodes, dispatch="least_connections", balancer="envoy")
    blip = SharedFailure("blip", ((None, "a"), (None, "b")), 1e-9, 0.1)
    at_a = 1700 / 5
    at_b = 8 / 40 * 1700 * (at_a + 1) / 400 - 1
    report = simulate(System(1740, (stage,), shared_failures=(blip,)), precision=0.05)
    assert report.mean_response_time == pytest.approx((at_a + at_b) / 1740, rel=0.02)
    assert not report.warnings


def test_losses_by_a_shared_failure_keep_a_node_stable():
    assert simulate(behind_one_switch(15, on_failure="flush"), precision=0.05).run.precision_met


def test_interruptions_clear_variable_services_faster():
    """With exponential services the node would clear 2 jobs a second. Failures cut the long ones short."""
    node = Node("a", 1, 1, 1000, on_failure="lose_current", service_cv=3)
    assert simulate(System.pool(2.1, [node]), precision=0.05).run.precision_met
    with pytest.raises(Unstable):
        simulate(System.pool(1.8, [replace(node, service_cv=0)]))


def test_the_room_for_jobs_is_bounded(monkeypatch):
    monkeypatch.setattr(event_loop, "MAX_JOBS_PRESENT", 500)
    with pytest.raises(Unstable):
        simulate(behind_one_switch(50))
    with pytest.raises(TooLarge, match="waiting at once"):
        simulate(System.pool(1, [Node("a", 10, 1e-3, 1e-3)]))


@pytest.mark.parametrize(
    "system",
    [
        System.pool(1e-6, [Node("a", 1, 1e9, 1e9)]),
        System(1e-12, (Stage((Node("a", 1),), name="loop", next={"loop": 1 - 1e-11}),)),
    ],
    ids=["failures outnumber jobs", "feedback near 1"],
)
def test_the_budget_bounds_all_work(system):
    work = []

    def counting(function, scripts):
        for each in map(function, scripts):
            work.append(each.baseline.work + each.episodes.work)
            yield each

    with pytest.raises(Unsupported, match="No job"):
        simulate(system, max_jobs=1_000_000, mapper=counting)
    assert work
    assert sum(work) <= 1_000_000


@pytest.mark.parametrize("scale", [1e-29, 1e29])
def test_the_unit_of_time_does_not_matter(scale):
    def run(factor):
        node = Node("a", 2 * factor, 0.1 * factor, factor)
        return simulate(System.pool(factor, [node]), precision=0.05, percentiles=(99,))

    scaled, plain = run(scale), run(1)
    assert scaled.mean_response_time * scale == pytest.approx(plain.mean_response_time)
    assert scaled.percentiles["p99"] * scale == pytest.approx(plain.percentiles["p99"], rel=1e-3)


def test_times_too_short_for_the_clock():
    with pytest.raises(Unsupported):
        simulate(System.pool(1e-12, [Node("a", 1)]), max_jobs=1_000_000)
    assert warned(simulate(System.pool(1, [Node("a", 1), Node("b", 1e20)])), "node 'b' are too short")


@pytest.mark.parametrize("seed", range(60))
def test_extreme_systems_get_an_answer_or_a_refusal(seed):
    random = np.random.default_rng(seed)

    def rate():
        return 10.0 ** (random.uniform(-1, 1) * random.choice([1, 1, 30]))

    def cv():
        return random.choice([0, 1e-5, 1, 100])

    nodes = [
        Node(name, rate(), rate(), rate(), rate() ** 10, queue_limit=5, repair_cv=cv(), service_cv=cv())
        for name in "abc"
    ]
    nodes[0] = replace(nodes[0], queue_limit=None, on_failure="lose_current")
    try:
        report = simulate(
            System.pool(rate(), nodes), percentiles=(1e-9, 99), max_jobs=MIN_JOBS * 10 ** (seed % 3)
        )
    except (Unstable, Unsupported):
        return
    assert as_json(report)["mean_response_time"] > 0
    assert 0 <= report.loss_probability < 1


@pytest.mark.parametrize(
    ("option", "value", "error"),
    [
        ("seed", -1, Invalid),
        ("precision", 0, Invalid),
        ("precision", float("nan"), Invalid),
        ("percentiles", (100,), Invalid),
        ("max_jobs", MIN_JOBS - 1, Invalid),
        ("max_jobs", MAX_JOBS + 1, TooLarge),
    ],
)
def test_bad_options(option, value, error):
    with pytest.raises(error) as refusal:
        simulate(PLAIN, **{option: value})
    assert refusal.value.facts["field"] == option


def test_too_many_servers():
    with pytest.raises(TooLarge, match="servers"):
        simulate(System.pool(1, [Node(str(index), 1, servers=10_000) for index in range(501)]))


def test_a_timeout_that_no_service_can_meet_is_refused_before_any_run():
    system = System.pool(1, [Node("a", 2, service_shape=(1, 3))]).with_pool_fields(timeout=0.2)
    with pytest.raises(Invalid, match="shorter than any") as refusal:
        simulate(system, mapper=None)
    assert refusal.value.facts["field"] == "timeout"


@pytest.mark.parametrize(
    ("arrival_rate", "spare", "fields", "is_warned"),
    [
        (12, 10, {"retries": 2}, True),
        (12, 10, {"retries": 1}, False),
        (12, 10, {"retries": 2, "timeout": None}, False),
        (22, 1000, {"retries": 1}, True),
        (22, 1000, {"retries": 1, "dispatch": "least_connections"}, False),
    ],
)
def test_the_risk_of_a_retry_storm(arrival_rate, spare, fields, is_warned):
    """With ample capacity at one node, the other two can still keep each other overloaded."""
    system = System.pool(arrival_rate, [Node("a", 10), Node("b", 10), Node("c", spare)])
    report = simulate(system.with_pool_fields(**{"timeout": 100} | fields), precision=0.2)
    assert warned(report, "can feed an overload") == is_warned
