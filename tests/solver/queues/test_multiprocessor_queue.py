import math
from dataclasses import replace

import numpy as np
import pytest

from solver.errors import Unstable, Unsupported
from solver.queues import MultiprocessorQueue, jobs_behind, solve_queue
from tests.solver.queues import queue_chains

THREE = MultiprocessorQueue(3, 2.0, 1.5, 0.25, 1.2)
each_rule = pytest.mark.parametrize(
    ("idle_fail", "removes"),
    [(idle, removes) for idle in (True, False) for removes in ("any", "busy", "none")],
)


def random_queue(seed, **fields):
    random = np.random.default_rng(seed)
    count = int(random.integers(2, 5))
    negatives = tuple(random.uniform(0, 0.5, count + 1)) if seed % 2 else None
    rates = (count * random.uniform(0.1, 0.35), 1.0, random.uniform(0.1, 0.6), random.uniform(1.5, 3))
    return replace(MultiprocessorQueue(count, *rates, negative_rates=negatives), **fields)


def check_distribution(queue, report, most):
    model = queue_chains.Multiprocessor(queue, most)
    distribution = queue_chains.long_run(model)
    expected = np.zeros((model.most + 1, queue.processors + 1))
    for (working, jobs), probability in distribution.items():
        expected[jobs, working] = probability
    assert np.array(report.joint_distribution) == pytest.approx(
        expected[: len(report.joint_distribution)], abs=1e-10
    )
    assert np.sum(report.joint_distribution) == pytest.approx(1, abs=2e-9)
    assert report.mean_jobs == pytest.approx(expected.sum(axis=1) @ np.arange(len(expected)), rel=1e-8)
    assert report.loss_probability == pytest.approx(1 - report.throughput / report.offered_rate, abs=1e-12)
    return model, distribution


@each_rule
@pytest.mark.parametrize(("seed", "limit"), [(0, None), (1, None), (2, 1), (3, 2), (5, 7)])
def test_random_queues_agree_with_a_truncated_chain(idle_fail, removes, seed, limit):
    queue = random_queue(seed, idle_processors_fail=idle_fail, breakdown_removes=removes, queue_limit=limit)
    report = solve_queue(queue, percentiles=[90] if seed else [])
    completions = queue_chains.Completions(*check_distribution(queue, report, most=36))
    assert report.throughput == pytest.approx(completions.throughput, rel=1e-8)
    assert report.mean_response_time == pytest.approx(completions.mean, rel=1e-8)
    if seed:
        assert completions.percent_by(report.percentiles["p90"]) == pytest.approx(90, rel=1e-8)


@pytest.mark.parametrize("arrival", [2.3, 6])
def test_a_long_busy_queue_agrees_with_its_chain(arrival):
    queue = replace(THREE, processors=2, arrival_rate=arrival, queue_limit=70)
    report = solve_queue(queue)
    completions = queue_chains.Completions(*check_distribution(queue, report, most=None))
    assert report.mean_response_time == pytest.approx(completions.mean, rel=1e-9)


@each_rule
@pytest.mark.parametrize("limit", [None, 1, 6])
def test_resampling_agrees_with_a_truncated_chain(idle_fail, removes, limit):
    fields = {"idle_processors_fail": idle_fail, "breakdown_removes": removes, "queue_limit": limit}
    queue = random_queue(7, resample_probability=0.6, **fields)
    report = solve_queue(queue)
    check_distribution(queue, report, most=120)
    assert report.mean_response_time is None
    assert "resampled" in report.warnings[0]


@each_rule
@pytest.mark.parametrize(("failure", "repair"), [(0, 0), (0, 1), (1.5e-9, 1.2)])
def test_rare_failures_approach_erlangs_formula(idle_fail, removes, failure, repair):
    queue = MultiprocessorQueue(3, 3.0, 1.5, failure, repair, None, idle_fail, removes)
    report = solve_queue(queue)
    assert (report.mean_jobs, report.empty_probability) == pytest.approx((26 / 9, 1 / 9), rel=1e-7)
    assert report.mean_response_time == pytest.approx(26 / 27, rel=1e-7)
    # A job in service is lost at the failure rate, and under "any" also when an idle processor fails.
    exposed = {"none": 0, "busy": 2, "any": 3 * 8 / 9 if idle_fail else 2}[removes]
    assert report.loss_probability == pytest.approx(failure * exposed / 3, rel=1e-7, abs=0)


def test_many_reliable_processors_never_make_a_job_wait():
    report = solve_queue(MultiprocessorQueue(128, 10, 2), percentiles=[99])
    assert report.percentiles["p99"] == pytest.approx(math.log(100) / 2, rel=1e-8)
    assert len(report.joint_distribution[0]) == 129


def test_a_huge_limit_is_as_none():
    limited = solve_queue(replace(THREE, queue_limit=1_000_000))
    assert limited.mean_response_time == pytest.approx(solve_queue(THREE).mean_response_time, rel=1e-10)


@each_rule
def test_no_arrivals_leave_the_queue_empty(idle_fail, removes):
    report = solve_queue(
        replace(THREE, arrival_rate=0, idle_processors_fail=idle_fail, breakdown_removes=removes)
    )
    assert (report.mean_jobs, report.mean_response_time, report.empty_probability) == (
        0,
        None,
        pytest.approx(1),
    )
    assert report.availability == pytest.approx(1.2 / 1.45 if idle_fail else 1)


@pytest.mark.parametrize(
    ("fields", "highest"),
    [
        ({"breakdown_removes": "none"}, 3.6),
        ({}, 4.2),
        ({"resample_probability": 0.5}, 3.9),
        ({"breakdown_removes": "none", "negative_rates": (1, 1, 1, 1)}, 4.6),
    ],
)
def test_overload_is_refused_with_the_highest_rate(fields, highest):
    queue = replace(THREE, repair_rate=1, **fields)
    with pytest.raises(Unstable) as refusal:
        solve_queue(replace(queue, arrival_rate=highest))
    assert refusal.value.facts["max_arrival_rate"] == pytest.approx(highest)
    assert solve_queue(replace(queue, arrival_rate=highest * 0.999)).mean_jobs > 900


def test_a_response_time_too_dear_to_find_is_left_out_with_the_reason(monkeypatch):
    with pytest.raises(Unsupported, match="at most 64 processors"):
        solve_queue(replace(THREE, processors=65), percentiles=[99])
    monkeypatch.setattr(jobs_behind, "_MOST_WORK", 20_000)
    report = solve_queue(THREE)
    assert report.mean_response_time is None
    assert "breakdown_removes busy" in report.warnings[0]
    with pytest.raises(Unsupported, match="Leave out percentiles"):
        solve_queue(THREE, percentiles=[99])


def test_an_overload_that_leaves_no_digits_for_the_admitted_jobs_is_refused():
    with pytest.raises(Unsupported, match="floating point"):
        solve_queue(replace(THREE, arrival_rate=1e21, queue_limit=1_000))


def test_leaving_out_phases_that_never_occur_changes_nothing(monkeypatch):
    queue = MultiprocessorQueue(16, 13, 1, 0.01, 1)
    quick = solve_queue(queue).mean_response_time
    monkeypatch.setattr(jobs_behind, "_NEGLIGIBLE_PHASE", -1)
    assert solve_queue(queue).mean_response_time == pytest.approx(quick, rel=1e-12)
