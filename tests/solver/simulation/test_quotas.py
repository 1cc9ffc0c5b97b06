"""A `rate_window` refuses the jobs that find its token bucket empty."""

from dataclasses import replace

import pytest

from solver.errors import Unstable
from solver.simulation import simulate
from solver.system import Node, Period, System

DAY = 86_400


def limited(name, max_rate, rate_window, **fields):
    return Node(name, 10, **{"servers": 1000} | fields, max_rate=max_rate, rate_window=rate_window)


def test_a_bucket_of_one_token_is_a_counter_with_dead_time():
    report = simulate(System.pool(3, [limited("a", 2, 0.5)]))
    assert report.throughput == pytest.approx(1 / (1 / 2 + 1 / 3), rel=0.005)
    assert report.loss_by_cause.quota == pytest.approx(report.loss_probability)


@pytest.mark.parametrize("rate_window", [60, DAY])
@pytest.mark.parametrize(("arrival_rate", "lost"), [(80, 0), (125, 0.2)])
def test_a_large_bucket_admits_the_quota_and_no_more(arrival_rate, lost, rate_window):
    report = simulate(System.pool(arrival_rate, [limited("a", 100, rate_window)]))
    assert report.loss_by_cause.quota == pytest.approx(lost, abs=0.003)


@pytest.mark.parametrize(
    "dispatch", ["random", "round_robin", "least_connections", "two_choices", "first_free"]
)
def test_a_refused_job_is_retried_elsewhere(dispatch):
    system = System.pool(100, [limited("a", 20, 10), Node("b", 10, servers=1000)])
    report = simulate(system.with_pool_fields(dispatch=dispatch, retries=1))
    assert report.loss_probability == 0
    assert [node.throughput for node in report.nodes] == pytest.approx([20, 80], rel=0.01)


def test_a_quota_below_capacity_keeps_a_node_stable_and_one_above_it_does_not():
    assert simulate(System.pool(30, [limited("a", 8, 1, servers=1)]), precision=0.05).run.precision_met
    with pytest.raises(Unstable):
        simulate(System.pool(30, [limited("a", 12, 1, servers=1)]), mapper=None)


def test_a_quota_above_capacity_can_refuse_enough_of_a_peak():
    """The mean of 16 a second would overload the node, but it admits only about 7."""
    system = System.pool(16, [limited("a", 12, 1, servers=1)])
    report = simulate(replace(system, load_profile=(Period(10, 2), Period(10, 0))), precision=0.05)
    assert report.throughput == pytest.approx((120 + 12) / 20, rel=0.02)


@pytest.mark.parametrize("dispatch", ["random", "least_connections", "first_free"])
def test_retries_of_refused_jobs_can_overload_the_other_nodes(dispatch):
    system = System.pool(100, [limited("a", 20, 10), Node("b", 10, servers=7)])
    with pytest.raises(Unstable, match="'b'"):
        simulate(system.with_pool_fields(dispatch=dispatch, retries=1), max_jobs=5_000_000)


@pytest.mark.parametrize("rate_window", [1, 1800])
def test_a_daily_peak_first_uses_up_the_bucket(rate_window):
    profile = (Period(20 * 3600, 0.5), Period(4 * 3600, 1.5))
    system = replace(System.pool(1000, [limited("a", 1000, rate_window)]), load_profile=profile)
    refused = 500 * 4 * 3600 - 1000 * rate_window
    assert simulate(system).loss_by_cause.quota == pytest.approx(refused / (16_000 * 3600), rel=0.03)


def test_a_rare_outage_first_uses_up_the_bucket():
    """In each outage of 600 s, a gets 400 jobs a second too many, and has 60,000 tokens saved."""
    other = Node("b", 10, 1 / (30 * DAY), 1 / 600, servers=1000, repair_cv=0)
    report = simulate(System.pool(1400, [limited("a", 1000, 60), other]))
    assert report.loss_by_cause.quota == pytest.approx((400 * 600 - 60_000) / (1400 * 30 * DAY), rel=0.04)
