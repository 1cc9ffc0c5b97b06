"""Curves, slow spells, quotas, prices and kinds, from a file to a system and back."""

import json

import numpy as np
import pytest
import yaml

from app.reading import format_of, read_system, system_document
from solver import Invalid, TooLarge


def reading(*nodes, **top):
    nodes = [{"name": "a", "service_rate": 10} | node for node in nodes]
    return read_system(yaml.safe_dump({"arrival_rate": 1, "nodes": nodes} | top).encode())


def node(**fields):
    return reading(fields).system.nodes[0]


def test_a_curve_is_linear_between_its_points_and_goes_on_as_the_last_two_do():
    batching = node(slowdown={"8": 1.5, 64: 6})
    assert batching.slowdown_at([1, 4.5, 36, 120]) == pytest.approx([1, 1.25, 3.75, 10.5])
    assert batching.throughput([0, 1, 8]) == pytest.approx([0, 10, 80 / 1.5])
    assert (batching.has_unlimited_servers, batching.capacity) == (True, pytest.approx(10 * 56 / 4.5))
    assert node(slowdown={8: 1.5, 64: 6}, servers=8).capacity == pytest.approx(80 / 1.5)


def test_cores_need_not_be_whole():
    assert node(cores=2.5).throughput([1, 2, 3, 500]) == pytest.approx([10, 20, 25, 25])
    assert node(cores=2.5, servers=1).capacity == 10


def test_capacity_is_averaged_over_slow_spells_and_outages():
    spells = {"speed": "50%", "mttf": "3h", "mttr": "1h"}
    assert node(degraded=spells, mttf=9, mttr=1).capacity == pytest.approx(10 * 0.875 * 0.9)


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"slowdown": {4: 2}, "cores": 2}, "Give only one"),
        ({"slowdown": {4: 2, 8: 1.5}}, "falls from 2 at 4 jobs"),
        ({"slowdown": {4: 0.5}}, "must be from 1 to"),
        ({"slowdown": {1: 2, 4: 3}}, "is 1 at one job"),
        ({"slowdown": {0: 1}}, "whole numbers of jobs"),
        ({"slowdown": {2.5: 2}}, "whole numbers of jobs"),
        ({"slowdown": {"4": 2, "4.0": 3}}, "two points at 4"),
        ({"slowdown": {"many": 2}}, "plain numbers"),
        ({"slowdown": {4: None}}, "plain numbers"),
        ({"slowdown": {4: 1e300}}, "must be from 1 to"),
        ({"slowdown": {}}, "needs a point"),
        ({"slowdown": 2}, "numbers of jobs with their slowdowns"),
        ({"cores": 0.5}, "at least 1"),
        ({"degraded": {"speed": 0, "mttf": 9, "mttr": 1}}, "full stop as an outage"),
        ({"degraded": {"speed": 2, "mttf": 9, "mttr": 1}}, "below 1"),
        ({"degraded": {"speed": 0.5, "mttf": 9}}, "degraded.mttr is required"),
        ({"degraded": {"speed": 0.5, "mttr": 9}}, "degraded.mttf is required"),
        ({"rate_window": "1min"}, "enforces a max_rate"),
        ({"rate_window": "1s", "max_rate": "10/min"}, "less than one job"),
        ({"cost": "cheap"}, "money per time"),
        ({"cost": "-1/h"}, "must not be negative"),
        ({"cost_per_job": "2/h"}, "money for one job"),
        ({"cost": "$1/h", "cost_per_job": "€0.1"}, "one currency"),
        ({"count": 0}, "unless there is a max_count"),
        ({"count": 5, "max_count": 3}, "empty range, from 5 to 3"),
        ({"names": ["x", "y"], "addresses": ["1"]}, "has 1 entries for 2 nodes"),
    ],
)
def test_a_contradictory_or_absurd_field_is_refused_by_name(fields, complaint):
    with pytest.raises(Invalid, match=complaint) as refusal:
        node(**fields)
    assert any(name in refusal.value.facts["field"] for name in fields)


def test_a_curve_has_at_most_64_points():
    assert len(node(slowdown={jobs: jobs for jobs in range(2, 66)}).slowdown) == 64
    with pytest.raises(TooLarge, match="the limit is 64"):
        node(slowdown={jobs: jobs for jobs in range(2, 67)})


@pytest.mark.parametrize(
    ("cost", "currency"),
    [("$0.38/h", "$"), ("0.38 USD per hour", "USD"), ("€9.12/day", "€"), ("0.38 £/h", "£"), ("0.38/h", None)],
)
def test_a_cost_is_money_per_time(cost, currency):
    system = reading({"cost": cost}).system
    assert (system.nodes[0].cost * 3600, system.currency) == (pytest.approx(0.38), currency)


def test_a_sign_agrees_with_its_code_and_a_bare_cost_is_warned_of():
    found = reading({"cost": "$2", "cost_per_job": "0.01 usd/job"})
    assert found.system.nodes[0].cost_at(100) == 3
    assert "taken as money a second" in found.warnings[0]


def test_a_kind_keeps_its_members_names_addresses_and_weights():
    pods = reading({"names": ["x", "y"], "addresses": ["h:1", "h:2"], "weights": [1, 3]}).system.nodes
    assert [(pod.kind, pod.name, pod.address, pod.weight) for pod in pods] == [
        ("a", "x", "h:1", 1),
        ("a", "y", "h:2", 3),
    ]


def test_a_balancer_is_refused_a_rule_that_it_does_not_have():
    with pytest.raises(Invalid, match="haproxy has no least_time rule"):
        reading({}, dispatch="least_time", balancer="haproxy")
    with pytest.raises(Invalid, match="needs balancer envoy"):
        reading({}, dispatch="two_choices", choice_count=3)
    with pytest.raises(Invalid, match="would never be full"):
        reading({"cores": 2}, dispatch="first_free")


NEW_FIELDS = [
    {"slowdown": {"4": 1.3, "16": 4}},
    {"cores": 1.5, "servers": 1},
    {"degraded": {"speed": 0.4, "mttf": "2d", "mttr": "20min"}},
    {"measured_up_to": "300/min"},
    {"max_rate": 5, "rate_window": "1min"},
    {"cost": "CHF 3/h", "count": 2},
    {"cost_per_job": 0.002},
    {"count": 3, "min_count": 0},
    {"count": 0, "max_count": 4},
    {"names": ["p", "q"]},
]


@pytest.mark.parametrize("seed", range(20))
def test_a_system_with_any_new_field_is_in_format_3_and_reads_back_whole(seed):
    random = np.random.default_rng(seed)
    chosen = random.choice(len(NEW_FIELDS), 1 + seed % 4, replace=False) if seed >= 10 else [seed]
    nodes = [{"name": f"k{index}"} | NEW_FIELDS[index] for index in chosen]
    zone = {"name": "zone", "nodes": [each["name"] for each in nodes], "mttf": "1y", "mttr": "2h"}
    system = reading({}, *nodes, shared_failures=[zone]).system
    document = json.loads(json.dumps(system_document(system)))
    again = read_system(json.dumps(document).encode())
    assert (format_of(document), again.system, again.warnings) == (3, system, [])
    assert system_document(again.system) == document
    if system.has_prices:
        assert [each.kind for each in again.system.nodes] == [each.kind for each in system.nodes]


def test_a_plain_count_stays_in_format_1():
    assert format_of(system_document(reading({"count": 3, "cost": 0}).system)) == 1
