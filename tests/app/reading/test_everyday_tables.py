"""Node tables in people's own words, as text and in workbooks."""

import io
import json

import openpyxl
import pytest

from app.reading import read_system
from solver.errors import ApportionError, Invalid, Unreadable
from solver.system import Period
from tests.reference import DATA

INPUTS = DATA / "inputs"


def read(file, **options):
    return read_system(file.encode() if isinstance(file, str) else file, **{"arrival_rate": 1} | options)


def sample(name):
    return (INPUTS / "systems" / name).read_bytes()


def refusal_of(file, **options):
    with pytest.raises(ApportionError) as refusal:
        read(file, **options)
    return refusal.value


def test_workers_are_servers():
    reading = read(sample("workers.csv"))
    nodes = [(node.name, node.servers, node.service_rate) for node in reading.system.nodes]
    assert (nodes, reading.warnings) == ([("web1", 64, 25), ("web2", 64, 25), ("web3", 32, 20)], [])


def test_a_factorys_table_keeps_its_units():
    reading = read(sample("factory.csv"), arrival_rate="20/h")
    lathe = reading.system.nodes[0]
    assert [1 / lathe.service_rate, 1 / lathe.failure_rate, 1 / lathe.repair_rate] == pytest.approx(
        [270, 432_000, 10_800]
    )
    assert reading.rate_unit == "h"
    [warning] = reading.warnings
    assert "taken as exponential" in warning
    assert reading.written["nodes"][0] == {
        "name": "Lathe A",
        "service_time": "4.5 min",
        "mtbf": "120 h",
        "mttr": "3 h",
    }


def test_zeros_mean_never_and_no_capacity():
    expected = json.loads((INPUTS / "expected.json").read_text())["zeros.csv"]["nodes"]
    reading = read(sample("zeros.csv"))
    assert [node.name for node in reading.system.nodes] == list(expected)
    for node in reading.system.nodes:
        times = [1 / rate if rate else None for rate in (node.failure_rate, node.repair_rate)]
        assert [node.service_rate, *times] == pytest.approx(list(expected[node.name].values()))
    assert reading.warnings == [
        "Ignored the column 'Site'.",
        "Left out, having no capacity: node 'U5'.",
        "An MTTF of 0 was taken to mean that the node never fails: rows 7, 8 and 10.",
    ]


# Each is a node of 8 servers that take 40 ms.
@pytest.mark.parametrize(
    ("file", "said"),
    [
        *((f"name,{word},service_rate\na,8,25", None) for word in ("threads", "Slots", "max_concurrency")),
        ("name,No. of workers,service_rate\na,8,25", None),
        ("name,workers,Avg latency (ms)\na,8,40", "one server needs for a job, with no waiting"),
        ("name,workers,latency\na,8,0.04", "Numbers with no unit"),
        ("name,slots,Cycle time (s/part)\na,8,0.04", "one server"),
        *((f"name,workers,{word}\na,8,200", "whole node") for word in ("speed", "RPS", "capacity", "req/s")),
        ("name,workers,Throughput (parts/h)\na,8,720000", "whole node"),
        ("name,workers,max rpm\na,8,12000", "whole node"),
        ("name,workers,capacity\na,8,12000/min", "whole node"),
        ("name,workers,rps per worker\na,8,25", None),
        ("name,workers per host,speed (req/s per node)\na,8,200", None),
        ("name,latency (ms),capacity (rps)\na,40,200", "gives the servers"),
        ("name,workers,service_time,rps\na,8,40ms,3", "Ignored the column 'rps'"),
        (
            "name,servers,workers,service_rate,latency\na,8,2,25,9",
            "Ignored the columns 'workers' and 'latency'",
        ),
        ("name,workers,service time\n,#,ms\na,8,40", None),
        ("name,workers,service rate\nunit,-,1/min\na,8,1500", None),
        ("name;workers;service time (ms)\n[text];[pcs];[ms]\na;8;40", None),
        ("Lathe,workers,service_rate\na,8,25", "named from the column 'Lathe'"),
        ("name,workers,service_rate,p50,p99\na,8,25,1,2", "Ignored p50 and p99"),
        ("name,workers,service_rate,SLA\na,8,25,gold", "Ignored the column 'SLA'"),
        ("name,workers,service_rate,SLA\na,8,25,99.9%", "needs a column mttr"),
        ("name,workers,service_rate,mttf,mttr,availability\na,8,25,,0,100%", None),
        ("name,workers,service_rate\na,8,25\nb,0,25", "no capacity: node 'b'"),
    ],
)
def test_everyday_words_give_the_same_node_and_say_what_was_taken(file, said):
    reading = read(file)
    (node,) = reading.system.nodes
    assert (node.name, node.servers, node.service_rate, node.fails) == ("a", 8, pytest.approx(25), False)
    assert said in " ".join(reading.warnings) if said else reading.warnings == []
    assert read(json.dumps(reading.written)).system == reading.system


def test_a_capacity_that_could_be_servers_or_a_rate_is_not_guessed():
    reading = read("name,cycle time (min),capacity\na,2,3")
    assert (reading.system.nodes[0].servers, reading.system.nodes[0].service_rate) == (1, 1 / 120)
    assert "jobs at once or a rate" in reading.warnings[0]


def test_a_missing_count_of_workers_is_not_taken_as_one_in_silence():
    (warning,) = read("name,workers,service_rate\na,64,1\nb,n/a,1").warnings
    assert warning == "An empty cell under 'workers' was taken as one server. This is about row 3."


def test_a_first_node_is_not_taken_for_a_row_of_units():
    assert [node.service_rate for node in read("name,service_rate\nms,1/s\nb,2").system.nodes] == [1, 2]


@pytest.mark.parametrize("header", ["SLA", "Uptime SLA (%)", "uptime"])
def test_an_sla_is_an_availability(header):
    (node,) = read(f"name,service_rate,{header},mttr\na,1,99.9,10min").system.nodes
    assert node.availability == pytest.approx(0.999, abs=1e-12)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("p50,p99", "20ms,0.2"),
        ("P99 latency (ms),Median latency (ms)", "200,20"),
        ("service_time_p50_ms,service_time_p99_ms", "20,200"),
        ("service_time.p50,service_time.p99", "20ms,200ms"),
        ("50th percentile (ms),p95 (ms),99th percentile (ms)", "20,150,200"),
        ("latency p50,latency p99", "ms,ms\nb,20,200"),
    ],
)
def test_percentiles_in_columns(header, cells):
    expected = read("nodes: [{service_time: {p50: 20ms, p99: 200ms}}]").system.nodes[0]
    assert read(f"name,{header}\n,{cells}").system.nodes[0].behaviour == expected.behaviour


def test_the_new_fields_in_a_table():
    reading = read(
        "name,service_rate,service_shape,max_rate (1/min),model,dispatch,balancer,balancer_count,"
        "detection_delay,retries,Timeout (ms),load_profile\n"
        "a,1,lognormal,30,m,round robin,envoy,2,5s,1,1500,9s x 0.9; 1min x 2\n"
        'b,1,1ms; 3ms,unlimited,m,round robin,,,,,1500,\nc,1,"[1, 2]",,,,,,,,,'
    )
    (pool,) = reading.system.stages
    assert [(node.service_shape, node.max_rate, node.model) for node in pool.nodes] == [
        ("lognormal", 0.5, "m"),
        ((0.001, 0.003), None, "m"),
        ((1, 2), None, None),
    ]
    assert (pool.dispatch, pool.balancer, pool.balancer_count) == ("round_robin", "envoy", 2)
    assert (pool.detection_delay, pool.retries, pool.timeout) == (5, 1, 1.5)
    assert (reading.system.load_profile, reading.warnings) == ((Period(9, 0.9), Period(60, 2)), [])


def test_a_pools_field_that_differs_by_row_is_not_used():
    reading = read("name,service_rate,timeout\na,1,5\nb,1,6")
    assert reading.system.stages[0].timeout is None
    assert "its rows differ" in reading.warnings[0]


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("name,workers,threads,latency\na,1,2,3", "'workers' and 'threads' both give servers"),
        ("name,speed (tokens/s)\na,1", "'speed (tokens/s)' looks like the speed"),
        ("name,p50 (ticks),p99\na,1,2", "'p50 (ticks)' looks like p50"),
        ("name,p99\na,1", "two percentiles"),
        ("name,p50,p99 (ms)\na,1,2", "'p99 (ms)' of '2 ms' must not be below p50"),
        ("name,p50,p99\na,1,", "p50 needs a second percentile"),
        ("name,service time (s)\n,ms\na,1", "Row 2: 'ms' contradicts"),
        ("name,service time,mttr\n,ms,shifts\na,1,2", "'mttr (shifts)' looks like mttr"),
        ("name,workers,rps\na,2,-4", "'rps' must not be negative, but is '-4 rps'"),
        ("name,service_rate\na,0", "must be above 0"),
        ("name,service_rate,mttf,mttr\na,1,5,0", "mttr must be above 0"),
        ("name,service_rate,mttf,mttr,uptime\na,1,0,5,99%", "contradicts"),
        ("name,service_rate,load_profile\na,1,busy", "9s x 0.9"),
    ],
)
def test_what_cannot_be_read_is_named(file, words):
    assert words in refusal_of(file).detail


def test_all_bad_rows_are_refused_at_once_with_the_warnings():
    error = refusal_of(
        "name,service_rate,workers,weight,rack\ngood,1,1,1\na,fast,1,1\nb,1,two,1\n"
        'c,"1,250",1,1\nd,1,1,1,x,y\ngood,1,1,1\ne,1,1,\nfine,2,2,2'
    )
    assert [(each["row"], each.get("field")) for each in error.facts["errors"]] == [
        (3, "nodes[1].service_rate"),
        (4, "nodes[2].servers"),
        (5, "nodes[3].service_rate"),
        (6, None),
        (7, "nodes[4].name"),
        (8, "nodes[5].weight"),
    ]
    assert all(each["detail"] in error.detail for each in error.facts["errors"])
    assert (error.facts["row"], error.facts["warnings"]) == (3, ["Ignored the column 'rack'."])


def test_a_long_list_of_bad_rows_numbers_them_all():
    error = refusal_of("name,service_rate\n" + "".join(f"n{index},-1\n" for index in range(30)))
    assert error.detail.endswith("The other rows: 22, 23, 24, 25, 26, 27, 28, 29, 30, 31.")


def test_rows_keep_their_numbers_when_another_file_adds_nodes():
    def complete(document):
        return {"nodes": [{"name": "new", "service_rate": 1}, document["nodes"][0] | {"service_rate": 1}]}

    with pytest.raises(Invalid, match=r"Row 2 \(node 'a'\): 'workers'"):
        read("name,workers\na,many", complete=complete)


def test_a_workbook_reads_as_its_csv_and_a_sheet_can_be_chosen():
    book = openpyxl.Workbook()
    book.active.append(["Notes: none"])
    for title, workers in (("Today", 64), ("Plan", 96)):
        sheet = book.create_sheet(title)
        for row in (["host", "workers", "service time", "SLA", "mttr"], [None, None, "ms", None, "min"]):
            sheet.append(row)
        sheet.append(["web1", workers, 40, 0.9995, 10])
        sheet["D3"].number_format = "0.00%"
    book.save(file := io.BytesIO())
    first = read(sample("workers.csv")).system.nodes[0]
    assert read(file.getvalue()).system.nodes == (first,)
    assert read(file.getvalue(), sheet="plan").system.nodes[0].servers == 96
    assert refusal_of(file.getvalue(), sheet="Absent").facts["field"] == "sheet"


YAML = "arrival_rate: 1\nnodes:\n  - name: web\xa01\n    service_time: 4 ms\n  - {name: b, service_rate: 2}\n"


@pytest.mark.parametrize(
    "file",
    [
        f"```yaml\n{YAML}```\n",
        f"{YAML}```",
        f"Here it is:\n\n~~~\n{YAML}~~~\nGood luck.",
        YAML.replace(" ", "\xa0"),
        YAML.replace("  ", "\xa0 ").replace("\n", "\xa0\n"),
        '```json\n{"nodes":\xa0[{"name":\xa0"web\xa01", "service_rate": 250},'
        '\n\xa0{"name": "b", "service_rate": 2}]}\n```',
        "```csv\nname,service_rate\nweb\xa01,250\nb,2\n```\nThat is all, folks.",
    ],
)
def test_what_pasting_adds_is_seen_through(file):
    assert [(node.name, node.service_rate) for node in read(file).system.nodes] == [
        ("web\xa01", 250),
        ("b", 2),
    ]


def test_a_fence_keeps_the_line_numbers_and_there_may_be_only_one():
    assert refusal_of("Text\n```\nnodes:\n\t- 1\n```").facts["line"] == 4
    with pytest.raises(Unreadable, match="second Markdown code block starts at line 8"):
        read(f"```\n{YAML}```\n" * 2)
