"""The fields that describe real traffic and real balancers, on the way in and back out."""

import json

import pytest
import scipy.stats

from app.reading import format_of, read_system, system_document
from app.reading.notes import reading_notes
from solver.errors import ApportionError, Invalid, TooLarge
from solver.system import MAX_PERIODS, Period
from solver.wording import rate_text

NODE = {"name": "a", "service_rate": 10}
EVERYTHING = b"""
time_unit: ms
arrival_rate: 100/s
dispatch: Least-Connections
balancer: HAProxy
balancer_count: 3
detection_delay: 2s
retries: 2
timeout: 1min
service_shape: lognormal
load_profile: [{duration: 9s, factor: 0.9}, {duration: 1000, factor: 190%}, {duration: 1min, factor: 0}]
stages:
  - name: web
    nodes:
      - {name: a, service_time: 4, service_cv: 2, max_rate: 600/min, model: 3.50}
      - {name: b, service_time: {p50: 20ms, p99: 0.2s}}
  - name: db
    dispatch: first_free
    retries: 0
    timeout: none
    service_shape: [1, 2ms, 0.009s]
    nodes: [{name: c, service_time: 5ms, count: 2, servers: 3}]
"""


def reading_of(nodes=(NODE,), options=None, **fields):
    return read_system(json.dumps({"arrival_rate": 1, "nodes": nodes} | fields).encode(), **options or {})


def test_every_field_is_read_with_its_unit_and_a_stage_overrides_the_top():
    system = read_system(EVERYTHING).system
    web, db = system.stages
    balancers = [
        (pool.dispatch, pool.balancer, pool.balancer_count, pool.detection_delay, pool.retries, pool.timeout)
        for pool in (web, db)
    ]
    assert balancers == [
        ("least_connections", "haproxy", 3, 2000, 2, 60_000),
        ("first_free", "haproxy", 3, 2000, 0, None),
    ]
    assert system.load_profile == (Period(9000, 0.9), Period(1000, 1.9), Period(60_000, 0))
    a = web.nodes[0]
    assert (a.service_shape, a.service_cv, a.max_rate, a.model) == ("lognormal", 2, 0.01, "3.50")
    assert [node.service_shape for node in db.nodes] == [(1, 2, 9)] * 2


@pytest.mark.parametrize(
    "options", [{}, {"dispatch": "two_choices", "arrival_rate": "9/s", "strategy": "fixed"}]
)
def test_the_clean_and_the_written_documents_read_back_to_the_same_system(options):
    reading = read_system(EVERYTHING, **options)
    clean = system_document(reading.system)
    for document in (clean, reading.written):
        assert system_document(read_system(json.dumps(document).encode()).system) == clean
    assert read_system(json.dumps(clean).encode()).system == reading.system
    assert reading.written["timeout"] == "1min"


def test_defaults_are_left_out_so_that_a_system_keeps_its_id():
    defaults = {"dispatch": "random", "balancer": "nginx", "balancer_count": 1, "detection_delay": 0}
    document = system_document(reading_of(**defaults, retries=0, timeout=None, load_profile=[]).system)
    assert document == {"arrival_rate": 1, "time_unit": "s", "strategy": "selective", "nodes": [NODE]}
    assert format_of(document) == 1


@pytest.mark.parametrize(
    ("pool", "node"),
    [
        *(({field: 2}, {}) for field in ("balancer_count", "detection_delay", "retries", "timeout")),
        ({"dispatch": "round_robin"}, {}),
        ({"balancer": "envoy"}, {}),
        ({"service_shape": [1, 2]}, {}),
        ({}, {"service_shape": "lognormal"}),
        ({}, {"max_rate": 2}),
        ({}, {"model": "m"}),
    ],
)
def test_any_new_field_makes_format_2(pool, node):
    stage = pool | {"nodes": [NODE | node]}
    for reading in (reading_of(**stage), reading_of(None, stages=[{"nodes": [NODE]}, stage])):
        assert format_of(system_document(reading.system)) == 2


@pytest.mark.parametrize("given", [{"p50": 0.02, "p99": 0.2}, {"p99.9": 9, "P10": 1}, {"p90": 3, "p95": 4}])
def test_two_percentiles_give_the_lognormal_through_them(given):
    (node,) = reading_of([{"service_time": given}]).system.nodes
    spread = 1 + node.service_cv**2
    time = scipy.stats.lognorm(
        s=scipy.special.log1p(spread - 1) ** 0.5, scale=spread**-0.5 / node.service_rate
    )
    assert node.service_shape == "lognormal"
    assert time.mean() == pytest.approx(1 / node.service_rate)
    assert {name: time.ppf(float(name[1:]) / 100) for name in given} == pytest.approx(given)


@pytest.mark.parametrize(
    ("pool", "node", "field", "words"),
    [
        ({"dispatch": "fastest"}, {}, "dispatch", "'round_robin'"),
        ({"timeout": 0}, {}, "timeout", "above 0"),
        ({"detection_delay": "3/s"}, {}, "detection_delay", "a time"),
        ({"retries": 1.5}, {}, "retries", "whole number"),
        ({"load_profile": [{"duration": 1}]}, {}, "load_profile[0].factor", "required"),
        ({"load_profile": [{"duration": 0, "factor": 1}]}, {}, "load_profile[0].duration", "above 0"),
        ({"load_profile": [{"duration": 1, "factor": -1}]}, {}, "load_profile[0].factor", "negative"),
        ({"load_profile": [{"duration": 1, "factor": 0}]}, {}, "load_profile", "no job arrives"),
        ({"service_shape": [1, 2]}, {"service_cv": 2}, "nodes[0].service_cv", "contradicts"),
        ({"service_shape": [0, 0]}, {}, "service_shape", "above 0"),
        ({}, {"service_shape": [1, None]}, "nodes[0].service_shape[1]", "a time"),
        ({}, {"service_shape": "gamma"}, "nodes[0].service_shape", "lognormal or a list"),
        ({}, {"max_rate": 0}, "nodes[0].max_rate", "above 0"),
        ({}, {"service_time": {"p50": 1}}, "nodes[0].service_time", "exactly two"),
        ({}, {"service_time": {"p50": 1, "median": 2}}, "nodes[0].service_time", "exactly two"),
        ({}, {"service_time": {"p50": 1, "p100": 2}}, "nodes[0].service_time.p100", "not a percentile"),
        ({}, {"service_time": {"p50": 2, "p99": 1}}, "nodes[0].service_time.p99", "not be below p50"),
        ({}, {"service_time": {"p50": 1, "p51": 9}}, "nodes[0].service_time", "far apart"),
        ({}, {"service_time": {"p50": 1, "p99": 9}, "service_cv": 3}, "nodes[0].service_cv", "contradicts"),
        (
            {},
            {"service_time": {"p50": 1, "p99": 9}, "service_rate": 1},
            "nodes[0].service_rate",
            "contradicts",
        ),
    ],
)
def test_a_bad_value_is_refused_at_its_place(pool, node, field, words):
    with pytest.raises(ApportionError) as refusal:
        reading_of([{"service_time": 1} | node], **pool)
    assert refusal.value.facts["field"] == field
    assert words in refusal.value.detail


def test_a_profile_of_a_hundred_thousand_periods_is_read_even_as_yaml():
    periods = "".join(f"- {{duration: 1s, factor: {1 + index % 7}}}\n" for index in range(100_000))
    system = read_system(
        f"arrival_rate: 1\nnodes: [{{service_rate: 9}}]\nload_profile:\n{periods}".encode()
    ).system
    assert (len(system.load_profile), system.load_profile[-1]) == (100_000, Period(1, 5))
    assert format_of(system_document(system)) == 2


def test_a_longer_profile_and_too_many_times_are_refused():
    with pytest.raises(TooLarge, match=f"{MAX_PERIODS:,}"):
        reading_of(load_profile=[{"duration": 1, "factor": 1}] * (MAX_PERIODS + 1))
    with pytest.raises(TooLarge, match="in all"):
        reading_of([NODE | {"count": 5000}], service_shape=[1] * 5000)


def test_options_replace_the_rule_on_every_stage():
    system = read_system(EVERYTHING, dispatch="round_robin", balancer="envoy").system
    assert {(stage.dispatch, stage.balancer) for stage in system.stages} == {("round_robin", "envoy")}


@pytest.mark.parametrize(("data", "seen"), [(b"", {}), (b"retries: 1\n", {"retries": 1})])
def test_other_files_may_complete_the_document(data, seen):
    def complete(document):
        assert document == seen
        return document | {"arrival_rate": 2, "nodes": [NODE]}

    reading = read_system(data, complete=complete)
    assert (reading.system.arrival_rate, reading.written) == (2, seen | {"arrival_rate": 2, "nodes": [NODE]})


def test_a_question_may_need_no_arrival_rate():
    assert not reading_of(arrival_rate=None, options={"needs_arrival_rate": False}).has_arrival_rate
    assert reading_of(options={"needs_arrival_rate": False}).system.arrival_rate == 1
    with pytest.raises(Invalid, match="arrival_rate is required"):
        reading_of(arrival_rate=None)


@pytest.mark.parametrize(
    ("arrival_rate", "speed", "unit", "text"),
    [
        ("20/h", {"service_rate": 1}, "h", "1800/h"),
        ("30 rpm", {"service_rate": "9/s"}, "min", "30/min"),
        (0.1, {"service_rate": "90/h"}, None, "0.5/s"),
        (None, {"service_time": "4.5 min"}, "h", "1800/h"),
        (None, {"service_time": "4ms"}, None, "0.5/s"),
    ],
)
def test_messages_give_rates_in_the_users_unit_for_one_question(arrival_rate, speed, unit, text):
    with reading_notes() as notes:
        reading = reading_of([speed], {"needs_arrival_rate": False}, arrival_rate=arrival_rate)
        assert (reading.rate_unit, rate_text(0.5, "s")) == (unit, text)
    assert notes.added_to({}).get("rate_unit") == unit
    assert rate_text(0.5, "s") == "0.5/s"
