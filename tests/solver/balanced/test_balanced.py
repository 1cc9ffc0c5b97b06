"""The analysis of dispatch rules, against closed forms, exact analysis and an independent simulator."""

import math
from dataclasses import replace

import numpy as np
import pytest

from solver import Node, Period, SharedFailure, System, Unstable, Unsupported, evaluate
from solver.balanced.analysis import Analysis, estimate, obstacle
from solver.balanced.method import report_of
from solver.balanced.outages import Configurations, Disruption
from solver.balanced.steady.models import MODELS
from solver.balanced.traffic import forced_loads
from solver.interface import Question
from solver.methods import choose_method
from solver.model import dispatch
from solver.model.arrivals import mean_factor
from solver.report import as_json
from solver.simulation import simulate
from tests.reference import each_case
from tests.solver.balanced.pools import RULES, seeded_pool, wild_pool
from tests.solver.simulation.real_pools import real_pool

WEB = System.pool(
    1500,
    [Node(f"n{at}", rate, servers=32, service_cv=1.5) for at, rate in enumerate((25, 25, 20, 12))],
).with_pool_fields(dispatch="least_connections")


def erlang_mean(rate, service_rate, servers):
    offered = rate / service_rate
    last = offered**servers / math.factorial(servers) / (1 - offered / servers)
    waits = last / (last + sum(offered**n / math.factorial(n) for n in range(servers)))
    return 1 / service_rate + waits / (servers * service_rate - rate)


def test_one_queue_has_its_closed_forms():
    single = estimate(System.pool(0.8, [Node("a", 1)]), (50, 99))
    assert single.mean == pytest.approx(5, rel=1e-6)
    assert single.percentiles == pytest.approx({50: 5 * math.log(2), 99: 5 * math.log(100)}, rel=5e-3)
    assert estimate(System.pool(0.8, [Node("a", 1, service_cv=2)])).mean == pytest.approx(
        1 + 4 * 2.5, rel=1e-6
    )
    assert estimate(System.pool(18, [Node("a", 1, servers=20)])).mean == pytest.approx(erlang_mean(18, 1, 20))
    assert estimate(System.pool(0.8, [Node("a", 1, cores=1, service_cv=3)])).mean == pytest.approx(
        5, rel=1e-3
    )
    limited = estimate(System.pool(2, [Node("a", 1, queue_limit=3)]))
    assert (limited.loss, limited.offered_rates[0]) == pytest.approx((8 / 15, 2))


def test_first_free_on_identical_nodes_is_one_queue():
    system = System.pool(10, [Node(f"n{at}", 1, servers=4) for at in range(3)])
    answer = estimate(system.with_pool_fields(dispatch="first_free"))
    assert answer.mean == pytest.approx(erlang_mean(10, 1, 12))
    assert answer.throughputs[0] > answer.throughputs[1] > answer.throughputs[2]


def test_two_choices_in_a_large_pool_has_mitzenmachers_mean():
    system = System.pool(0.9 * 2000, [Node(f"n{at}", 1) for at in range(2000)])
    answer = estimate(system.with_pool_fields(dispatch="two_choices"))
    assert answer.mean == pytest.approx(sum(0.9 ** (2**n - 2) for n in range(1, 12)), rel=5e-3)


def test_a_long_outage_that_overloads_the_rest_agrees_with_the_exact_analysis():
    nodes = [Node(name, 10, 1e-6, 1 / 600, servers=8, accepts_when_down=False) for name in "abc"]
    system = System.pool(190, nodes)
    exact = evaluate(system).mean_response_time
    assert exact > 2 * erlang_mean(190 / 3, 10, 8)
    assert estimate(system).mean == pytest.approx(exact, rel=0.05)


def test_a_timeout_loses_the_tail_and_a_retry_squares_it():
    system = System.pool(10, [Node(name, 1, servers=100) for name in "ab"]).with_pool_fields(timeout=2.0)
    once = estimate(system)
    assert once.losses.timeout == pytest.approx(math.exp(-2), rel=1e-3)
    assert once.mean == pytest.approx(1 - 2 / math.expm1(2), rel=5e-3)
    assert estimate(system.with_pool_fields(retries=1)).loss == pytest.approx(math.exp(-4), rel=1e-3)


@each_case("real-pools")
def test_the_error_estimate_covers_an_independent_simulator(case):
    system = real_pool(case)
    answer, truth = estimate(system, (99,)), case["mean_response_time"]
    assert (
        abs(answer.mean - truth) <= 1.5 * answer.error * truth + case["half_width_95"]["mean_response_time"]
    )
    if choose_method(system, Question(percentiles=(99,))).name == "balanced":
        assert answer.mean == pytest.approx(truth, rel=0.02)
        assert answer.percentiles[99] == pytest.approx(case["p99"], rel=0.04)


@pytest.mark.parametrize(("rule", "balancer"), [*RULES, ("two_choices", "traefik")])
def test_each_rule_agrees_with_simulation(rule, balancer):
    system = WEB.with_pool_fields(dispatch=rule, balancer=balancer).with_weights([4, 4, 3, 2])
    answer, truth = estimate(system, (99,)), simulate(system, precision=0.01, percentiles=(99,))
    assert answer.mean == pytest.approx(truth.mean_response_time, rel=0.03)
    assert answer.percentiles[99] == pytest.approx(truth.percentiles["p99"], rel=0.05)
    assert answer.throughputs == pytest.approx([node.throughput for node in truth.nodes], abs=0.04 * 1500)


def test_idle_nodes_get_jobs_however_small_their_weights():
    nodes = [Node(f"n{at}", rate) for at, rate in enumerate((13, 11, 7, 4))]
    system = System.pool(12, nodes).with_pool_fields(dispatch="least_connections")
    system = system.with_weights([1, 5e-4, 1e-7, 4e-6])
    answer = estimate(system)
    assert answer.mean == pytest.approx(simulate(system).mean_response_time, rel=0.12)
    assert not answer.is_trusted


def test_identical_nodes_worked_out_once_give_what_they_give_apart():
    nodes = [Node(f"n{at}", 10, 1e-5, 1e-2, servers=8) for at in range(6)]
    apart = [replace(node, service_rate=10 + 1e-9 * at) for at, node in enumerate(nodes)]
    for rule in ("round_robin", "least_connections", "two_choices"):
        one, other = (
            estimate(System.pool(350, each).with_pool_fields(dispatch=rule)) for each in (nodes, apart)
        )
        assert one.mean == pytest.approx(other.mean, rel=2e-3)


def test_a_slowed_node_and_more_traffic_are_the_systems_that_they_stand_for():
    analysis, weights, stage = Analysis(WEB), [4, 4, 3, 2], WEB.stages[0]
    assert analysis.kinds.tolist() == [0, 0, 1, 2]
    slow = replace(WEB, stages=(replace(stage, nodes=(stage.nodes[0].slowed(0.5), *stage.nodes[1:])),))
    assert analysis.at(weights, slowed=(0, 0.5)).mean == pytest.approx(
        estimate(slow.with_weights(weights)).mean
    )
    assert (
        analysis.at(weights, traffic=1.3).mean == estimate(WEB.with_traffic(1.3).with_weights(weights)).mean
    )
    assert list(analysis.slowed_each(weights, 0.5)) == [0, 2, 3]
    assert not analysis.at(weights, traffic=1.8).is_stable


def test_thinned_configurations_keep_the_mean_number_down():
    counts = np.ones(300)
    causes = [Disruption((group,), 1, 1.0, 99.0) for group in range(300)]
    found = Configurations.of(causes, counts, counts)
    assert len(found.chances) <= 161
    assert found.chances @ (300 - found.up.sum(axis=1)) == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_the_loads_of_groups_are_those_of_the_rule(seed):
    stage = seeded_pool(seed, plain=True).stages[0]
    rule, speeds = dispatch.rule_of(stage), stage.capacities_when_up
    (distinct, weights), counts = np.unique([speeds, stage.weights], axis=1, return_counts=True)
    grouped = forced_loads(rule.at(weights), counts[None, :] * 1.0, weights, distinct)
    assert grouped.max() == pytest.approx(rule.forced_loads(stage, np.ones((1, len(speeds)), bool)).max())


def test_every_rule_has_a_model():
    rules = {
        each
        for each in vars(dispatch).values()
        if isinstance(each, type) and hasattr(each, "allows_skipping")
    }
    assert rules == MODELS.keys()


@pytest.mark.filterwarnings("error")
def test_any_pool_is_answered_with_every_job_accounted_for():
    answered = 0
    for system in map(wild_pool, range(60)):
        if not obstacle(system) and (answer := estimate(system, (50, 99))).is_stable:
            as_json(report_of(system, answer))
            served = answer.throughputs.sum() / (system.arrival_rate * mean_factor(system))
            assert served + answer.loss == pytest.approx(1, abs=0.01)
            assert answer.percentiles[50] <= 1.001 * answer.percentiles[99]
            answered += 1
    assert answered > 30


def test_auto_takes_it_only_where_it_is_close_and_enough():
    def chosen(system, **question):
        return choose_method(system, Question(**question)).name

    report = evaluate(WEB, percentiles=(99,))
    assert (report.method, report.error_estimate < 0.02) == ("balanced", True)
    assert "approximate" in report.warnings[0]
    assert all(node.percentiles["p99"] > node.mean_response_time for node in report.nodes)
    assert chosen(WEB, precision=0.001) == chosen(WEB, percentiles=(99.99,)) == "simulation"
    assert chosen(WEB.with_traffic(1.7)) == "simulation"
    assert chosen(WEB.with_pool_fields(timeout=1.0, retries=2)) == "simulation"
    bursts = (Period(0.1, 0.5), Period(0.1, 1.7))
    assert chosen(replace(WEB, load_profile=bursts)) == "simulation"


def test_what_it_cannot_judge_is_refused_or_marked():
    rough = evaluate(WEB.with_traffic(1.7), method="balanced")
    assert rough.error_estimate is None
    assert any("rough" in warning for warning in rough.warnings)
    with pytest.raises(Unstable, match="must stay below 2624"):
        evaluate(WEB.with_traffic(2), method="balanced")
    zone = SharedFailure("zone", ((None, "n0"),), 1e-3, 1)
    with pytest.raises(Unsupported, match="strategy fixed"):
        evaluate(replace(WEB, shared_failures=(zone,)).with_strategy("fixed"), method="balanced")
    with pytest.raises(Unsupported, match="Queue-length"):
        evaluate(WEB, method="balanced", queue_lengths=True)
