from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy.special import gammaincc

from solver.errors import Unsupported
from solver.node.environment import Blend, Environment
from solver.node.general import estimated_seconds, solve_general
from solver.node.spectral import SpectralQueue
from solver.system import Node
from tests.solver.brute_force import BruteForce, Surroundings
from tests.solver.many_digits import precise_flows

EFFECTS = ("keep", "lose_current", "flush", "flush_waiting")
# Times are in units of a job at 3,000 jobs a second.
MONTHLY, HOURLY = 1 / (30 * 86_400 * 3_000), 1 / (3_600 * 3_000)


def neighbour(failure_rate, repair_rate, up, down=(0, 0)):
    """One other node, with the arrival rates while it is up and while it is down."""
    generator = np.array([[-failure_rate, failure_rate], [repair_rate, -repair_rate]])
    return Surroundings(generator, np.array(up, dtype=float), np.array(down, dtype=float))


def steady(rate, size=1):
    return Environment(-np.arange(size, dtype=float), rate * np.eye(size), rate * np.eye(size))


STIFF = {
    "failures at 1e-9": (1e-9, 1e-3, neighbour(1e-9, 1e-3, (0.4, 0.8), (0, 0.8))),
    "monthly overload": (MONTHLY, 6 * HOURLY, neighbour(MONTHLY, HOURLY, (0.7, 1.4), (0, 1.4))),
    "fed while down": (MONTHLY, HOURLY, neighbour(MONTHLY, HOURLY, (0.7, 0.9), (0.7, 0.9))),
    "repairs at 1e-9": (1e-9, 1e-9, neighbour(1e-9, 2e-9, (0.2, 1.2), (0, 0.1))),
    "load 0.9999": (1e-9, 1e-3, neighbour(1e-3, 1e-3, (0.9998, 1.0))),
    "load 0.9999 in slow swings": (1e-2, 1e-1, neighbour(1e-9, 1e-9, (0.8, 1.018), (0, 1e-4))),
    "load 1e-12": (1e-3, 1e-2, neighbour(1e-3, 1e-3, (1e-12, 2e-12), (0, 1e-12))),
    "tiny losses": (1e-12, 1e-2, neighbour(1e-9, 1e-3, (0.01, 0.2), (0, 0.1))),
}


@pytest.mark.parametrize("name", STIFF)
@pytest.mark.parametrize(
    ("effect", "servers", "limit"),
    [*((effect, 1, None) for effect in EFFECTS), ("lose_current", 2, None), ("keep", 2, 6), ("flush", 2, 6)],
)
def test_stiff_queues_keep_their_digits_and_know_how_many(name, effect, servers, limit):
    failure_rate, repair_rate, surroundings = STIFF[name]
    node = Node(
        "a", 1 / servers, failure_rate, repair_rate, servers=servers, queue_limit=limit, on_failure=effect
    )
    queue, truth = solve_general(node, surroundings.environment()), precise_flows(node, surroundings)
    if limit is None:
        truth = replace(truth, completing_jobs=queue.flows.completing_jobs)
    assert astuple(queue.flows) == pytest.approx(astuple(truth), rel=1e-8, abs=0)
    assert abs(queue.flows.mean_jobs / truth.mean_jobs - 1) <= queue.rounding < 1e-5


@pytest.mark.parametrize("name", ["failures at 1e-9", "monthly overload", "fed while down", "load 0.9999"])
def test_stiff_tails_and_gradients_agree_with_spectral_expansion(name):
    failure_rate, repair_rate, surroundings = STIFF[name]
    node, environment = Node("a", 1, failure_rate, repair_rate), surroundings.environment()
    environment = replace(environment, generator=np.diag(environment.generator))
    queue, other = solve_general(node, environment), SpectralQueue(node, environment)
    for deadline in 10.0 ** np.arange(-3, 11):
        assert queue.late_rate(deadline) == pytest.approx(other.late_rate(deadline), abs=2e-9)
    for blend in (Blend(completing_jobs=1), Blend(late=1, deadline=queue.flows.mean_jobs)):
        found, expected = (each.gradient(blend).up for each in (queue, other))
        assert found + found.T == pytest.approx(expected + expected.T, abs=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize(("load", "limit"), [(1.5, 1_000), (1, 1_000), (1, 10**6), (1.01, 10**6), (1e6, 70)])
def test_a_full_queue_makes_an_erlang_wait(load, limit):
    queue = solve_general(Node("a", 1, queue_limit=limit), steady(load))
    jobs = np.arange(limit + 1)
    lengths = load ** (jobs - float(limit))
    lengths /= lengths.sum()
    assert queue.flows.mean_jobs == pytest.approx(lengths @ jobs, rel=1e-10)
    assert queue.flows.lost_to_limit == pytest.approx(load * lengths[-1], rel=1e-10)
    assert np.abs(queue.queue_lengths(limit + 2) - np.append(lengths, 0)).max() < 1e-12
    for deadline in (limit / 2, limit - limit**0.5, limit + 3 * limit**0.5):
        expected = load * lengths[:-1] @ gammaincc(jobs[1:], deadline)
        assert queue.late_rate(deadline) == pytest.approx(expected, abs=1e-8)


def test_a_loss_of_1e_200_keeps_its_digits():
    queue = solve_general(Node("a", 1, queue_limit=200), steady(0.1, size=3))
    assert queue.flows.lost_to_limit == pytest.approx(0.1 * 0.9 * 1e-200, rel=1e-10, abs=0)


def test_erlangs_loss_formula_with_thousands_of_servers():
    blocking = 1.0
    for servers in range(1, 2_001):
        blocking = 1_900 * blocking / (servers + 1_900 * blocking)
    queue = solve_general(Node("a", 1, servers=3_000, queue_limit=2_000), steady(1_900))
    assert queue.flows.lost_to_limit == pytest.approx(1_900 * blocking, rel=1e-10)
    assert queue.late_rate(2) == pytest.approx(1_900 * (1 - blocking) * np.exp(-2), rel=1e-9)


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("limit", [None, 9])
def test_no_arrivals(effect, limit):
    node = Node("a", 2, 0.3, 1, servers=3, queue_limit=limit, on_failure=effect, repair_cv=2)
    queue, trickle = solve_general(node, steady(0, size=2)), solve_general(node, steady(1e-9, size=2))
    assert astuple(queue.flows) == (0, 0, 0, 0, 0)
    assert (queue.late_rate(1), queue.rounding) == (0, 0)
    assert queue.queue_lengths(3) == pytest.approx([1, 0, 0])
    gradient = queue.gradient(Blend(completing_jobs=1, late=1, deadline=0.5))
    expected = (trickle.flows.completing_jobs + trickle.late_rate(0.5)) / 1e-9
    assert np.trace(gradient.up) + np.trace(gradient.down) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("servers", "service_rate", "load"), [(10, 0.1, 0.8), (25, 1, 0.85), (4, 0.01, 0.9)])
def test_a_queue_that_only_its_failures_keep_stable(servers, service_rate, load):
    node = Node("a", service_rate, 1, 3, servers=servers, on_failure="lose_current")
    rate = load * node.saturation_rate
    surroundings = neighbour(0.5, 0.5, (0.9 * rate, 1.1 * rate), (0.9 * rate, 1.1 * rate))
    queue, truth = solve_general(node, surroundings.environment()), BruteForce(node, surroundings, 1_500)
    assert astuple(queue.flows)[:3] == pytest.approx(astuple(truth.flows)[:3], rel=1e-8)


@pytest.mark.parametrize("load", [0.999, 0.9999])
def test_frequent_drops_near_saturation(load):
    node = Node("a", 0.1, 1, 3, servers=3, on_failure="lose_current")
    rate = load * node.saturation_rate
    surroundings = neighbour(1e-6, 1e-6, (0.7 * rate, 1.3 * rate), (0.7 * rate, 1.3 * rate))
    queue = solve_general(node, surroundings.environment())
    error = abs(queue.flows.mean_jobs / precise_flows(node, surroundings).mean_jobs - 1)
    assert error < min(1e-6, queue.rounding)
    environment, step = surroundings.environment(), (1 - load) / 1_000
    above, below = (solve_general(node, environment.scaled(1 + each)).flows for each in (step, -step))
    gradient = queue.gradient(Blend(completing_jobs=1))
    slope = np.vdot(gradient.up, environment.arrivals_up) + np.vdot(gradient.down, environment.arrivals_down)
    assert slope == pytest.approx((above.completing_jobs - below.completing_jobs) / (2 * step), rel=1e-3)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
@pytest.mark.parametrize("effect", EFFECTS)
def test_the_unit_of_time_does_not_matter(effect, scale):
    def solve(scale):
        node = Node("a", scale, 0.1 * scale, scale, servers=2, on_failure=effect, repair_cv=0.5)
        return solve_general(node, neighbour(scale, scale, (scale, 1.5 * scale), (0, scale)).environment())

    plain, scaled = solve(1), solve(scale)
    assert scaled.flows.completing_jobs == pytest.approx(plain.flows.completing_jobs, rel=1e-11)
    assert scaled.late_rate(2 / scale) / scale == pytest.approx(plain.late_rate(2), rel=1e-8)


def test_a_limit_out_of_reach_costs_nothing_and_one_within_reach_counts():
    node = Node("a", 1, 0.01, 0.1, servers=4, on_failure="lose_current")
    assert (
        solve_general(replace(node, queue_limit=10**6), steady(2)).flows
        == solve_general(node, steady(2)).flows
    )
    limited, surroundings = replace(node, queue_limit=600), neighbour(1, 1, (3.4, 3.4), (3.4, 3.4))
    lost = solve_general(limited, surroundings.environment()).flows.lost_to_limit
    assert lost == pytest.approx(BruteForce(limited, surroundings).flows.lost_to_limit, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("changes", "size", "way_out"),
    [
        ({"repair_cv": 0.2}, 400, "raise repair_cv"),
        ({"servers": 10_000}, 400, "reduced"),
        (
            {"servers": 2, "on_failure": "lose_current", "queue_limit": 10**6},
            1,
            "lower or remove queue_limit",
        ),
    ],
)
def test_what_is_too_large_is_refused_with_the_way_out(changes, size, way_out):
    node = Node("big", 1, 0.1, 1, **changes)
    with pytest.raises(Unsupported, match=f"'big'.*{way_out}"):
        solve_general(node, steady(5, size))
    assert estimated_seconds(node, size, size) > 10


@pytest.mark.parametrize("effect", ["keep", "lose_current"])
def test_an_overloaded_queue_gets_no_answer(effect):
    with pytest.raises(Unsupported):
        solve_general(Node("a", 1, 0.1, 1, servers=2, on_failure=effect), steady(2.1))
