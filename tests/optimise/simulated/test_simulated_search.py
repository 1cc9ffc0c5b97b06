"""Under random dispatch the exact method knows the answer, so there it judges the search on simulation."""

from dataclasses import replace

import numpy as np
import pytest

from optimise import optimise
from optimise.driver import as_reported
from optimise.request import value_in
from solver import evaluate
from solver.errors import Infeasible, Invalid, Unstable
from solver.simulation.trials import plan_trials, run_trial
from solver.system import Node, Period, Stage, System
from tests.optimise.simulated.real_pools import real_pool, slowed_gateway

MONTH = 30 * 86_400


def pool(rate=9.0, speeds=(10, 6, 2), stage=None, **fields):
    nodes = tuple(Node(f"n{at}", speed, **fields) for at, speed in enumerate(speeds))
    return System(rate, (Stage(nodes, **stage or {}),))


def with_quotas(system, *quotas):
    nodes = tuple(replace(node, max_rate=quota) for node, quota in zip(system.nodes, quotas, strict=True))
    return replace(system, stages=(replace(system.stages[0], nodes=nodes),))


def weights(report):
    return np.array([node.weight for node in report.nodes])


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (pool(), {}),
        (pool(), {"objective": "p99"}),
        (pool(), {"min_share": 0.1}),
        (pool(), {"max_load": 0.52}),
        (with_quotas(pool(), 5.0, None, None), {}),
        (pool(queue_limit=3), {"objective": "loss"}),
        (pool(6.0, failure_rate=1e-3, repair_rate=0.05), {"survive": True}),
        # With the quickest node out, the weights that are best between outages overload the next.
        (pool(700, (1000, 600, 200), failure_rate=1 / MONTH, repair_rate=1 / 600), {}),
    ],
    ids=["mean", "p99", "min_share", "max_load", "max_rate", "loss", "survive", "monthly outages"],
)
def test_it_comes_near_the_exact_optimum_and_keeps_the_limits(system, options):
    measure = {"p99": 99, "loss": "loss"}.get(options.get("objective"), "mean")
    found = optimise(system, method="simulation", precision=0.03, **options)
    exact = evaluate(as_reported(system, found), method="exact", percentiles=[99])
    assert found.search.name == "simulation"
    best = optimise(system, method="exact", **options).search.objective_value
    assert best * (1 - 1e-3) <= value_in(exact, measure) <= best * 1.02


@pytest.fixture(scope="module")
def searched():
    heard = []
    system = slowed_gateway(dispatch="least_connections")
    return system, optimise(system, precision=0.02, progress=heard.append), heard


def test_the_report_is_a_fresh_run_at_the_weights(searched):
    system, report, _ = searched
    again = evaluate(as_reported(system, report), precision=0.02)
    assert report.mean_response_time == pytest.approx(again.mean_response_time, rel=1e-6)


def test_each_gain_has_an_interval_that_another_run_bears_out(searched):
    system, report, _ = searched
    best = evaluate(as_reported(system, report), seed=7).mean_response_time
    for name, own in (("equal", [1] * 4), ("capacity", [node.capacity for node in system.nodes])):
        baseline, other = report.baselines[name], evaluate(system.with_weights(own), seed=7)
        assert 0 < baseline.gain_half_width_95 < baseline.gain / 2
        gain = 1 - best / other.mean_response_time
        assert baseline.gain == pytest.approx(gain, abs=baseline.gain_half_width_95 + 0.014)


def test_progress_rises_to_its_total(searched):
    steps = [each for each in searched[2] if each.task == "Searching on simulation"]
    assert [each.done for each in steps] == sorted(each.done for each in steps)
    assert {each.total for each in steps} == {steps[-1].done}


def test_it_says_when_there_is_nothing_to_gain():
    report = optimise(pool(speeds=(6, 6, 6), stage={"dispatch": "two_choices"}), precision=0.05)
    assert weights(report) == pytest.approx(1 / 3)
    assert any("cannot be told from none" in warning for warning in report.warnings)


def test_first_free_tries_the_quickest_first():
    system = pool(40, (2, 10, 5), stage={"dispatch": "first_free"}, servers=4)
    assert np.argsort(-weights(optimise(system, precision=0.05))).tolist() == [1, 2, 0]


def test_a_quota_holds_under_least_connections():
    system = pool(90, servers=10, stage={"dispatch": "least_connections"})
    assert optimise(system, precision=0.05).nodes[0].throughput > 55
    held = as_reported(system, optimise(with_quotas(system, 45.0, None, None), precision=0.05))
    assert 40 < evaluate(held, seed=3).nodes[0].throughput < 45 * 1.01


def test_limits_that_least_connections_cannot_meet_are_refused():
    with pytest.raises(Infeasible) as caught:
        optimise(pool(stage={"dispatch": "least_connections"}), max_load=0.4, precision=0.05)
    assert caught.value.facts["nearest"] >= 0.5


def test_max_loss_is_kept_or_refused():
    system = pool(12, queue_limit=4, stage={"dispatch": "round_robin"})
    loose, tight = (optimise(system, max_loss=bound, precision=0.05) for bound in (0.2, 0.05))
    assert tight.loss_probability <= 0.05 + tight.run.loss_half_width_95 < loose.loss_probability
    with pytest.raises(Invalid, match="cannot be met"):
        optimise(system, max_loss=1e-4, precision=0.05)


def test_an_overloaded_pool_is_refused():
    with pytest.raises(Unstable):
        optimise(pool(20, stage={"dispatch": "least_connections"}))


def test_a_slow_profile_is_searched_by_analysis():
    report = optimise(replace(pool(), load_profile=(Period(43_200, 0.6), Period(43_200, 1.4))))
    assert report.run is None
    assert report.baselines["capacity"].gain > 0.01


def test_a_networks_percentile_can_be_the_objective():
    """The second stage is so quick that the journey is the first's, which the exact method knows."""
    first = pool(5.0)
    stages = (replace(first.stages[0], name="work"), Stage((Node("post", 1e4),), name="after"))
    found = weights(optimise(replace(first, stages=stages), objective="p99", precision=0.03))
    ours = value_in(evaluate(first.with_weights(found[:3]), percentiles=[99]), 99)
    assert ours <= 1.02 * optimise(first, objective="p99").search.objective_value


@pytest.mark.slow
def test_a_tail_that_is_far_noisier_at_the_best_weights_than_at_the_first_is_searched_to_the_end():
    """The other weights are the brute force's, from benchmarks/search_study.py. Analysis starts 8% above."""
    system = real_pool(19)
    found = system.with_weights(weights(optimise(system, objective="p99")))
    plan = plan_trials(found, seed=1, jobs=12_000_000, replications=16)
    ours, theirs = (
        run_trial(each, plan, percentiles=(99,)).value(99)
        for each in (found, system.with_weights([0.431, 0.266, 0, 0.304]))
    )
    assert ours <= 1.02 * theirs
