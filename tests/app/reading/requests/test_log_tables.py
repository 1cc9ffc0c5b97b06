"""CSV and JSON Lines, in the words and units that people and programs use."""

import json

import numpy as np
import pytest

from app.reading.requests.parsing.collecting import read_log
from app.reading.requests.parsing.rows import Choices
from tests.app.reading.requests.hidden import ORIGIN, iso, warned

# Start, duration and node.
REQUESTS = [(0.5, 0.25, "a"), (2.0, 1.5, "b"), (2.25, 0.125, "a"), (9.0, 0.5, "b")]


def read(*lines, **choices):
    return read_log("\n".join(lines).encode(), Choices(**choices))


def assert_read(log):
    starts = log.stamp - log.response * (log.stamped_at == "end")
    assert starts - starts[0] == pytest.approx([0, 1.5, 1.75, 8.5], abs=1e-5)
    assert log.response == pytest.approx([time for _, time, _ in REQUESTS])
    assert [log.names[code] for code in log.node] == list("abab")
    assert not log.failed.any()


TABLES = {
    "start,end,server": lambda at, time, node: f"{iso(at)},{iso(at + time)},{node}",
    "startTime,endTime,apiBase": lambda at, time, node: f"{iso(at)},{iso(at + time)},{node}",
    "start_ms,end_s,node": lambda at, time, node: f"{at * 1e3},{at + time},{node}",
    "arrival,start,end,node": lambda at, time, node: f"{at},{at + time / 2},{at + time},{node}",
    "finished_at,worker,took": lambda at, time, node: f"{iso(at + time)},{node},{time * 1e3}ms",
    "ts,node,latencyMs": lambda at, time, node: f"{(ORIGIN + at) * 1e3:.0f},{node},{time * 1e3}",
    "ts,node,response_time_us": lambda at, time, node: f"{ORIGIN + at},{node},{time * 1e6}",
    "time,wait_s,service_time_s,node": lambda at, time, node: f"{at},{time / 4},{time * 3 / 4},{node}",
    "Time;Server;Duration (s)": lambda at, time, node: f"{iso(at)};{node};" + str(time).replace(".", ","),
    "date\ttime\tmachine\tduration": lambda at, time, node: (
        f"2031-03-01\t{iso(at)[11:-1]}\t{node}\t0:00:0{time}"
    ),
}
RECORDS = {
    "envoy": lambda at, time, node: {"start_time": iso(at), "duration": time * 1e3, "upstream_host": node},
    "traefik": lambda at, time, node: {"StartUTC": iso(at), "Duration": int(time * 1e9), "ServiceAddr": node},
    "elastic": lambda at, time, node: {
        "@timestamp": iso(at),
        "event": {"duration": int(time * 1e9)},
        "destination": {"address": node},
    },
    "nested": lambda at, time, node: {
        "timestamp": iso(at),
        "http": {"latency": f"{time}s", "serverIp": node},
    },
}


@pytest.mark.parametrize("header", TABLES)
def test_tables(header):
    assert_read(read(header, *(TABLES[header](*request) for request in REQUESTS)))


@pytest.mark.parametrize("program", RECORDS)
def test_json(program):
    records = [RECORDS[program](*request) for request in REQUESTS]
    assert_read(read(*map(json.dumps, records)))
    assert_read(read(json.dumps(records, indent=1)))


def test_options_name_columns_and_units():
    rows = [f"{iso(at + time)},{node},{time * 1e3},other" for at, time, node in REQUESTS]
    options = {"time_column": "Zeit", "node_column": "Kiste", "duration_column": "Dauer"}
    assert_read(read("Zeit,Kiste,Dauer,node", *rows, **options, time_unit="ms", stamped_at="end"))


def test_durations_with_no_unit_are_never_taken_silently():
    assert warned(read("time,latency", "0,0.2", "9,0.3").warnings, "states no unit, and was taken as seconds")
    log = read("time,latency", "0,200", "9,300")
    assert warned(log.warnings, "states no unit, and was taken as milliseconds")
    assert log.response == pytest.approx([0.2, 0.3])


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("status", "200", "503"),
        ("status", "404", "429"),
        ("status", "200", "0"),
        ("status", "200.0", "502.0"),
        ("status", "200 OK", "502 Bad Gateway"),
        ("outcome", "DONE", "timed_out"),
        ("result", "true", "false"),
        ("success", "1", "0"),
        ("code", "0", "14"),
        ("error", "", "connection reset"),
        ("status,error", "200,", ",connection reset"),
    ],
)
def test_failures(header, good, bad):
    rows = [f"{at},100,{status}" for at, status in enumerate([good, good, bad])]
    assert read(f"time,latency_ms,{header}", *rows).failed.tolist() == [False, False, True]


def test_requests_with_no_duration_are_counted():
    log = read("time,latency_ms", "0,100", "1,n/a", "2,-1", "3,100")
    assert np.isnan(log.response).tolist() == [False, True, True, False]
    assert warned(log.warnings, "only as arrivals: 2.")


def test_requests_with_no_work_are_counted():
    assert warned(read("time,tokens", "0,9", "1,#REF!", work_column="tokens").warnings, "leaves out: 1.")


def test_names_that_look_the_same_are_one_node():
    names = ["B\xfcro 1", "Bu\u0308ro 1", "B\xfcro\xa01", "\x1b[32mB\xfcro 1\x1b[0m"]
    assert read("time,node", *(f"{at},{name}" for at, name in enumerate(names))).names == names[:1]


def test_a_code_page_is_named_and_can_be_given():
    data = "time,node\n0,B\xfcro\n1,B\xfcro\n".encode("cp1252")
    assert warned(read_log(data, Choices()).warnings, "encoding")
    assert read_log(data, Choices(encoding="cp1252")).names == ["B\xfcro"]


def test_rows_of_one_request_are_its_tries():
    log = read(
        "start,request_id,node,latency_s,status",
        "1.75,x,c,2,200",
        "1,x,a,0.5,502",
        "1.5,x,b,0.25,504",
        "2,y,a,1,500",
        "3,,a,1,500",
        "4,,b,1,200",
        "5,z,a,1,500",
        "6,z,b,1,500",
    )
    assert log.stamp.tolist() == [1, 2, 3, 4, 5]
    assert (log.response.tolist(), log.node_time.tolist()) == ([2.75, 1, 1, 1, 2], [2, 1, 1, 1, 1])
    assert log.retried.tolist() == [True, False, False, False, True]
    tries = log.earlier
    found = zip(tries.request, (log.names[code] for code in tries.node), tries.offset, strict=True)
    assert sorted(found) == [(0, "a", 0), (0, "b", 0.5), (4, "a", 0)]


def test_ids_change_nothing_where_no_request_failed():
    assert len(read("start,request_id,latency_s", "1,x,1", "2,x,1").stamp) == 2
