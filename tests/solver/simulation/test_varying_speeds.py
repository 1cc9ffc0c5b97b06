"""Shared processors, batches and slow spells, against answers found in other ways."""

import math
from dataclasses import replace

import numpy as np
import pytest

from solver.errors import Unstable
from solver.simulation import simulate
from solver.system import Degraded, Node, SharedFailure, Stage, System
from tests.reference import each_case
from tests.solver.simulation.every_job import SYSTEMS, play_every_job
from tests.solver.simulation.intervals import assert_mean
from tests.solver.simulation.real_pools import excesses
from tests.solver.simulation.shared_nodes import shared_node_pool

DAY = 86_400


@each_case("shared-nodes")
def test_reference_shared_nodes(case):
    """These runs are short, so their own intervals count too. benchmarks/real_pool_study.py allows none."""
    report = simulate(shared_node_pool(case), precision=0.03, percentiles=(99,), max_jobs=15_000_000)
    assert report.half_width_95 < 0.15 * report.mean_response_time
    for figure, (excess, tolerance, half_width) in excesses(case, report).items():
        assert (
            half_width < (0.5 if case["half_width_95"][figure] > 0.05 * case[figure] else 0.1) * case[figure]
        ), figure
        assert excess <= tolerance + half_width, figure


def birth_death_time(arrival_rate, departure_rates):
    chances = np.append(1.0, np.cumprod(arrival_rate / departure_rates))
    return chances @ np.arange(len(chances)) / chances.sum() / arrival_rate


JOBS = np.arange(1, 3000)
LOGNORMAL = {"service_shape": "lognormal", "service_cv": 1.5}


@pytest.mark.parametrize(
    ("arrival_rate", "fields", "departure_rates"),
    [
        (0.6, {"cores": 1, **LOGNORMAL}, np.ones(len(JOBS))),
        (2, {"cores": 2.5, "service_cv": 0}, np.minimum(JOBS, 2.5)),
        (150, {"cores": 200}, np.minimum(JOBS, 200)),
        (7, {"slowdown": {11: 2}, **LOGNORMAL}, JOBS / (0.9 + JOBS / 10)),
        (
            2,
            {"slowdown": {2: 1, 4: 1.5}, "servers": 6},
            np.append([1, 2, 2.4, 8 / 3, 5 / 1.75], JOBS * 0 + 3),
        ),
    ],
    ids=["one core", "a part of a core", "many cores", "batches", "a queue behind the batch"],
)
def test_a_node_is_a_birth_death_process(arrival_rate, fields, departure_rates):
    """While no job waits, the shape of the service time does not matter."""
    report = simulate(System.pool(arrival_rate, [Node("a", 1, **fields)]), precision=0.02)
    assert_mean(report, birth_death_time(arrival_rate, departure_rates), 0.02)


def test_shared_processors_in_series_have_a_product_form():
    stages = tuple(Stage((Node("a", rate, cores=1, **LOGNORMAL),), name=str(rate)) for rate in (2, 3))
    assert_mean(simulate(System(1, stages), precision=0.02), 1 / (2 - 1) + 1 / (3 - 1), 0.02)


def test_slow_spells_and_outages_against_their_chain():
    """A state is the jobs present, whether the node is up, and whether it is slow."""
    rate, most = 1.0, 150
    node = Node("a", 1, 0.1, 0.8, cores=2.5, degraded=Degraded(0.3, 0.2, 0.5))
    outages, spells = np.array([[0, 0.1], [0.8, 0]]), np.array([[0, 0.2], [0.5, 0]])
    moves = np.kron(np.eye(most), np.kron(outages, np.eye(2)) + np.kron(np.eye(2), spells))
    moves += np.kron(rate * np.eye(most, k=1), np.eye(4))
    moves += np.kron(np.diag(np.minimum(np.arange(1, most), 2.5), k=-1), np.diag([1, 0.3, 0, 0]))
    balance = (moves - np.diag(moves.sum(axis=1))).T
    balance[0] = 1
    chances = np.linalg.solve(balance, np.eye(4 * most)[0])
    report = simulate(System.pool(rate, [node]), precision=0.02)
    assert_mean(report, chances @ np.arange(most).repeat(4) / rate, 0.02)
    assert report.nodes[0].utilisation == pytest.approx(rate / node.capacity)


@pytest.mark.parametrize("fields", [{"servers": 16}, {"cores": 16}, {"cores": 16, "servers": 1000}], ids=str)
def test_rare_slow_spells_at_thousands_of_jobs_a_second(fields):
    """A spell of length D leaves an area g D^2 (1 + g / s) / 2, if jobs pile up at g and drain at s."""
    node = Node("a", 250, degraded=Degraded(0.5, 1 / (2 * DAY), 1 / 300), **fields)
    report = simulate(System.pool(2500, [node]), precision=0.1)
    area = 500 * 300**2 * (1 + 500 / 1500)
    assert_mean(report, 0.004 + area / (2500 * (2 * DAY + 300)), 0.1)
    assert "slow spells" in report.run.approximations[0]
    assert report.run.failures == 0


@pytest.mark.parametrize("name", ["shared processors under least_connections", "batches"])
@pytest.mark.slow
def test_a_backlog_in_service_is_skipped_as_if_every_job_were_played(name):
    mean, p99, _ = play_every_job(SYSTEMS[name], replications=4)
    report = simulate(SYSTEMS[name], precision=0.03, percentiles=(99,))
    assert report.mean_response_time == pytest.approx(mean.value, rel=0.04)
    assert report.percentiles["p99"] == pytest.approx(p99.value, rel=0.04)
    assert any("shortened" in each for each in report.run.approximations)


@pytest.mark.parametrize(
    ("fields", "capacity"),
    [
        ({"cores": 2.5}, 2.5),
        ({"slowdown": {4: 1, 8: 3}}, 2),
        ({"slowdown": {4: 1, 8: 3}, "servers": 4}, 4),
        ({"servers": 4, "degraded": Degraded(0.2, 1, 3)}, 3.2),
        ({"cores": 2, "failure_rate": 1, "repair_rate": 1, "on_failure": "flush_waiting"}, 2),
    ],
    ids=str,
)
@pytest.mark.parametrize("dispatch", ["random", "least_connections", "least_time"])
def test_capacity_is_known_before_any_run(fields, capacity, dispatch):
    system = System.pool(2.02 * capacity, [Node(name, 1, **fields) for name in "ab"], "fixed")
    with pytest.raises(Unstable) as refusal:
        simulate(system.with_pool_fields(dispatch=dispatch), mapper=None)
    assert refusal.value.facts["max_arrival_rate"] == pytest.approx(2 * capacity)


def test_a_failure_that_loses_the_jobs_in_service_empties_a_node_with_unlimited_servers():
    node = Node("a", 1, 1, 100, cores=1, on_failure="lose_current")
    assert simulate(System.pool(20, [node]), precision=0.05).loss_by_cause.failure > 0.9


def test_overload_that_only_a_run_can_show():
    switch = SharedFailure("switch", ((None, "a"),), 1, 1)
    system = replace(System.pool(6, [Node("a", 5, cores=2)]), shared_failures=(switch,))
    with pytest.raises(Unstable, match="node 'a' is overloaded") as refusal:
        simulate(system)
    assert refusal.value.facts["max_arrival_rate"] == pytest.approx(5, rel=0.01)


def test_a_slow_spell_is_not_seen_by_health_checks():
    slow = Node("a", 1, servers=100, degraded=Degraded(0.5, 0.001, 0.001))
    system = System.pool(2, [slow, Node("b", 1, servers=100)]).with_pool_fields(detection_delay=1, timeout=2)
    report = simulate(system, precision=0.02)
    assert report.nodes[0].traffic_share == pytest.approx(0.5, abs=0.005)
    assert report.loss_by_cause.timeout == pytest.approx((3 * math.exp(-2) + math.exp(-1)) / 4, rel=0.03)
