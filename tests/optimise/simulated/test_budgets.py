"""The cache of trials, and what happens when the work allowed runs out."""

from dataclasses import replace

import pytest

from optimise import optimise, work
from optimise.recommendation import recommend
from optimise.reporting import bounded_report
from optimise.request import Request
from optimise.simulated.experiment import Experiment
from optimise.work import Budget
from solver import simulate
from solver.system import Node, Period, SharedFailure, Stage, System

POOL = System(8, (Stage((Node("a", 10), Node("b", 5)), dispatch="least_connections"),))
PIPELINE = replace(POOL, stages=tuple(replace(POOL.stages[0], name=name) for name in "xy"))


def with_first_node(**fields):
    first, second = POOL.nodes
    return replace(POOL, stages=(replace(POOL.stages[0], nodes=(replace(first, **fields), second)),))


def test_systems_that_differ_in_anything_do_not_share_a_trial():
    others = [
        POOL.with_traffic(1.2),
        POOL.with_weights([3, 1]),
        POOL.with_pool_fields(balancer_count=8),
        POOL.with_pool_fields(balancer="envoy"),
        POOL.with_pool_fields(timeout=0.5),
        with_first_node(service_rate=12),
        with_first_node(service_cv=2),
    ]
    experiment = Experiment(POOL, Request(), Budget(10), seed=1, jobs=16_000)
    means = [experiment.sample(each).values["mean"] for each in (POOL, *others)]
    assert len(set(means)) == len(means)
    assert experiment.sample(replace(POOL)).values["mean"] == means[0]
    assert experiment.trials == len(means)


def test_a_trial_that_is_not_paid_for_is_undecided_and_an_overload_has_its_load():
    poor, rich = (Experiment(POOL, Request(), Budget(each), seed=1, jobs=16_000) for each in (1e-6, 10))
    assert poor.result(POOL).outcome == "undecided"
    assert poor.budget.has_run_out
    overloaded = rich.result(POOL.with_traffic(2.25))
    assert (overloaded.outcome, overloaded.load) == ("overloaded", pytest.approx(18 / 15))


def test_no_rule_is_dropped_because_its_trials_were_undecided(monkeypatch):
    monkeypatch.setattr(work, "_SEARCH_SECONDS", 1e-6)
    answer = recommend(PIPELINE, rules=["random", "least_connections"], precision=0.05)
    assert answer.dispatch == "least_connections"
    assert any("rougher answer" in each and "precision" in each for each in answer.warnings)
    assert all(
        why.outcome == "undecided" or why.load >= 1
        for row in answer.alternatives
        for why in row.unmeasured.values()
    )


def test_a_search_that_is_cut_short_says_so_and_calls_no_baseline_overloaded(monkeypatch):
    monkeypatch.setattr(work, "_SEARCH_SECONDS", 1e-6)
    report = optimise(replace(PIPELINE, load_profile=(Period(1, 0.9), Period(1, 1.1))), precision=0.05)
    assert any("rougher answer" in each for each in report.warnings)
    assert all(each.mean_response_time for each in report.baselines.values())


def test_a_report_that_leans_on_analysis_for_the_outages_agrees_with_a_whole_simulation(monkeypatch):
    nodes = tuple(Node(f"n{at}", 10, service_cv=2, service_shape="lognormal") for at in range(4))
    rack = SharedFailure("rack", ((None, "n0"),), failure_rate=1 / 300, repair_rate=1 / 60)
    system = System(22, (Stage(nodes, dispatch="least_connections"),), shared_failures=(rack,))
    monkeypatch.setattr(
        "solver.simulation.statistics.cost.seconds", lambda each, *_: 1e6 if each.shared_failures else 0
    )
    report, whole = bounded_report(system, Request(precision=0.02)), simulate(system, precision=0.02)
    assert "between outages" in report.warnings[0]
    assert report.mean_response_time == pytest.approx(whole.mean_response_time, abs=report.half_width_95)
    assert report.half_width_95 < 0.1 * report.mean_response_time
