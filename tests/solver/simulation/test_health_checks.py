"""How soon the checks that exports write see an outage, against counts of the jobs that each outage loses."""

from dataclasses import replace

import pytest

from solver import evaluate
from solver.system import Ejection, HealthChecks, Node, SharedFailure, System

RATE = 100
ACTIVE = HealthChecks(interval=1, timeout=1, failures=2)
PASSIVE = Ejection(failures=5, pause=1, tick=1)


def lost_per_outage(up, down, *, hangs=False, **fields):
    """Half of the jobs are for the node that fails."""
    outages = {"failure_rate": 1 / up, "repair_rate": 1 / down, "repair_cv": 0, "accepts_when_down": hangs}
    system = System.pool(RATE, [Node("fails", 1_000, **outages), Node("steady", 1_000)])
    system = replace(system, stages=(replace(system.stages[0], **fields),))
    return evaluate(system, method="simulation", precision=0.1).loss_probability * RATE * (up + down)


@pytest.mark.parametrize(("up", "down"), [(20, 10), (3e6, 600)])
def test_a_node_that_refuses_is_seen_without_waiting_for_checks_to_time_out(up, down):
    lost = lost_per_outage(up, down, detection_delay=4, health_checks=ACTIVE)
    assert lost == pytest.approx(RATE / 2 * (0.5 + 1), rel=0.1)


def test_a_node_that_hangs_is_seen_once_the_checks_have_timed_out():
    lost = lost_per_outage(20, 10, hangs=True, detection_delay=4, health_checks=ACTIVE, timeout=0.5)
    assert lost == pytest.approx(RATE / 2 * (0.5 + 1 + 1 + 1), rel=0.1)


def test_nodes_that_fail_together_are_not_seen_together():
    """A job is lost if both its tries are refused, a chance of 1/3 until the first of the two is seen. The
    earlier of two moments in an interval is a third of the way through it."""
    nodes = [Node(name, 1_000, accepts_when_down=False) for name in "abc"]
    rack = SharedFailure("rack", ((None, "a"), (None, "b")), failure_rate=0.2, repair_rate=0.5, repair_cv=0)
    (stage,) = System.pool(RATE, nodes).stages
    stage = replace(stage, detection_delay=1, retries=1, health_checks=replace(ACTIVE, failures=1))
    report = evaluate(System(RATE, (stage,), shared_failures=(rack,)), method="simulation", precision=0.1)
    assert report.loss_probability * (5 + 2) == pytest.approx(1 / 3 * 1 / 3, rel=0.1)


def test_an_ejected_node_is_tried_again_after_each_pause():
    """Five failures take 0.1 s. The next try comes 1 to 2 s later, and then one every 2 s: five in 10.5 s."""
    assert lost_per_outage(20, 10.5, detection_delay=0.1, ejection=PASSIVE) == pytest.approx(5 + 5, rel=0.1)


def test_a_node_that_hangs_is_ejected_once_enough_tries_have_timed_out():
    """It takes jobs until the fifth has timed out."""
    lost = lost_per_outage(3e6, 600, hangs=True, detection_delay=1, timeout=0.5, ejection=PASSIVE)
    assert lost == pytest.approx(5 + RATE / 2 * 0.5, rel=0.1)


def test_a_rare_outage_costs_the_failures_that_eject_the_node():
    assert lost_per_outage(3e6, 600, detection_delay=1, ejection=PASSIVE) == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize("balancer", ["nginx", "haproxy"])
def test_under_least_connections_a_dead_node_takes_turns_with_an_idle_one(balancer):
    """The other node is busy for a twentieth of the time, and then the dead one gets every job."""
    lost = lost_per_outage(20, 10, detection_delay=2, dispatch="least_connections", balancer=balancer)
    assert lost == pytest.approx(RATE * 2 * (0.05 + 0.95 / 2), rel=0.1)
