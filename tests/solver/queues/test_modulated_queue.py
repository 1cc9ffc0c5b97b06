import math
from dataclasses import replace

import mpmath
import numpy as np
import pytest

from solver.errors import Invalid, TooLarge, Unstable, Unsupported
from solver.queues import ModulatedQueue, solve_queue
from solver.queues.model import MAX_STATES, State, Transition
from tests.solver.queues import queue_chains

EFFECTS = ["keep", "lose_current", "flush", "flush_waiting"]


def breakdowns(arrival, service, failure, repair, effect="keep", arrival_down=0.0):
    down = State("down", arrival_down, service if effect == "flush_waiting" else 0.0)
    transitions = (Transition("up", "down", failure, effect), Transition("down", "up", repair))
    return ModulatedQueue((State("up", arrival, service), down), transitions)


# Each closed form takes the thesis's letters (arrivals l1 up and l0 down, service mu, failures xi,
# repairs eta) and gives the mean number of jobs and the mean response time.


def keep(l1, mu, xi, eta, l0):
    """Sections 2.4 and 2.5: equations 2.30 and 2.31."""
    admitted = eta * l1 + xi * l0
    jobs = (admitted * (eta + xi) + l0 * xi * (mu - l1 + l0)) / ((eta + xi) * (eta * (mu - l1) - l0 * xi))
    return jobs, jobs * (eta + xi) / admitted


def lose_current(l1, mu, xi, eta, l0):
    """Sections 2.6 and 2.7."""
    admitted, leaving = eta * l1 + xi * l0, mu + xi
    above = leaving * (xi * l0 * leaving + eta * admitted) + xi * (mu * l0 - eta * l1) * (l0 - l1)
    below = (eta * (leaving - l1) - xi * l0) * leaving
    return above / (below * (eta + xi)), above / (below * admitted)


def small_root(l1, mu, xi):
    return (xi + mu + l1 - mpmath.sqrt((xi + mu + l1) ** 2 - 4 * l1 * mu)) / (2 * l1)


def flush(l1, mu, xi, eta, _):
    """Section 2.8."""
    up, z0, z = eta / (eta + xi), small_root(l1, mu, xi), mu / (mu + xi)
    idle = xi * up * z0 / (mu * (1 - z0))
    jobs = (mu * idle - (mu - l1) * up) / xi
    g1 = (xi * up * z - mu * (1 - z) * idle) / (xi * z + l1 * z * (1 - z) - mu * (1 - z))
    return jobs, mu / xi * (up - g1) / (l1 * up - xi * jobs)


def flush_waiting(l1, mu, xi, eta, _):
    """Section 2.9."""
    up, z0, z = eta / (eta + xi), small_root(l1, mu, xi), mu / (mu + xi)
    idle = xi * up * z0 * (mu + eta * z0) / ((1 - z0) * ((eta + mu) * mu - eta * xi * z0))
    p01 = xi / (eta + mu) * (up - idle)
    p00 = 1 - up - p01
    jobs_up = (mu * idle + eta * p00 + 2 * eta * p01 - (mu + xi - l1) * up) / xi
    g1 = (eta * z * (p00 + z * p01) - mu * (1 - z) * idle) / (xi * z + l1 * z * (1 - z) - mu * (1 - z))
    return jobs_up + p01, (p01 + (up - g1) / (1 - z)) / (l1 * up - xi * (jobs_up - up + idle))


def check_closed_form(formula, *rates, tolerance=1e-9):
    report = solve_queue(breakdowns(*rates[:4], formula.__name__, rates[4]))
    with mpmath.workdps(100):
        expected = [float(value) for value in formula(*map(mpmath.mpf, rates))]
    assert [report.mean_jobs, report.mean_response_time] == pytest.approx(expected, rel=tolerance, abs=0)


@pytest.mark.parametrize(
    ("formula", "arrival_down"),
    [(keep, 0), (keep, 1.5), (lose_current, 0), (lose_current, 1.5), (flush, 0), (flush_waiting, 0)],
)
@pytest.mark.parametrize(
    ("failure", "repair"), [(0.2, 0.9), (40, 300), (3e-9, 0.9), (3e-9, 1e-6), (3e-15, 1)]
)
@pytest.mark.parametrize("arrival", [1e-7, 2, 2.99])
def test_the_closed_forms_of_chapter_2(formula, arrival_down, failure, repair, arrival):
    if arrival + arrival_down * failure / repair >= 3:
        arrival = 2.5
    check_closed_form(formula, arrival, 3, failure, repair, arrival_down)


@pytest.mark.parametrize("formula", [flush, flush_waiting])
@pytest.mark.parametrize("arrival", [3, 3.000001, 5])
def test_rare_flushes_alone_hold_an_overloaded_queue(formula, arrival):
    check_closed_form(formula, arrival, 3, 3e-9, 0.9, 0)


def test_a_backlog_beyond_floating_point_is_flagged_and_then_refused():
    report = solve_queue(breakdowns(5, 3, 3e-11, 10, "flush"))
    assert "rounding" in report.warnings[0]
    check_closed_form(flush, 5, 3, 3e-11, 10, 0, tolerance=report.error_estimate)
    with pytest.raises(Unsupported, match="floating point"):
        solve_queue(breakdowns(5, 3, 3e-13, 10, "flush"))


def test_two_kinds_of_failure_that_keep_the_queue():
    """Section 2.10 as corrected. Mode 2 is up, 1 is paused and 0 is off; b21 is the rate from 2 to 1."""
    l2, l1, mu, b21, b20, b12, b10, b02, b01 = 1.7, 0.9, 4.5, 0.5, 0.05, 1.1, 0.3, 0.6, 0.7
    rates = {"21": b21, "20": b20, "12": b12, "10": b10, "02": b02, "01": b01}
    states = (State("2", l2, mu), State("1", l1, 0), State("0", 0, 0))
    report = solve_queue(ModulatedQueue(states, tuple(Transition(*key, rates[key]) for key in rates)))
    s = b02 + b01
    k, m = b12 * s + b02 * b10, b21 * s + b20 * b01
    p2, p1 = np.array([k, m]) / (k * (1 + b20 / s) + m * (1 + b10 / s))
    m2 = (k * (l2 * p2 + l1 * p1) + l1**2 * s * p1) / ((mu - l2) * k - l1 * m)
    m1 = (m * m2 + l1 * s * p1) / k
    assert report.mean_jobs == pytest.approx(m2 * (1 + b20 / s) + m1 * (1 + b10 / s), rel=1e-12)
    assert [state.mean_jobs for state in report.states[:2]] == pytest.approx([m2 / p2, m1 / p1], rel=1e-12)


@pytest.mark.parametrize("seed", range(24))
def test_random_chains_agree_with_a_truncated_chain(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 6))
    states = [State("0", 0.8, 6.0)]
    states += [State(str(n), random.choice([0, 0.4, 1.5]), random.choice([0, 1, 4])) for n in range(1, count)]
    pairs = [(n, (n + 1) % count) for n in range(count)] + random.integers(count, size=(3, 2)).tolist()
    effects = EFFECTS[: 1 + seed % 4]
    transitions = [
        Transition(str(a), str(b), random.uniform(0.3, 2) * (1 if a else 0.2), random.choice(effects))
        for a, b in pairs
    ]
    queue = ModulatedQueue(tuple(states), tuple(transitions))
    report, model = solve_queue(queue, percentiles=[90]), queue_chains.Modulated(queue, most=200)
    distribution = queue_chains.long_run(model)
    completions = queue_chains.Completions(model, distribution)
    lengths = np.bincount([jobs for _, jobs in distribution], list(distribution.values()))
    assert report.queue_length_distribution == pytest.approx(lengths[: len(report.queue_length_distribution)])
    assert sum(report.queue_length_distribution) == pytest.approx(1, abs=2e-9)
    assert report.mean_jobs == pytest.approx(lengths @ np.arange(len(lengths)), rel=1e-8)
    assert report.throughput == pytest.approx(completions.throughput, rel=1e-8)
    assert report.loss_probability == pytest.approx(
        1 - completions.throughput / completions.joining.sum(), abs=1e-9
    )
    assert report.mean_response_time == pytest.approx(completions.mean, rel=1e-8)
    assert completions.percent_by(report.percentiles["p90"]) == pytest.approx(90, rel=1e-8)


@pytest.mark.parametrize("repair", [0, 0.9])
def test_a_server_that_never_fails_is_the_plain_queue(repair):
    report = solve_queue(breakdowns(2, 3, 0, repair, "flush"), percentiles=[99])
    assert (report.mean_jobs, report.loss_probability) == (pytest.approx(2), 0)
    assert report.percentiles["p99"] == pytest.approx(math.log(100), rel=1e-8)
    assert "'down'" in report.warnings[0]


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("exits", [(), (Transition("ghost", "up", 2, "flush"),)])
def test_a_state_that_nothing_enters_changes_nothing(first, exits):
    plain, ghost = breakdowns(2, 3, 0.2, 0.9), (State("ghost", 1e6, 0),)
    states = ghost + plain.states if first else plain.states + ghost
    report = solve_queue(ModulatedQueue(states, exits + plain.transitions))
    assert report.mean_response_time == solve_queue(plain).mean_response_time
    assert [state.probability for state in report.states if state.name == "ghost"] == [0]


def test_a_flush_that_is_left_behind_does_not_make_the_queue_stable():
    states = (State("new", 1, 9), State("old", 4, 3))
    with pytest.raises(Unstable):
        solve_queue(ModulatedQueue(states, (Transition("new", "old", 1, "flush"),)))


def test_separate_parts_need_a_start():
    plain = breakdowns(2, 3, 0.2, 0.9)
    loop = (Transition("a", "b", 1), Transition("b", "a", 1))
    states = (*plain.states, State("a", 1, 2), State("b", 1, 2), State("fork", 1, 1))
    queue = ModulatedQueue(
        states, (*plain.transitions, *loop, Transition("fork", "a", 1), Transition("fork", "up", 1))
    )
    with pytest.raises(Invalid, match=r"'up' and 'a'.*initial_state"):
        solve_queue(queue)
    with pytest.raises(Invalid, match="start in one of them"):
        solve_queue(replace(queue, initial_state="fork"))
    assert solve_queue(replace(queue, initial_state="b")).mean_jobs == pytest.approx(1)
    assert solve_queue(replace(queue, initial_state="down")).mean_jobs == pytest.approx(2)


def test_no_arrivals_leave_the_queue_empty():
    report = solve_queue(breakdowns(0, 3, 0.2, 0.9), percentiles=[50])
    assert (report.mean_jobs, report.throughput, report.mean_response_time) == (0, 0, None)
    assert report.empty_probability == pytest.approx(1)


@pytest.mark.parametrize(("effect", "jobs"), [("flush", 4), ("flush_waiting", 5)])
def test_without_service_every_job_is_lost(effect, jobs):
    report = solve_queue(ModulatedQueue((State("a", 2, 0),), (Transition("a", "a", 0.5, effect),)))
    assert (report.mean_jobs, report.loss_probability) == pytest.approx((jobs, 1))
    assert report.mean_response_time is None


def test_a_server_that_is_never_repaired_has_no_steady_state():
    with pytest.raises(Invalid, match="neither arrive nor leave"):
        solve_queue(breakdowns(2, 3, 0.2, 0))
    with pytest.raises(Unstable, match="no job"):
        solve_queue(breakdowns(2, 3, 0.2, 0, arrival_down=1))


@pytest.mark.parametrize(("effect", "highest"), [("keep", 2.4), ("lose_current", 2.6)])
def test_overload_is_refused_with_the_highest_rate(effect, highest):
    with pytest.raises(Unstable) as refusal:
        solve_queue(breakdowns(highest, 3, 0.25, 1, effect, arrival_down=highest))
    assert refusal.value.facts["max_arrival_rate"] == pytest.approx(highest)


def test_a_distribution_too_long_to_list_says_so():
    report = solve_queue(breakdowns(2.9999, 3, 0.2, 0.9))
    assert "past its last entry" in report.warnings[0]


def test_limits():
    states = tuple(State(str(n), 1, 2) for n in range(MAX_STATES + 1))
    with pytest.raises(TooLarge):
        ModulatedQueue(states)
    ring = tuple(Transition(str(n), str((n + 1) % 70), 1) for n in range(70))
    assert solve_queue(ModulatedQueue(states[:70], ring)).mean_jobs == pytest.approx(1)
    with pytest.raises(Unsupported, match="at most 64 states"):
        solve_queue(ModulatedQueue(states[:70], ring), percentiles=[99])
    with pytest.raises(Unsupported, match="milder"):
        solve_queue(breakdowns(2, 3, 0.2, 0.9), percentiles=[99.9999999])
