"""JSON and YAML system files."""

import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.reading import read_system, system_document
from app.reading.units import read_rate, read_share, read_time
from solver.errors import ApportionError, Invalid, TooLarge, Unreadable, Unsupported
from solver.system import Node, TableRow
from tests.reference import cases, system_of

EXAMPLES = Path(__file__).parents[3] / "examples"
SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def read(document, **options):
    return read_system(json.dumps(document).encode(), **options).system


def pool(*nodes, **fields):
    return {"arrival_rate": 1, "nodes": list(nodes), **fields}


def stage(name, *nodes, **fields):
    return {"name": name, "nodes": [{"name": node, "service_rate": 9} for node in nodes], **fields}


EVERYTHING = {
    "description": "Every field",
    "arrival_rate": "2/s",
    "time_unit": "minutes",
    "accepts_when_down": False,
    "stages": [
        {
            "name": "front.end",
            "accepts_when_down": True,
            "next": {"back": "90%"},
            "nodes": [
                {"name": "web", "count": 2, "service_time": "3s", "weight": 2, "address": "10.0.0.{n}:80"},
                {"name": "é\n<b>", "service_rate": 7, "mttr": 3, "weight": 0, "accepts_when_down": False},
            ],
            "routing_table": [{"down": ["web-2", "web-1"], "weights": {"web-2": 1}, "probability": 0.1}],
        },
        {
            "name": "back",
            "strategy": "fixed",
            "arrival_rate": 3,
            "next": {},
            "nodes": [
                {"name": "web-1", "service_rate": 50, "mtbf": "1d", "mttr": "30s", "repair_cv": 0}
                | {"servers": 4, "queue_limit": 9, "on_failure": "flush", "service_cv": 2}
            ],
        },
    ],
    "shared_failures": [{"name": "rack", "nodes": ["back.web-1", "web"], "mttf": "1h", "mttr": 2}],
}


@pytest.mark.parametrize("file", ["pools", "large-pools", "lossy-pools", "networks"])
def test_reference_systems_are_read_as_given(file):
    for case in cases(file):
        assert repr(read(case["system"]).nodes) == repr(read(system_document(system_of(case))).nodes)
        assert read(case["system"]) == system_of(case)


def test_every_field_reaches_the_system():
    system = read(EVERYTHING)
    front, back = system.stages
    assert (system.arrival_rate, system.time_unit) == (120, "min")
    assert [(node.name, node.weight, node.address, node.accepts_when_down) for node in front.nodes] == [
        ("web-1", 2, "10.0.0.1:80", True),
        ("web-2", 2, "10.0.0.2:80", True),
        ("é\n<b>", 0, None, False),
    ]
    assert (front.nodes[0].service_rate, front.strategy, front.next) == (20, "table", {"back": 0.9})
    assert front.routing_table == (TableRow(("web-1", "web-2"), {"web-2": 1}),)
    assert (back.strategy, back.arrival_rate) == ("fixed", 3)
    assert back.nodes == (Node("web-1", 50, 1 / 1440, 2, None, False, 4, 9, "flush", 0, 2),)
    (rack,) = system.shared_failures
    assert rack.nodes == (("back", "web-1"), ("front.end", "web-1"), ("front.end", "web-2"))
    assert (rack.failure_rate, rack.repair_rate) == (1 / 60, 0.5)


def test_the_document_reads_back_exactly_and_without_warnings():
    system = read(EVERYTHING)
    again = read_system(json.dumps(system_document(system)).encode())
    # A node's name, weight and address are not part of its equality.
    assert (repr(again.system), again.warnings) == (repr(system), [])


def test_one_system_has_one_document():
    terse = b"nodes: [{service_time: 4ms, name: a, servers: 1, weight: -0.0}]\narrival_rate: 120/min"
    plain = pool({"name": "a", "service_rate": 250.0, "weight": 0}, arrival_rate=2, description="other")
    assert json.dumps(system_document(read_system(terse).system)) == json.dumps(system_document(read(plain)))


@pytest.mark.parametrize(
    ("reader", "text", "expected"),
    [
        (read_time, "4 µs", 4e-6),
        (read_time, "10 Minutes", 600),
        (read_time, "1h30m", 5400),
        (read_time, "1 day, 01:30:00", 91_800),
        (read_time, "PT1H30M", 5400),
        (read_time, "1e3ms", 1),
        (read_time, "1y", 365.25 * 86_400),
        (read_rate, "120/min", 2),
        (read_rate, "7200 requests per hour", 2),
        (read_rate, "120 rpm", 2),
        (read_rate, "1/4ms", 250),
        (read_share, "99.9 %", 0.999),
    ],
)
def test_units(reader, text, expected):
    assert reader(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    "text", ["1:30", "3M", "5k/s", "5 MB/s", "1,200", "1_0", "1h-5min", "1/0s", "nan", "P", ""]
)
def test_unclear_quantities_are_refused(text):
    for reader in (read_time, read_rate):
        with pytest.raises(Invalid, match="speed must be"):
            reader(text, name="speed")


@pytest.mark.parametrize(
    "fields",
    [
        {"availability": "99.9%", "mttr": 10},
        {"availability": 99.9, "mttf": 9990},
        {"availability": 0.999, "mttf": 9990, "mttr": 10},
        {"mtbf": 9990, "mttf": 9990, "repair_rate": 0.1, "mttr": "10s"},
    ],
)
def test_ways_to_give_outages(fields):
    (node,) = read(pool({"service_rate": 5, **fields})).nodes
    assert (node.failure_rate, node.repair_rate) == pytest.approx((1 / 9990, 0.1), rel=1e-15)


def test_a_repair_time_alone_earns_a_warning():
    reading = read_system(json.dumps(pool({"name": "a", "service_rate": 5, "mttr": 1})).encode())
    assert not reading.system.nodes[0].fails
    assert "no mttf: node 'a'" in reading.warnings[0]


def test_made_up_names_avoid_given_ones():
    system = read(pool({"service_rate": 1}, {"name": "node1", "service_rate": 1}))
    assert [node.name for node in system.nodes] == ["node1_", "node1"]


def test_options():
    document = pool({"service_rate": 5})
    assert read(document, arrival_rate="3/s", time_unit="min").arrival_rate == 180
    with pytest.raises(Invalid, match="contradicts"):
        read(document | {"time_unit": "h"}, time_unit="min")


@pytest.mark.parametrize(
    ("fields", "kind", "field", "words"),
    [
        ({"mttf": 9, "mttr": -1}, Invalid, "mttr", "must not be negative"),
        ({"mttf": 9, "mttr": 0}, Invalid, "mttr", "must be above 0"),
        ({"mttf": 9}, Invalid, "mttr", "is required"),
        ({"failure_rate": 9}, Invalid, "repair_rate", "is required"),
        ({"failure_rate": 9, "repair_rate": 0}, Invalid, "repair_rate", "above 0"),
        ({"mtbf": 0, "mttr": 1}, Invalid, "mtbf", "Leave it out"),
        ({"mttf": "3 fortnights", "mttr": 1}, Invalid, "mttf", "must be a time"),
        ({"mttf": 1e300, "mttr": 1}, Unsupported, "mttf", "Check its unit"),
        ({"mttf": 5e-324, "mttr": 1}, Unsupported, "mttf", "Check its unit"),
        ({"mttf": float("nan")}, Invalid, "mttf", "NaN"),
        ({"mttf": 10**400}, Invalid, "mttf", "too large"),
        ({"service_rate": None}, Invalid, "service_rate", "or service_time is required"),
        ({"service_rate": True}, Invalid, "service_rate", "not true"),
        ({"service_time": "1s"}, Invalid, "service_time", "contradicts service_rate"),
        ({"failure_rate": 0, "mttf": 5, "mttr": 1}, Invalid, "mttf", "contradicts failure_rate"),
        ({"mttf": 99, "mttr": 1, "availability": "99.9%"}, Invalid, "availability", "contradicts"),
        ({"mttf": 99, "availability": 1}, Invalid, "availability", "contradicts"),
        ({"availability": "99%"}, Invalid, "availability", "needs mttr"),
        ({"availability": 1.5, "mttr": 1}, Invalid, "availability", "at most 1"),
        ({"mtr": 1}, Invalid, "mtr", "Did you mean 'mttr'?"),
        ({"servers": 1.5}, Invalid, "servers", "whole number"),
        ({"servers": True}, Invalid, "servers", "not true"),
        ({"count": 0}, Invalid, "count", "at least 1"),
        ({"count": 1e9}, TooLarge, "count", "limit of 5,000"),
        ({"on_failure": "drop"}, Invalid, "on_failure", "'flush'"),
        ({"address": "\ud800"}, Invalid, "address", "surrogate"),
    ],
)
def test_a_bad_field_is_named_as_the_user_wrote_it(fields, kind, field, words):
    with pytest.raises(kind) as refusal:
        read(pool({"name": "a", "service_rate": 5, "count": 3}, {"name": "b", "service_rate": 5, **fields}))
    assert refusal.value.facts["field"] == f"nodes[1].{field}"
    assert refusal.value.detail.startswith(f"Node 'b': {field} ")
    assert words in refusal.value.detail


@pytest.mark.parametrize(
    ("fields", "field", "words"),
    [
        ({}, "nodes", "(or stages) is required"),
        ({"nodes": []}, "nodes", "at least one"),
        ({"nodes": [3]}, "nodes[0]", "an object"),
        ({"nodes": [{"service_rate": 1, "weight": 1}, {"service_rate": 1}]}, "nodes[1].weight", "or none"),
        ({"stages": [stage("s", "a")], "nodes": [{}]}, "nodes", "beside stages"),
        ({"stages": [stage("s", "a", "a")]}, "stages[0].nodes[1].name", "Stage 's', node 'a': name is a dup"),
        ({"stages": [stage("s", "a"), stage("s", "a")]}, "stages[1].name", "duplicate"),
        ({"stages": [stage("s", "a", next={"t": 1})]}, "stages[0].next", "unknown stage 't'"),
        (
            {"stages": [stage("s", "a", routing_table=[{"down": ["z"], "weights": {}}])]},
            "stages[0].routing_table[0]",
            "unknown node 'z'",
        ),
        (
            {"stages": [stage("s", "a"), stage("t", "a")]}
            | {"shared_failures": [{"nodes": ["a"], "mttf": 9, "mttr": 1}]},
            "shared_failures[0].nodes[0]",
            "STAGE.NODE",
        ),
    ],
)
def test_a_bad_structure_is_located(fields, field, words):
    with pytest.raises(Invalid) as refusal:
        read({"arrival_rate": 1, **fields})
    assert refusal.value.facts["field"] == field
    assert words in refusal.value.detail


ALIAS_BOMB = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12))
BAD_FILES = {
    "empty": (b" \n", Unreadable, "empty"),
    "prose": (b"hello\nworld", Unreadable, "not JSON, YAML"),
    "cut short": (b'{"nodes": [\n{', Unreadable, "line 2"),
    "comment": (b'// mine\n{"nodes": []}', Unreadable, "no comments"),
    "workbook": (b"PK\x03\x04...", Unreadable, "as CSV"),
    "list": (b"[1]", Invalid, "must be an object"),
    "repeated key": (b'{"nodes": [{"mttr": 1, "mttr": 2}]}', Invalid, "Node 1: mttr is given more than once"),
    "repeated YAML key": (b"nodes: []\nnodes: []", Invalid, "nodes is given more than once"),
    "long integer": (b'{"arrival_rate": ' + b"9" * 100_000 + b"}", Invalid, "too large"),
    "surrogate key": (b'{"\\ud800": 1}', Invalid, "surrogate"),
    "deep JSON": (b"[" * 100_000, TooLarge, "nested"),
    "deep YAML": (b"nodes: " + b"[" * 100_000, TooLarge, "nested"),
    "alias bomb": (ALIAS_BOMB.encode(), TooLarge, "aliases"),
    "alias loop": (b"nodes: &a [*a]", Unreadable, "no complete anchor"),
    "Python tag": (b"nodes: !!python/tuple [1]", Unreadable, "not allowed"),
    "two documents": (b"nodes: []\n---\nnodes: []", Unreadable, "second document"),
    "sexagesimal": (b"nodes: [{service_time: 1:30}]", Invalid, "must be a time"),
    "many counts": (b"nodes: [" + b"{count: 5000}," * 2000 + b"]", TooLarge, "10,000,000 nodes"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_files(name):
    data, kind, words = BAD_FILES[name]
    with pytest.raises(kind, match=words) as refusal:
        read_system(data)
    assert len(refusal.value.detail.encode()) < 300


@pytest.mark.parametrize("start", [b"", b"# A comment\n"])
@pytest.mark.parametrize("file", ["providers.yaml", "servers.csv"])
def test_a_file_stripped_of_line_breaks_gets_the_curl_hint(file, start):
    with pytest.raises(ApportionError, match="--data-binary"):
        read_system((start + (EXAMPLES / file).read_bytes()).replace(b"\n", b""), arrival_rate="1")


def test_yaml_keeps_names_and_numbers_as_typed():
    text = "arrival_rate: 1e-3\nnodes:\n- &a {name: no, service_rate: 010, accepts_when_down: no}\n"
    nodes = read_system(f"{text}- {{name: 1.10, <<: *a}}\n---\n".encode()).system.nodes
    assert [(node.name, node.service_rate, node.accepts_when_down) for node in nodes] == [
        ("no", 10, False),
        ("1.10", 10, False),
    ]


@pytest.mark.parametrize(
    ("file", "nodes"),
    [("gateway.json", 4), ("thesis-figure-4.8.json", 5), ("web-pool.json", 20), ("providers.yaml", 3)],
)
def test_examples(file, nodes):
    reading = read_system((EXAMPLES / file).read_bytes())
    assert (len(reading.system.nodes), reading.warnings) == (nodes, [])


def places(value, path=()):
    parts = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for step, part in parts:
        yield (*path, step)
        yield from places(part, (*path, step))


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
VALUES = SCALARS | st.lists(SCALARS, max_size=2) | st.dictionaries(st.text(max_size=3), SCALARS, max_size=2)


@SEEDED
@given(st.sampled_from(list(places(EVERYTHING))), VALUES)
def test_any_change_gives_a_refusal_or_a_system_that_reads_back(path, value):
    parent = document = json.loads(json.dumps(EVERYTHING))
    for step in path[:-1]:
        parent = parent[step]
    parent[path[-1]] = value
    try:
        system = read(document)
    except ApportionError as refusal:
        facts = refusal.facts
    else:
        assert repr(read(system_document(system))) == repr(system)
        return
    assert facts["field"]
