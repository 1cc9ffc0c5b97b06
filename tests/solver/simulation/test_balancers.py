"""Dispatch rules, detection, retries, timeouts and profiles, against answers found in other ways."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import poisson

from solver.simulation import simulate
from solver.system import Node, Period, SharedFailure, Stage, System
from tests.reference import each_case
from tests.solver.simulation import dispatch_chain
from tests.solver.simulation.intervals import assert_within_interval
from tests.solver.simulation.real_pools import excesses, real_pool

RULES = ("random", "round_robin", "least_connections", "two_choices", "first_free")


def alike(count, service_rate=1, **fields):
    return tuple(Node(str(index), service_rate, **fields) for index in range(count))


def pool(arrival_rate, nodes, **fields):
    return System(arrival_rate, (Stage(tuple(nodes), **fields),))


def assert_mean(report, expected):
    assert report.run.precision_met
    assert_within_interval(report.mean_response_time, report.half_width_95, expected, widest=0.04)


def assert_loss(report, cause, expected):
    assert report.run.loss_half_width_95 < 0.05 * expected
    assert report.loss_probability == pytest.approx(expected, abs=2 * report.run.loss_half_width_95)
    assert getattr(report.loss_by_cause, cause) == pytest.approx(report.loss_probability)


def erlang_loss(servers, load):
    return poisson.pmf(servers, load) / poisson.cdf(servers, load)


def erlang_time(servers, load):
    """In M/M/c, in service times."""
    blocked = erlang_loss(servers, load)
    return 1 + blocked / (1 - load / servers * (1 - blocked)) / (servers - load)


@each_case("real-pools")
def test_real_pools(case):
    """These runs are short, so their own intervals count too. benchmarks/real_pool_study.py allows none."""
    report = simulate(real_pool(case), precision=0.03, percentiles=(99,), max_jobs=3_000_000)
    assert report.half_width_95 < 0.06 * report.mean_response_time
    figures = excesses(case, report)
    for figure, (excess, tolerance, half_width) in figures.items():
        # Where jobs are lost in a few bursts, a short run's whole interval would pass anything.
        assert excess <= tolerance + min(half_width, 0.4 * case[figure]), figure


@pytest.mark.parametrize(
    ("count", "balancer"), [(2, "nginx"), (5, "nginx"), (5, "envoy"), (5, "traefik"), (70, "nginx")]
)
def test_round_robin_makes_erlang_arrivals(count, balancer):
    """E_k/M/1: a job finds a geometric queue, whose ratio is a root of the arrivals' transform."""
    rate = 0.7 * count
    ratio = brentq(lambda z: (rate / (rate + 1 - z)) ** count - z, 0, 0.99)
    report = simulate(pool(rate, alike(count), dispatch="round_robin", balancer=balancer), percentiles=(99,))
    assert_mean(report, 1 / (1 - ratio))
    assert report.percentiles["p99"] == pytest.approx(math.log(100) / (1 - ratio), rel=0.04)
    assert bool(report.run.approximations) == (count == 70)


@pytest.mark.parametrize("balancer", ["nginx", "envoy", "traefik"])
@pytest.mark.parametrize("balancer_count", [1, 3])
@pytest.mark.parametrize("count", [3, 70])
def test_round_robin_splits_by_weight(count, balancer_count, balancer):
    weights = np.arange(1, count + 1)
    nodes = [Node(str(weight), weight, weight=weight) for weight in weights]
    system = pool(weights.sum() / 5, nodes, dispatch="round_robin", balancer_count=balancer_count)
    shares = [node.traffic_share for node in simulate(system.with_pool_fields(balancer=balancer)).nodes]
    assert shares == pytest.approx(weights / weights.sum(), abs=1e-4)


@pytest.mark.parametrize(("together", "lost"), [("01", 1 / 4), ("40", 1 / 4), ("012", 1 / 3), ("02", 0)])
def test_envoy_retries_on_the_next_node_in_its_list(together, lost):
    """While the outage is unseen, a round of five tries loses a job for each pair of dead neighbours."""
    system = pool(200, alike(5, 500, accepts_when_down=False), dispatch="round_robin", balancer="envoy")
    rack = SharedFailure("rack", tuple((None, name) for name in together), 0.2, 0.2, repair_cv=0)
    system = replace(system, shared_failures=(rack,)).with_pool_fields(detection_delay=2.5, retries=1)
    report = simulate(system, precision=1e-3, max_jobs=2_000_000)
    assert report.loss_probability == pytest.approx(lost * 2.5 / 10, rel=0.04)


@pytest.mark.parametrize(
    ("fields", "cv"),
    [({"service_shape": "lognormal", "service_cv": 1.5}, 1.5), ({"service_shape": (1, 1, 1, 1, 6)}, 1)],
)
def test_pollaczek_khinchine_for_any_shape(fields, cv):
    report = simulate(pool(0.6, alike(1, **fields)), precision=0.02)
    assert_mean(report, 1 + 0.6 * (1 + cv**2) / (2 * 0.4))


def test_a_lognormal_has_its_percentiles():
    report = simulate(
        pool(5, alike(1, servers=200, service_shape="lognormal", service_cv=2)), percentiles=(50, 99)
    )
    median = 1 / math.sqrt(5)
    expected = {"p50": median, "p99": median * math.exp(2.3263 * math.sqrt(math.log(5)))}
    assert report.percentiles == pytest.approx(expected, rel=0.025)


@pytest.mark.parametrize(("count", "servers", "balancers"), [(4, 1, 1), (3, 4, 1), (3, 4, 2), (70, 1, 1)])
def test_first_free_on_equal_nodes_is_one_queue_for_each_balancer(count, servers, balancers):
    rate = 0.8 * count * servers
    system = pool(rate, alike(count, servers=servers), dispatch="first_free", balancer_count=balancers)
    assert_mean(simulate(system), erlang_time(count * servers // balancers, rate / balancers))


@pytest.mark.parametrize(
    ("balancer", "retries", "lost"), [("nginx", 1, 0), ("haproxy", 1, 1 / 3), ("haproxy", 4, 1 / 3)]
)
def test_haproxy_sends_a_retry_back_to_a_dead_node_if_no_other_is_free(balancer, retries, lost):
    """The live node is then a loss system at load 1/2, which loses a third by Erlang's formula."""
    dead = Node("dead", 2, 1e3, 1e-3, weight=2, accepts_when_down=False, on_failure="flush")
    system = System.pool(1, [dead, Node("live", 2, weight=1)]).with_pool_fields(
        dispatch="first_free", balancer=balancer, retries=retries, detection_delay=1e9
    )
    assert simulate(system, max_jobs=2_000_000).loss_probability == pytest.approx(lost, abs=0.005)


def test_first_free_fills_the_highest_weight_first():
    """The first k servers in the order form a loss system."""
    nodes = [Node("last", 1, weight=1, servers=50), Node("first", 1, weight=2, servers=3)]
    report = simulate(pool(4, nodes, dispatch="first_free"))
    assert report.nodes[0].traffic_share == pytest.approx(erlang_loss(3, 4), abs=0.005)


def three_speeds(*weights):
    nodes = [
        Node(str(index), speed, weight=weight, queue_limit=8)
        for index, (speed, weight) in enumerate(zip((3, 1, 0.7), weights, strict=False))
    ]
    return System.pool(0.6 * sum(node.speed for node in nodes), nodes)


def assert_jobs(system, expected, **fields):
    report = simulate(system.with_pool_fields(**fields), precision=1e-3, max_jobs=1_500_000)
    assert [node.mean_jobs for node in report.nodes] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("weights", [(1, 1), (2, 1), (1, 4)])
def test_least_connections_against_its_chain(weights):
    expected = dispatch_chain.mean_jobs(three_speeds(*weights), dispatch_chain.least_connections, (0, 0))
    assert_jobs(three_speeds(*weights), expected, dispatch="least_connections")


@pytest.mark.parametrize("weights", [(1, 1, 1), (4, 2, 1)])
def test_haproxy_least_connections_against_its_chain(weights):
    system, rule = three_speeds(*weights), dispatch_chain.haproxy_least_connections
    expected = dispatch_chain.mean_jobs(system, rule, (0, 1, 2), dispatch_chain.to_the_back)
    assert_jobs(system, expected, dispatch="least_connections", balancer="haproxy")


@pytest.mark.parametrize(
    ("weights", "dispatch", "balancer"),
    [
        ((4, 2, 1), "two_choices", "nginx"),
        ((4, 2, 1), "two_choices", "haproxy"),
        ((1, 1, 1), "two_choices", "envoy"),
        ((1, 1, 1), "least_connections", "envoy"),
    ],
)
def test_two_draws_against_their_chain(weights, dispatch, balancer):
    rule = dispatch_chain.two_choices(distinct=balancer == "nginx")
    expected = dispatch_chain.mean_jobs(three_speeds(*weights), rule, ())
    assert_jobs(three_speeds(*weights), expected, dispatch=dispatch, balancer=balancer)


def test_envoy_s_choice_count_against_its_chain():
    system = three_speeds(1, 1, 1)
    expected = dispatch_chain.mean_jobs(system, dispatch_chain.best_of(4), ())
    assert_jobs(system, expected, dispatch="least_connections", balancer="envoy", choice_count=4)


def test_traefik_s_two_choices_ignore_the_weights_and_favour_neighbours():
    nodes = [Node(str(at), speed, weight=at + 1, queue_limit=4) for at, speed in enumerate((3, 3, 0.4, 0.4))]
    system = System.pool(4, nodes)
    expected = dispatch_chain.mean_jobs(system, dispatch_chain.traefik_two_choices, ())
    assert_jobs(system, expected, dispatch="two_choices", balancer="traefik")


def test_envoy_with_unequal_weights_against_its_chain():
    """Either node may be the one whose turns fall just before the other's."""
    system, lead = three_speeds(2, 1), Fraction(1, 10)
    chains = [
        dispatch_chain.mean_jobs(system, dispatch_chain.least_request, turns)
        for turns in ((0, lead), (lead, 0))
    ]
    assert_jobs(system, np.mean(chains, axis=0), dispatch="least_connections", balancer="envoy")


@pytest.mark.parametrize("dispatch", RULES[:4])
def test_retries_reach_every_node_that_has_room(dispatch):
    report = simulate(pool(3, alike(4, queue_limit=1), dispatch=dispatch, retries=3))
    assert_loss(report, "queue_limit", erlang_loss(4, 3))


def test_a_node_still_does_the_work_of_a_try_that_timed_out():
    """So the queue is M/M/1, whose exponential times are cut off at the timeout."""
    report = simulate(pool(0.5, alike(1), timeout=3))
    assert_loss(report, "timeout", math.exp(-1.5))
    assert_mean(report, 2 - 3 / math.expm1(1.5))
    assert report.nodes[0].utilisation == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("dispatch", RULES)
def test_a_retried_job_is_timed_from_its_first_arrival(dispatch):
    """With no waiting, two tries of 1 are one exponential time, cut off at 2."""
    report = simulate(pool(5, alike(3, servers=50), dispatch=dispatch, timeout=1, retries=1))
    assert_loss(report, "timeout", math.exp(-2))
    assert_mean(report, 1 - 2 / math.expm1(2))


def test_an_undetected_outage_loses_its_share_until_it_is_seen_or_over():
    nodes = [Node("a", 50, 0.5, 1, accepts_when_down=False), Node("b", 50)]
    system = pool(4, nodes, detection_delay=0.7)
    assert_loss(simulate(system), "undetected_outage", -math.expm1(-0.7) / 3 / 2)
    assert simulate(system.with_pool_fields(retries=1), precision=0.05).loss_probability == 0


def test_a_slow_profile_is_a_mixture_by_jobs():
    profile = (Period(80_000, 0.5), Period(6_400, 1.6))
    report = simulate(replace(pool(500, alike(1, 1000)), load_profile=profile), precision=0.02)
    assert_mean(report, np.average([1 / 750, 1 / 200], weights=[40_000, 10_240]))


def test_a_profile_of_100_000_short_periods_is_its_mean():
    factors = np.random.default_rng(0).uniform(0, 2, 100_000)
    profile = tuple(Period(1e-3, factor) for factor in factors.tolist())
    report = simulate(replace(pool(0.5, alike(1)), load_profile=profile))
    assert_mean(report, 1 / (1 - 0.5 * factors.mean()))


def test_each_stage_of_a_network_has_its_own_rule():
    """Jackson's theorem holds for stages that are M/M/c."""
    front = Stage(alike(3), name="front", dispatch="first_free", next={"back": 1})
    back = Stage(alike(2, 2), name="back", next={"front": 0.2})
    report = simulate(System(1.6, (front, back)))
    assert_mean(report, (erlang_time(3, 2) + 1) / 0.8)


def test_timeouts_retries_and_a_profile_in_a_pipeline():
    front = Stage(alike(2, servers=80), name="front", dispatch="round_robin", timeout=1, retries=1)
    back = Stage(alike(2, 2, servers=80), name="back", dispatch="least_connections", timeout=1.5)
    report = simulate(System(5, (front, back), load_profile=(Period(3, 0), Period(1, 4))))
    assert_loss(report, "timeout", 1 - math.expm1(-2) * math.expm1(-3))
    assert_mean(report, 1 - 2 / math.expm1(2) + 0.5 - 1.5 / math.expm1(3))
    assert report.stages[1].arrival_rate == pytest.approx(-5 * math.expm1(-2), rel=0.01)
