"""least_time, where constant service times and ample servers make its shares known."""

from dataclasses import replace

import pytest

from solver.simulation import simulate
from solver.system import Node, System


def pool(arrival_rate, times, balancer, weights=(1, 1)):
    nodes = [
        Node(str(at), 1 / time, servers=5000, service_cv=0, weight=weight)
        for at, (time, weight) in enumerate(zip(times, weights, strict=True))
    ]
    return System.pool(arrival_rate, nodes).with_pool_fields(dispatch="least_time", balancer=balancer)


def shares(system):
    return [node.traffic_share for node in simulate(system, max_jobs=1_500_000, precision=1e-6).nodes]


@pytest.mark.parametrize(
    ("balancer", "times", "remembered"),
    [
        ("nginx", (0.0305, 0.0905), (40, 100)),
        ("nginx", (0.0225, 0.0365), (40, 40)),
        ("nginx", (6, 12), (5000, 5000)),
        ("traefik", (0.0305, 0.0905), (30, 90)),
        ("traefik", (0.0019, 0.0025), (1, 2)),
    ],
)
def test_the_jobs_in_flight_go_as_the_weight_over_the_remembered_time(balancer, times, remembered):
    """By Little's law a node's rate is then w / (T S), for a service time S."""
    first, second = shares(pool(200 / times[0], times, balancer, weights=(1, 3)))
    assert second / first == pytest.approx(
        3 * remembered[0] * times[0] / (remembered[1] * times[1]), rel=0.02
    )


def test_the_rule_s_milliseconds_follow_the_time_unit():
    in_minutes = replace(pool(60 * 6000, (0.0305 / 60, 0.0905 / 60), "nginx"), time_unit="min")
    assert shares(in_minutes) == pytest.approx(shares(pool(6000, (0.0305, 0.0905), "nginx")), rel=0.01)


def test_nginx_tries_a_slow_node_again_and_traefik_does_not():
    """nginx halves 1,000 ms each 11 s. After six halvings it ties with the quick node's, and after five with
    that of the quick node with one job."""
    assert 1 / 68 < 5 * shares(pool(5, (0.005, 1), "nginx"))[1] < 1 / 55
    assert shares(pool(5, (0.005, 1), "traefik"))[1] == 0


@pytest.mark.parametrize(("timeout", "is_warned"), [(None, True), (5, False)])
def test_traefik_may_never_forgive_an_outage(timeout, is_warned):
    system = System.pool(1, [Node("a", 10, 0.01, 1), Node("b", 10)])
    report = simulate(
        system.with_pool_fields(dispatch="least_time", balancer="traefik", timeout=timeout),
        precision=0.2,
        max_jobs=200_000,
    )
    assert any("never ages" in warning for warning in report.warnings) == is_warned


def test_a_wide_pool_is_ranked_to_the_same_shares():
    times = [0.0305, 0.0905] * 40
    found = shares(pool(100_000, times, "nginx", weights=[1] * 80))
    quick, slow = 100_000 * found[0] * times[0], 100_000 * found[1] * times[1]
    assert (quick + 1) / (slow + 1) == pytest.approx(100 / 40, rel=0.05)
