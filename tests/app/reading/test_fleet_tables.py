"""Node tables with prices, shared processors, slow spells and stages."""

import io
import json

import openpyxl
import pytest

import apportion
from app.reading import system_document
from tests.app.reading.test_everyday_tables import read, refusal_of, sample

HOUR = 3_600


def only_node(header, cell, delimiter=","):
    reading = read(f'name{delimiter}service_time{delimiter}"{header}"\na{delimiter}20ms{delimiter}"{cell}"\n')
    return reading.system.nodes[0], reading


def warned(reading, words):
    return [warning for warning in reading.warnings if words in warning]


@pytest.mark.parametrize(
    ("header", "cell", "hourly", "currency"),
    [
        ("Cost per hour", "62", 62, None),
        ("cost_per_hour", "0.38", 0.38, None),
        ("Cost/h", "$0.38", 0.38, "$"),
        ("Cost ($/h)", "0.38", 0.38, "$"),
        ("$/hr", "0.38", 0.38, "$"),
        ("usd_per_hour", "0.38", 0.38, "USD"),
        ("Price per hour (EUR)", "0.38", 0.38, "EUR"),
        ("Hourly cost", "0,38 €", 0.38, "€"),
        ("Hourly rate (£)", "45", 45, "£"),
        ("Cost per node per day", "48", 2, None),
        ("Monthly price", "$1,461.00", 2, "$"),
        ("Cost", "$12/d", 0.5, "$"),
        ("cost", "0.001", 3.6, None),
    ],
)
def test_a_cost_has_its_period_and_currency(header, cell, hourly, currency):
    node, reading = only_node(header, cell)
    assert (node.cost * HOUR, reading.system.currency) == (pytest.approx(hourly), currency)


@pytest.mark.parametrize("header", ["cost_per_job", "Cost per part", "Price/request ($)", "$ per call"])
def test_a_cost_for_each_job(header):
    node, _ = only_node(header, "0.002")
    assert (node.cost_per_job, node.cost) == (0.002, 0)


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Cost", "12000"),
        ("Price ($)", "12000"),
        ("Cost", "high"),
        ("Cost centre", "4711"),
        ("Price per 1k requests", "2"),
        ("Cost per core per hour", "0.04"),
        ("Budget ($)", "9"),
        ("Degraded", "no"),
        ("Slowdown", "10%"),
        ("vCPUs", "500m"),
        ("CPU", "45"),
        ("Replicas", "3"),
        ("Max", "7"),
        ("Kind", "spot"),
    ],
)
def test_a_column_with_another_meaning_is_ignored_with_a_warning(header, cell):
    _, reading = only_node(header, cell)
    assert reading.system == read("name,service_time\na,20ms\n").system
    assert warned(reading, f"Ignored the column '{header}'")


def test_a_row_of_units_may_name_a_currency_and_mixed_ones_are_refused():
    system = read("name,service time,cost\n,ms,€/h\na,20,3.6\n").system
    assert (system.nodes[0].cost, system.currency) == (pytest.approx(0.001), "€")
    refusal = refusal_of("name,service_time,Cost per hour\na,1,$2\nb,1,€2\n")
    assert refusal.detail.startswith("Row 3 (node 'b'): 'Cost per hour' is in €")


def test_ranges_of_counts_keep_a_kind_that_is_not_in_use():
    table = (
        "Kind,vCPUs,Service time (ms),Replicas,Min replicas,Max replicas\nsmall,2,20,3,1,9\nbig,8,15,0,0,4\n"
    )
    [stage] = read(table).system.stages
    kinds = [(node.kind or node.name, node.cores, node.min_count, node.max_count) for node in stage.nodes]
    assert kinds == [("small", 2, 1, 9)] * 3
    assert [(node.name, node.max_count) for node in stage.spare_kinds] == [("big", 4)]


@pytest.mark.parametrize(
    ("table", "capacity", "cores", "words"),
    [
        ("vCPUs,service time\n4,20ms", 200, 4, "'vCPUs' was taken as processors"),
        ("vCPUs,rps\n4,200", 200, 4, "each core has its share"),
        ("cores,workers,rps\n4,2,200", 200, 4, "each core has its share"),
        ("cores,rps per core\n4,50", 200, 4, "'cores' was taken as processors"),
        ("cores,workers,service time\n4,32,20ms", 200, 4, "'cores' was taken as processors"),
        ("vCPUs,workers,service time\n4,32,20ms", 1_600, None, "rename it cores"),
        ("cores,latency,capacity (rps)\n4,200ms,500", 500, None, "already give its capacity"),
    ],
)
def test_cores_are_shared_but_never_overrule_a_surer_figure(table, capacity, cores, words):
    reading = read(table)
    [node] = reading.system.nodes
    assert (node.capacity, node.cores) == (pytest.approx(capacity), cores)
    assert warned(reading, words)


@pytest.mark.parametrize(
    ("headers", "cells"),
    [
        ("slowdown|degraded", '{"8": 1.5, "64": 6}|{"speed": 0.5, "mttf": "2d", "mttr": "20min"}'),
        ("Slowdown|Degraded", "8: 1.5, 64: 6|speed 50%, mttf 2d, mttr 20min"),
        ("Slowdown|Slow speed (%)|Slow every (d)|Slow for (min)", "8=1,5; 64=6|50|2|20"),
        ("slowdown|degraded.speed|degraded_mttf|degraded_mttr", "8:1.5,64:6|0.5|2d|20min"),
    ],
)
def test_curves_spells_and_quotas_read_as_in_a_system_file(headers, cells):
    table = (
        f"service time|{headers}|Quota (rpm)|Quota window (s)|Measured up to (rps)\n20ms|{cells}|600|60|7\n"
    )
    node = {
        "service_time": "20ms",
        "slowdown": {"8": 1.5, "64": 6},
        "degraded": {"speed": 0.5, "mttf": "2d", "mttr": "20min"},
        "max_rate": 10,
        "rate_window": 60,
        "measured_up_to": 7,
    }
    assert system_document(read(table).system) == system_document(read(json.dumps({"nodes": [node]})).system)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("service_time,slowdown\n1,8: 2; 8: 3", "Row 2: slowdown must be as in"),
        ("rps,slowdown\n100,8: 2", "Row 2: slowdown needs the service_time"),
        ("service_time,Slow speed,Slow every,Slow for\n1,150%,2d,1h", "Row 2: 'Slow speed'"),
        ("service_time,Slow speed,Slow every\n1,50%,2d", "Row 2: degraded.mttr is required"),
        ("stage,service_time\n,1\ncut,1\npack,1", "Row 2: stage is empty"),
        ("stage,service_rate\ncut,1\nmill,0\npack,1", "Row 3: stage is 'mill', where no node"),
    ],
)
def test_a_bad_cell_is_refused_at_its_row(table, words):
    assert words in refusal_of(table).detail


def stages_of(reading):
    return [(stage.name, [node.name for node in stage.nodes]) for stage in reading.system.stages]


def test_a_stage_column_makes_a_pipeline_and_says_what_it_leaves_out():
    reading = read(sample("line.csv"), arrival_rate="150/h")
    assert stages_of(reading) == [
        ("Cut", ["Saw-1", "Saw-2"]),
        ("Mill", ["CNC-1", "CNC-2"]),
        ("Inspect", ["CMM-1"]),
    ]
    assert all(node.queue_limit is None for node in reading.system.nodes)
    for words in ("'Cut', then 'Mill', then 'Inspect'", "'Buffer': a full buffer", "Add a column service_cv"):
        assert warned(reading, words)


def test_a_cycle_time_with_a_spread_needs_no_note():
    reading = read("machine,cycle time (s),cycle time CV\nsaw,20,0\n")
    assert (reading.system.nodes[0].service_cv, reading.warnings) == (0, [])


def test_stages_are_gathered_and_go_by_their_numbers():
    table = "name,step,service_time,dispatch\na,Op 100,1,random\nb,Op 20,1,round_robin\nc,op100.,1,\n"
    reading = read(table)
    assert stages_of(reading) == [("Op 20", ["b"]), ("Op 100", ["a", "c"])]
    assert [stage.dispatch for stage in reading.system.stages] == ["round_robin", "random"]


def test_one_stage_is_a_pool():
    assert (
        read("name,stage,service_time\na,prod,1\nb,prod,2").system
        == read("name,service_time\na,1\nb,2").system
    )


def test_a_workbooks_merged_stage_cells():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [("Stage", "Machine", "Parts per hour"), ("Cut", "a", 9), (None, "b", 8), ("Pack", "a", 30)]:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save(saved)
    assert stages_of(read(saved.getvalue(), arrival_rate="1/h")) == [("Cut", ["a", "b"]), ("Pack", ["a"])]


def test_a_pipelines_faults_name_their_rows_and_places():
    refusal = refusal_of("name,stage,service_time\na,cut,1\nb,pack,soon\nc,cut,never\nb,pack,1\n")
    assert [(fault["row"], fault["field"]) for fault in refusal.facts["errors"]] == [
        (3, "stages[1].nodes[0].service_time"),
        (4, "stages[0].nodes[1].service_time"),
        (5, "stages[1].nodes[1].name"),
    ]


def test_a_table_that_lacks_only_repair_times_comes_back_to_be_completed():
    written = refusal_of("name,service_time,uptime\na,1,99%\nb,2,99.9%\n").facts["written"]
    assert written["nodes"][1] == {"name": "b", "service_time": "2", "availability": "99.9%"}
    assert "written" not in refusal_of("name,service_time,uptime\na,1,99%\nb,soon,99.9%\n").facts


def test_a_frame_says_what_its_units_are():
    """One M/M/1 queue, whose mean time is 1 / (5 - 3) minutes."""
    system = {"arrival_rate": 3, "time_unit": "min", "nodes": [{"service_rate": 5, "cost": "$60/h"}]}
    frame = apportion.evaluate(system, percentiles=[99], sensitivity=True).to_frame()
    assert frame.attrs["units"] == {
        "mean_response_time": "min",
        "p99": "min",
        "throughput": "1/min",
        "cost": "$/min",
    }
    row = frame.loc[0, ["mean_response_time", "cost", "time_unit", "currency"]]
    assert list(row) == [pytest.approx(0.5), pytest.approx(1), "min", "$"]
    swept = apportion.sweep(system, start=1, stop=4, points=2).to_frame()
    assert swept.attrs["units"]["arrival_rate"] == "1/min"
