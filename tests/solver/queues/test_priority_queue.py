import math
from dataclasses import replace

import numpy as np
import pytest

from solver.errors import Unstable
from solver.queues import ModulatedQueue, PriorityQueue, solve_queue
from solver.queues.model import Arrivals, Batch, Repair, State, Transition
from tests.solver.queues import queue_chains


def stream(rate, *batches):
    """Batches of equal probability."""
    return Arrivals(rate, tuple(Batch(jobs, 1 / len(batches)) for jobs in batches))


TWO_CLASSES = PriorityQueue(
    (5, 3), stream(0.9, (1, 0), (0, 2), (2, 1)), stream(0.6, (1, 2)), 0.4, Repair(0.8)
)


@pytest.mark.parametrize("seed", range(6))
def test_random_queues_agree_with_a_truncated_chain(seed):
    random = np.random.default_rng(seed)
    up, down = (
        stream(random.uniform(0.1, 0.4), (1, 1), *map(tuple, random.integers(3, size=(2, 2)).tolist()))
        for _ in range(2)
    )
    repair = Repair(random.uniform(0.2, 0.8), "erlang", 1 + seed % 2)
    queue = PriorityQueue(
        tuple(random.uniform(4, 7, 2)), up, down, random.uniform(0.2, 2) * (seed % 3), repair
    )
    report = solve_queue(queue, percentiles=[95])
    models = [queue_chains.Priority(queue, most=32, tagged=tagged) for tagged in (0, 1)]
    distribution = queue_chains.long_run(models[0])
    classes = [queue_chains.Completions(model, distribution) for model in models]
    for index, (found, expected) in enumerate(zip(report.classes, classes, strict=True)):
        assert found.mean_jobs == pytest.approx(
            sum(p * state[1 + index] for state, p in distribution.items()), 1e-8
        )
        assert found.throughput == pytest.approx(expected.throughput, rel=1e-8)
        assert found.mean_response_time == pytest.approx(expected.mean, rel=1e-8)
        assert expected.percent_by(found.percentiles["p95"]) == pytest.approx(95, rel=1e-8)
    overall = sum(each.throughput * each.percent_by(report.percentiles["p95"]) for each in classes)
    assert overall / report.throughput == pytest.approx(95, rel=1e-8)
    assert report.empty_probability == pytest.approx(
        sum(p for state, p in distribution.items() if not any(state[1:]))
    )


@pytest.mark.parametrize("arrival", [1e-6, 2, 3, 5])
@pytest.mark.parametrize(("failure", "repair"), [(0.2, 0.9), (3e-9, 0.9), (3e-9, 1e-6), (3e-9, 300)])
def test_single_jobs_agree_with_the_modulated_queue_however_rare_the_failures(arrival, failure, repair):
    found = solve_queue(
        PriorityQueue((3,), stream(arrival, (1,)), stream(0.7, (1,)), failure, Repair(1 / repair))
    )
    transitions = (Transition("up", "down", failure, "flush"), Transition("down", "up", repair))
    expected = solve_queue(ModulatedQueue((State("up", arrival, 3), State("down", 0.7, 0)), transitions))
    # The modulated queue's documented rounding, which shows only in overload.
    rounding = 1e-10 + 1e-15 * found.mean_jobs
    for figure in ("mean_jobs", "throughput", "mean_response_time", "empty_probability", "loss_probability"):
        assert getattr(found, figure) == pytest.approx(getattr(expected, figure), rel=rounding, abs=0), figure


@pytest.mark.parametrize("failure", [1e-9, 1e-30])
def test_rare_failures_approach_none(failure):
    never = solve_queue(replace(TWO_CLASSES, failure_rate=0), percentiles=[99])
    rarely = solve_queue(replace(TWO_CLASSES, failure_rate=failure), percentiles=[99])
    for found, limit in zip(rarely.classes, never.classes, strict=True):
        assert found.mean_jobs == pytest.approx(limit.mean_jobs, rel=1e-7)
        assert found.percentiles == pytest.approx(limit.percentiles, rel=1e-7)
        assert found.loss_probability == pytest.approx(failure * limit.mean_response_time, rel=1e-7, abs=0)


def test_remote_execution_has_the_closed_form_of_section_4_1():
    local, remote, transfer, execution = 0.8, 1.1, 7.0, 3.0
    total = local + remote
    batches = (Batch((0, 1), local / total), Batch((1, 1), remote / total))
    high, low = solve_queue(PriorityQueue((transfer, execution), Arrivals(total, batches))).classes
    work = total / execution**2 + remote / transfer**2 + remote / (transfer * execution)
    work /= 1 - remote / transfer - total / execution
    assert high.mean_jobs == pytest.approx(remote / (transfer - remote), rel=1e-13)
    assert low.mean_jobs == pytest.approx(execution * (work - high.mean_jobs / transfer), rel=1e-13)


def test_a_constant_repair_is_the_limit_of_many_steps():
    def times(repair):
        report = solve_queue(replace(TWO_CLASSES, repair=repair), percentiles=[90])
        return report.mean_response_time, report.percentiles["p90"]

    # Richardson's extrapolation removes the terms in 1 / shape and its square.
    stepped = [times(Repair(3, "erlang", shape)) for shape in (2_500, 5_000, 10_000)]
    assert times(Repair(3, "deterministic")) == pytest.approx(np.array([1, -6, 8]) / 3 @ stepped, rel=1e-7)


def test_jobs_that_wait_out_a_long_constant_repair_have_uniform_times():
    queue = PriorityQueue((1e6,), Arrivals(), stream(1, (1,)), 1e-5, Repair(600, "deterministic"))
    assert solve_queue(queue, percentiles=[10, 99]).percentiles == pytest.approx(
        {"p10": 60, "p99": 594}, rel=1e-5
    )


def test_instant_repairs_only_flush():
    found = solve_queue(PriorityQueue((3,), stream(4, (1,)), stream(9, (5,)), 0.5, Repair(0)))
    expected = solve_queue(ModulatedQueue((State("a", 4, 3),), (Transition("a", "a", 0.5, "flush"),)))
    assert (found.mean_jobs, found.mean_response_time) == pytest.approx(
        (expected.mean_jobs, expected.mean_response_time)
    )
    assert "only failures" in found.warnings[0]


@pytest.mark.parametrize("failure", [0, 1e-9])
@pytest.mark.parametrize("busy", [0, 1])
def test_a_class_with_no_arrivals_has_no_response_time(failure, busy):
    queue = PriorityQueue((3, 3), stream(2, (1 - busy, busy), (0, 0)), Arrivals(), failure, Repair(1))
    report = solve_queue(queue, percentiles=[50])
    idle = report.classes[1 - busy]
    assert (idle.mean_jobs, idle.throughput, idle.mean_response_time, idle.percentiles) == (0, 0, None, None)
    assert report.percentiles["p50"] == pytest.approx(math.log(2) / 2)


def test_a_very_rare_class_keeps_its_digits():
    batches = (Batch((1, 0), 1), Batch((0, 1), 1e-40))
    rare = solve_queue(PriorityQueue((2, 2), Arrivals(1, batches), Arrivals(), 1e-20, Repair(1))).classes[1]
    assert (rare.mean_jobs, rare.mean_response_time) == pytest.approx((2e-40, 2), rel=1e-12, abs=0)


def test_no_arrivals_leave_the_queue_empty():
    report = solve_queue(PriorityQueue((3,), Arrivals(), Arrivals(), 0.5, Repair(2)))
    assert (report.mean_jobs, report.empty_probability, report.mean_response_time) == (0, 1, None)


@pytest.mark.parametrize("rate", [1, 7])
def test_overload_without_failures_is_refused(rate):
    with pytest.raises(Unstable) as refusal:
        solve_queue(PriorityQueue((4, 4), stream(rate, (1, 3))))
    assert refusal.value.facts["max_arrival_rate"] == pytest.approx(1)
