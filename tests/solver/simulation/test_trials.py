"""A trial is measured, overloaded or undecided, and is called overloaded only on evidence."""

import math

import pytest

from solver.simulation.trials import TrialOutcome, plan_trials, run_trial
from solver.system import Node, SharedFailure, Stage, System
from tests.solver.simulation.every_job import SYSTEMS


def test_a_measured_trial_has_throughputs():
    system = System.pool(3, [Node("a", 4, weight=2), Node("b", 4, weight=1)])
    trial = run_trial(system, plan_trials(system))
    assert (trial.outcome, trial.reason) == (TrialOutcome.MEASURED, None)
    assert trial.throughputs == pytest.approx([2, 1], rel=0.02)


def test_an_overloaded_trial_shows_its_load():
    system = System.pool(3, [Node("a", 4), Node("b", 2)])
    trial = run_trial(system.with_weights([0, 1]), plan_trials(system))
    assert trial.overloaded
    assert (trial.load, trial.value("mean"), trial.value("loss")) == (pytest.approx(1.5), math.inf, 1)


def test_a_retry_storm_shows_its_drift():
    """Each of 900 jobs a second is tried three times, and the nodes serve 1,200."""
    nodes = tuple(Node(name, 100, servers=4) for name in "abc")
    zone = SharedFailure("zone", ((None, "a"),), 1e-7, 1 / 600)
    system = System(900, (Stage(nodes, timeout=1, retries=2),), shared_failures=(zone,))
    trial = run_trial(system, plan_trials(system, replications=2))
    assert trial.overloaded
    assert trial.drift == pytest.approx(1500, rel=0.1)


def test_a_trial_that_runs_out_of_budget_is_undecided():
    system = SYSTEMS["least_connections"]
    plan = plan_trials(system, replications=2)
    trial = run_trial(system, plan, most_overrun=0.1, percentiles=(99,))
    assert (trial.outcome, trial.overloaded, trial.load) == (TrialOutcome.UNDECIDED, False, None)
    assert math.isnan(trial.value("mean"))
    assert math.isnan(trial.value(99))
    assert "budget" in trial.reason
    assert trial.jobs < 0.2 * plan.jobs
    assert run_trial(system, plan).is_measured
