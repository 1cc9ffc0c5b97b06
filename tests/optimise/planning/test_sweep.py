"""Sweeps, against M/M/1 formulas and against solving each point afresh."""

import json
import pickle
from dataclasses import replace

import pytest

from optimise import optimise
from optimise.planning.sweep import sweep
from solver import evaluate
from solver.errors import Invalid, TooLarge, Unsupported
from solver.report import as_json
from solver.system import Node, Stage, System
from tests.random_pools import random_pool
from tests.reference import case, system_of

SINGLE = System.pool(3, [Node("db.eu.1", 5)])
PAIR = system_of(case("pools", "Thomas fig. 4.5, selective"))
PIPELINE = System(
    3, (Stage((Node("a", 5),), name="front.end"), Stage((Node("a", 7), Node("b", 7)), name="back"))
)


def times(result):
    return [point.get("mean_response_time") for point in as_json(result)["points"]]


def test_refused_points_are_marked_and_the_rest_go_on():
    result = sweep(SINGLE, start=6, stop=0, points=4)
    overloaded, solved, _, idle = json.loads(json.dumps(as_json(result)))["points"]
    assert times(result) == [None, pytest.approx(1), pytest.approx(1 / 3), None]
    assert (overloaded["value"], overloaded["code"], overloaded["max_arrival_rate"]) == (6, "unstable", 5)
    assert (solved["value"], solved["nodes"][0]["name"], idle["code"]) == (4, "db.eu.1", "invalid")
    assert "overloaded" in sweep(SINGLE, start=6, stop=7).warnings[0]


@pytest.mark.parametrize(
    ("field", "value", "change"),
    [
        ("service_rate", 14, {"service_rate": 14}),
        ("service_time", 0.05, {"service_rate": 20}),
        ("mttf", 50, {"failure_rate": 0.02}),
        ("failure_rate", 0, {"failure_rate": 0}),
        ("mttr", 2, {"repair_rate": 0.5}),
        ("repair_rate", 3, {"repair_rate": 3}),
        ("weight", 0.7, {"weight": 0.7}),
        ("servers", 2, {"servers": 2}),
        ("queue_limit", 4, {"queue_limit": 4}),
        ("repair_cv", 2, {"repair_cv": 2}),
    ],
)
def test_each_field_of_a_node(field, value, change):
    changed = System.pool(15, [replace(PAIR.nodes[0], **change), PAIR.nodes[1]])
    result = sweep(PAIR, vary=f"n1.{field}", start=value, stop=value, points=1)
    assert times(result) == [pytest.approx(evaluate(changed).mean_response_time)]


def test_outage_length_keeps_availability():
    short, long = sweep(PAIR, vary="outage_length", start=1, stop=10, points=2).points
    slow = [replace(node, failure_rate=0.001, repair_rate=node.repair_rate / 10) for node in PAIR.nodes]
    assert long.mean_response_time == pytest.approx(evaluate(System.pool(15, slow)).mean_response_time)
    assert long.nodes[0].availability == pytest.approx(short.nodes[0].availability)


def test_names_with_dots_stages_and_groups():
    def time(system, vary):
        return times(sweep(system, vary=vary, start=4, stop=4, points=1))[0]

    group = System.pool(6, [Node("web-1", 9), Node("web-2", 9), Node("web-cache", 3)])
    assert time(SINGLE, "db.eu.1.service_rate") == pytest.approx(1)
    assert time(PIPELINE, "front.end.a.service_rate") == pytest.approx(1 + 1 / 5.5)
    assert time(PIPELINE, "b.service_rate") == pytest.approx(1 / 2 + (1 / 5.5 + 1 / 2.5) / 2)
    assert time(group, "web.service_rate") == pytest.approx((1 / 2 + 1 / 2 + 1) / 3)
    assert time(group, "web-2.service_rate") == pytest.approx((1 / 7 + 1 / 2 + 1) / 3)


def test_whole_numbers_are_not_repeated():
    result = sweep(SINGLE, vary="db.eu.1.servers", start=1, stop=3)
    assert [point.value for point in result.points] == [1, 2, 3]


@pytest.mark.parametrize(
    ("system", "options", "error", "words"),
    [
        (PAIR, {"points": 10**9, "vary": "nonsense"}, TooLarge, "1,000 points"),
        (PAIR, {"vary": "arival_rate"}, Invalid, "Did you mean 'arrival_rate'"),
        (PAIR, {"vary": "n3.mttr"}, Invalid, "unknown node 'n3'"),
        (PAIR, {"vary": "n1.weight", "optimise": True}, Invalid, "both varied and optimised"),
        (PAIR, {"start": 0, "log": True}, Invalid, "above 0"),
        (PAIR, {"vary": "n1.repair_cv", "method": "lumped", "start": 3}, Unsupported, "cannot model"),
        (SINGLE, {"vary": "db.eu.1.mttr"}, Invalid, "never fails"),
        (PIPELINE, {"vary": "a.service_rate"}, Invalid, "Name the stage"),
        (PIPELINE, {"method": "exact"}, Unsupported, "stages in series"),
    ],
)
def test_a_mistake_common_to_all_points_is_one_error(system, options, error, words):
    with pytest.raises(error, match=words):
        sweep(system, **{"start": 1, "stop": 2, **options})


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rising", [True, False])
def test_warm_starts_find_the_same_optima_and_keep_the_users_baseline(seed, rising):
    system = random_pool(seed, 3)
    start, stop = sorted([system.arrival_rate / 50, system.arrival_rate], reverse=not rising)
    for point in sweep(system, start=start, stop=stop, points=3, optimise=True).points:
        cold = optimise(replace(system, arrival_rate=point.value))
        assert point.mean_response_time <= cold.mean_response_time * (1 + 1e-5)
        assert point.baselines["current"].objective_value == cold.baselines["current"].objective_value


@pytest.mark.parametrize("system", [PAIR, PAIR.with_strategy("table")], ids=["weights", "table"])
def test_any_mapper_gives_the_same_answer(system):
    def backwards_and_pickled(function, items):
        function = pickle.loads(pickle.dumps(function))
        return [pickle.loads(pickle.dumps(function(item))) for item in items[::-1]][::-1]

    options = {"start": 5, "stop": 20, "points": 7, "optimise": True}
    assert sweep(system, **options, mapper=backwards_and_pickled) == sweep(system, **options)
