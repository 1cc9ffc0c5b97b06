"""Outages too rare to wait for. benchmarks/rare_outage_study.py and skipping_study.py are the long checks."""

import math
from dataclasses import replace

import pytest

from solver.evaluation import evaluate
from solver.features import Feature
from solver.model.dispatch import LeastConnections
from solver.simulation import simulate
from solver.simulation.rare_events import opt_in
from solver.simulation.trials import plan_outage, plan_trials, run_trial
from solver.system import Node, SharedFailure, Stage, System
from tests.reference import case, system_of
from tests.solver.simulation.every_job import SYSTEMS, play_every_job
from tests.solver.simulation.intervals import assert_within_interval
from tests.solver.simulation.rare_pools import MONTH, YEAR, seeded_pool, zoned_pool
from tests.solver.simulation.test_running import elsewhere


def assert_mean(report, expected):
    assert report.run.precision_met
    assert_within_interval(report.mean_response_time, report.half_width_95, expected, widest=0.125)


def test_monthly_failures():
    reference = case("pools", "monthly failures, 1000 jobs a second")
    report = simulate(system_of(reference), precision=0.1)
    assert_mean(report, reference["mean_response_time"])
    assert "Rare outages" in report.run.approximations[0]


def test_a_many_server_pool_that_only_two_outages_overload():
    _, system = seeded_pool(21)
    assert_mean(simulate(system, precision=0.1), evaluate(system).mean_response_time)


def test_a_long_queue_that_an_outage_only_just_overloads_fills_up():
    """At 101% it fills in half a minute, and then stays about 100 jobs short of its limit."""
    nodes = [Node("a", 16_000 / 32, servers=32, queue_limit=5_000), Node("b", 16_000, 1 / MONTH, 1 / 3600)]
    system = System.pool(16_160, nodes)
    trial = run_trial(system, plan_outage(system, "b", jobs=200_000))
    assert trial.value("mean") == pytest.approx(4_900 / 16_000, rel=0.05)


@pytest.mark.parametrize("timeout", [None, 30])
def test_time_is_skipped_though_least_connections_never_lets_slow_nodes_empty(timeout):
    """At equal weights the small nodes hold as many jobs as the large ones, which is more than they serve."""
    nodes = [Node(str(at), 20, 1 / MONTH, 1 / 600, servers=4 if at % 2 else 64) for at in range(40)]
    system = System.pool(15_000, nodes).with_pool_fields(dispatch="least_connections", timeout=timeout)
    plan = plan_trials(system, replications=2)
    trial = run_trial(system, plan)
    assert trial.is_measured
    assert trial.jobs < 3 * plan.jobs


def test_time_is_skipped_at_a_node_where_every_try_times_out():
    """The balancer counts few jobs there, however much abandoned work piles up."""
    system = SYSTEMS["abandoned work under least_connections"]
    zone = replace(system.shared_failures[0], repair_rate=1 / 3600, failure_rate=1 / MONTH)
    system = replace(system, shared_failures=(zone,))
    plan = plan_outage(system, "zone", replications=2)
    trial = run_trial(system, plan, most_overrun=20)
    assert trial.is_measured
    assert trial.value("loss") > 0.99


def test_overlapping_backlogs_add_no_error_of_skipping():
    nodes = [Node(name, 150, 1 / 100_000, 1 / 1200, servers=8) for name in "abcd"]
    report = simulate(System.pool(3000, nodes, "fixed"), precision=0.2)
    assert report.run.precision_met


@pytest.mark.parametrize("what", ["rule", "feature"])
def test_what_has_not_opted_in_is_played_without_skipping(what, monkeypatch):
    system = SYSTEMS["least_connections"]
    plan = plan_trials(system, replications=2)
    if what == "rule":
        monkeypatch.setattr(LeastConnections, "allows_skipping", False)
    else:
        monkeypatch.setattr(opt_in, "SKIPPABLE", opt_in.SKIPPABLE - {Feature.SHARED_FAILURES})
    report = simulate(system, max_jobs=1_000_000)
    assert report.run.approximations is None
    assert any("Too few failures" in warning for warning in report.warnings)
    # Each of the plan's episodes then takes all the jobs of an outage of 100 s.
    assert run_trial(system, plan).jobs > 8 * 100 * system.arrival_rate


def test_a_yearly_shared_outage_at_20_000_jobs_a_second():
    system, exact = zoned_pool(0)
    assert system.arrival_rate == 20_000
    assert system.shared_failures[0].failure_rate == 1 / YEAR
    assert_mean(simulate(system, precision=0.1), exact)


def test_a_monthly_outage_loses_jobs_until_it_is_seen_on_any_workers():
    nodes = (Node("a", 5000, 1 / MONTH, 1 / 600, accepts_when_down=False), Node("b", 5000))
    system = System(2000, (Stage(nodes, dispatch="round_robin", detection_delay=60),))
    report = simulate(system, precision=0.1)
    assert simulate(system, precision=0.1, mapper=elsewhere) == report
    unseen = -600 * math.expm1(-60 / 600)
    assert report.loss_by_cause.undetected_outage == pytest.approx(unseen / (MONTH + 600) / 2, rel=0.05)


@pytest.mark.parametrize("name", ["least_connections", "a timeout under first_free"])
def test_skipping_agrees_with_playing_every_job(name):
    mean, _, _ = play_every_job(SYSTEMS[name], replications=4)
    report = simulate(SYSTEMS[name], precision=0.03)
    assert report.mean_response_time == pytest.approx(mean.value, rel=0.04)
    assert any("shortened" in each for each in report.run.approximations)


def test_the_end_of_one_stage_s_backlog_does_not_swell_the_next_one_s():
    """A backlog of 20,000 grows for 100 s, and the second stage clears it at 400 a second."""
    report = simulate(SYSTEMS["two stages"], precision=0.03)
    calm = simulate(replace(SYSTEMS["two stages"], shared_failures=()), precision=0.01)
    waiting = 20_000 * (100 + 50) / 2 / (1400 * 30_100)
    assert report.mean_response_time == pytest.approx(calm.mean_response_time + waiting, rel=0.025)


@pytest.mark.parametrize("name", ["a long standing queue", "a standing queue under least_connections"])
def test_a_queue_that_the_rule_holds_steady_is_not_taken_for_a_backlog(name):
    system = SYSTEMS[name]
    mean, _, _ = play_every_job(system, replications=2)
    report = simulate(system, precision=0.03, max_jobs=20_000_000)
    assert report.run.precision_met
    assert not report.warnings
    assert report.mean_response_time == pytest.approx(mean.value, rel=0.03)


def test_a_retry_storm_that_an_outage_starts_is_reported():
    nodes = tuple(Node(name, 100, servers=4) for name in "abc")
    zone = SharedFailure("zone", ((None, "a"),), 1 / MONTH, 1 / 600)
    system = System(900, (Stage(nodes, timeout=1, retries=2),), shared_failures=(zone,))
    report = simulate(system, precision=0.1, max_jobs=12_000_000)
    assert any("backlog did not clear" in warning for warning in report.warnings)
    assert any("can feed an overload" in warning for warning in report.warnings)
    assert report.error_estimate is None

    limited = tuple(replace(node, queue_limit=50) for node in nodes)
    report = simulate(replace(system, stages=(replace(system.stages[0], nodes=limited),)), precision=0.1)
    assert report.run.precision_met
    assert not any("clear" in warning for warning in report.warnings)
