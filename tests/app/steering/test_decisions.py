"""Estimating and deciding, against a simulated pool whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from app.balancers.live import NodeReading
from app.steering import steps
from app.steering.decision import decide
from app.steering.estimation import Estimator
from app.steering.known_nodes import KnownNodes
from app.steering.observation import Observation, Window
from app.steering.planning import pooled
from app.steering.saturation import ApparentJumps
from app.steering.traffic import Traffic
from solver.system import Node, System
from tests.app.steering.simulated_pool import LEAST_CONNECTIONS, ROUND_ROBIN, RULES, SimulatedPool


def pool_of(*times, servers=8, traffic=90):
    shape = {"servers": servers, "service_shape": "lognormal", "service_cv": 1.5}
    return System.pool(traffic, [Node(f"n{k}", 1 / time, **shape) for k, time in enumerate(times)])


UNEVEN = pool_of(0.08, 0.12, 0.2, 0.3)


@pytest.mark.parametrize("described", [True, False])
def test_the_speeds_and_the_traffic_are_found(described):
    estimate = SimulatedPool(UNEVEN, LEAST_CONNECTIONS, 0, described=described).steer(60).estimate
    errors = np.log(estimate.speeds.rates / [node.service_rate for node in UNEVEN.nodes])
    assert (np.abs(errors) < 3 * estimate.speeds.deviations).all()
    assert estimate.speeds.deviations[0] < 0.05
    assert estimate.traffic == pytest.approx(90, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_a_slowdown_is_answered_within_ten_seconds_and_steering_beats_none(rule):
    steered, plain = SimulatedPool(UNEVEN, rule, 1).steer(30), SimulatedPool(UNEVEN, rule, 1)
    share = steered.shares[0]
    steered.rates[0] /= 3
    assert steered.steer(10).shares[0] < share / 2
    while plain.now < steered.now:
        plain.rates[0] = steered.rates[0] * (3 if plain.now < 30 else 1)
        plain.window()
    assert steered.mean() < 0.9 * plain.mean()


def test_noise_does_not_move_the_weights_of_identical_nodes():
    pool = SimulatedPool(pool_of(*[0.1] * 6), LEAST_CONNECTIONS, 2, described=False).steer(200)
    assert pool.changes == 0


def test_a_surge_is_not_taken_for_more_servers():
    pool = SimulatedPool(UNEVEN, LEAST_CONNECTIONS, 1, described=False).steer(60)
    pool.traffic *= 2
    assert pool.steer(56).estimate.servers.max() <= 8


def jumps_under_each_count(jobs_and_speeds, servers=8):
    """For a node that holds so many jobs, at so many a second for each busy server, in successive windows."""
    jumps, counts = ApparentJumps(3), np.array([4, 8, 16])
    jumps.rearrange(np.array([-1]))
    for jobs, speed in np.repeat(jobs_and_speeds, 20, axis=0):
        completions = np.array([2 * speed * min(jobs, servers)])
        found = jumps.update(completions, 2 * np.minimum(jobs, counts)[None], np.ones(1))
    return dict(zip(counts, found[0], strict=True))


def test_only_the_true_count_of_servers_explains_a_node_that_fills_and_empties():
    jumps = jumps_under_each_count([(5, 10), (20, 10), (5, 10)])
    assert jumps[8] == 0
    assert min(jumps[4], jumps[16]) > 1.5


def test_a_real_slowdown_is_a_jump_under_every_count_of_servers():
    assert list(jumps_under_each_count([(3, 30), (3, 10)]).values()) == pytest.approx([1, 1, 1], abs=0.1)


def test_a_trial_changes_one_weight_and_solves_nothing(monkeypatch):
    pool = SimulatedPool(UNEVEN, LEAST_CONNECTIONS, 0).steer(20)
    pool.error_shares[0] = 1
    before = pool.steer(4).weights
    monkeypatch.setattr("app.steering.decision.plan", lambda *arguments: pytest.fail("It solved again."))
    during = pool.steer(2).weights
    assert before[0] == 0 < during[0]
    assert (before[1:] == during[1:]).all()


def test_errors_that_all_nodes_share_single_none_out():
    pool = SimulatedPool(pool_of(*[0.1] * 6, traffic=20), ROUND_ROBIN, 3)
    pool.error_shares[:] = 0.3
    assert pool.steer(300).changes == 0


def test_a_quick_node_that_fails_some_jobs_gets_fewer_not_more():
    pool = SimulatedPool(UNEVEN, ROUND_ROBIN, 4)
    pool.error_shares[0] = 0.15
    assert pool.steer(30).memory.health["n0"].status == "unreliable"
    assert pool.shares[0] < 1 / 4


def test_a_fall_in_traffic_is_followed_but_returning_bursts_are_planned_for():
    pool, traffic = SimulatedPool(UNEVEN, LEAST_CONNECTIONS, 6), Traffic()

    def planned(*rates):
        found = []
        for pool.traffic in rates:
            found.append(traffic.update(pool.window())[0])
        return np.array(found)

    assert planned(*[180] * 10, *[60] * 4)[-1] == pytest.approx(60, rel=0.15)
    cycle = [180] * 3 + [60] * 12
    planned(*cycle * 3)
    assert planned(*cycle * 3).min() > 140


def test_deciding_is_a_pure_function():
    pool = SimulatedPool(UNEVEN, LEAST_CONNECTIONS, 5).steer(2)
    found = dict.fromkeys(pool.names, 1.0)
    arguments = (
        pool.memory,
        Observation(pool.reading(), pool.window()),
        pool.estimate,
        found,
        pool.policy,
        4.0,
    )
    first, second = decide(*arguments), decide(*arguments)
    assert first[1] == second[1]
    assert first[1].action == "set"


def test_a_mean_number_of_jobs_gives_the_speed_of_a_queue():
    """An M/M/1 queue that finishes 8 jobs a second and holds 4 on average has a service rate of 10."""
    system = System.pool(8, [Node("n0", 25)])
    pool, seconds = SimulatedPool(system, ROUND_ROBIN, 0).reading(), np.array([1_000.0])
    window = Window(seconds, np.full((2, 1), 4.0), np.array([8 * seconds]), np.zeros(1), 4 * seconds)
    estimate = Estimator(KnownNodes.of(system)).update(pool, window, {"n0": 1})
    assert estimate.speeds.rates[0] == pytest.approx(10, rel=0.03)


def test_a_files_nodes_are_matched_by_name_or_address_and_read_in_seconds():
    node = Node("a", 120, address="http://10.0.0.7", max_rate=60)
    known = KnownNodes.of(replace(System.pool(1, [node]), time_unit="min"))
    matches = [
        known.match(NodeReading(name, 1, address=at)) for name, at in [("a", None), ("x", "10.0.0.7:80")]
    ]
    assert [(each.service_rate, each.max_rate) for each in matches] == [(2, 1)] * 2
    assert known.match(NodeReading("x", 1, address="10.0.0.7:81")) is None


def test_one_odd_node_among_hundreds_is_told_apart_and_the_rest_are_pooled():
    values = np.random.default_rng(0).normal(0, 0.1, 300)
    values[7] = -1
    means = pooled(values, np.full(300, 0.1))
    assert means[7] == pytest.approx(-1)
    assert len(set(means)) == 2


@pytest.mark.parametrize("seed", range(30))
def test_steps_are_bounded_and_arrive(seed):
    random = np.random.default_rng(seed)
    count = random.integers(2, 12)
    is_failing = np.append(False, random.random(count - 1) < 0.15)
    shares, target = random.dirichlet(np.full(count, 0.3)), random.dirichlet(np.ones(count)) * ~is_failing
    target /= target.sum()
    for _ in range(12):
        after = steps.next_shares(shares, target, is_failing)
        bound = steps.LARGEST_MOVE_FROM_FAILURE if shares[is_failing].any() else steps.LARGEST_MOVE
        assert steps.distance(shares, after) <= bound + 1e-9
        assert after.min() >= 0
        assert after.sum() == pytest.approx(1)
        shares = after
    assert (shares == target).all()
