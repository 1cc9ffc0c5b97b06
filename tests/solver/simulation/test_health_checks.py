"""How soon the checks that exports write see an outage, against counts of the jobs that each outage loses."""

from dataclasses import replace

import pytest

from solver import evaluate
from solver.system import Ejection, Node, System

RATE = 100
PASSIVE = Ejection(failures=5, pause=1, tick=1)


def lost_per_outage(up, down, *, hangs=False, **fields):
    """Half of the jobs are for the node that fails."""
    outages = {"failure_rate": 1 / up, "repair_rate": 1 / down, "repair_cv": 0, "accepts_when_down": hangs}
    system = System.pool(RATE, [Node("fails", 1_000, **outages), Node("steady", 1_000)])
    system = replace(system, stages=(replace(system.stages[0], **fields),))
    return evaluate(system, method="simulation", precision=0.1).loss_probability * RATE * (up + down)


@pytest.mark.parametrize(("up", "down"), [(20, 10), (3e6, 600)])
def test_a_node_that_refuses_is_seen_after_its_own_delay(up, down):
    lost = lost_per_outage(up, down, detection_delay=4, refusal_delay=1)
    assert lost == pytest.approx(RATE / 2 * 1, rel=0.1)


def test_a_node_that_hangs_is_seen_after_the_whole_delay():
    lost = lost_per_outage(20, 10, hangs=True, detection_delay=4, refusal_delay=1, timeout=0.5)
    assert lost == pytest.approx(RATE / 2 * 4, rel=0.1)


def test_an_ejected_node_is_tried_again_after_each_pause():
    """Five failures take 0.1 s. The next try comes 1 to 2 s later, and then one every 2 s: five in 10.5 s."""
    assert lost_per_outage(20, 10.5, detection_delay=0.1, ejection=PASSIVE) == pytest.approx(5 + 5, rel=0.1)


def test_a_node_that_hangs_is_ejected_once_enough_tries_have_timed_out():
    """It takes jobs until the fifth has timed out."""
    lost = lost_per_outage(3e6, 600, hangs=True, detection_delay=1, timeout=0.5, ejection=PASSIVE)
    assert lost == pytest.approx(5 + RATE / 2 * 0.5, rel=0.1)


def test_a_rare_outage_costs_the_failures_that_eject_the_node():
    assert lost_per_outage(3e6, 600, detection_delay=1, ejection=PASSIVE) == pytest.approx(5, rel=0.1)
