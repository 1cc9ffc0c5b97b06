"""One history, written as each kind of monitor would write it, gives the same figures."""

import gzip
import json
import random
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from app.reading import streams
from app.reading.incidents import estimate
from solver.errors import Invalid, Unreadable

TESTS = Path(__file__).parents[2]
INPUTS = TESTS / "data" / "inputs"
TRACE = TESTS.parents[1] / "shared" / "outages" / "infinitehbd" / "fault_trace.json"

ORIGIN = 1_741_000_020
# Each is a node, and a start and an end in minutes.
OUTAGES = [("a", 0, 5), ("b", 10, 30), ("a", 40, 55), ("b", 60, 62), ("a", 90, 100)]
EXPECTED = {"a": (3, 70 * 60 / 3, 600), "b": (2, 78 * 60 / 2, 660)}
CHANGES = sorted(
    (minute, node, down) for node, *span in OUTAGES for minute, down in zip(span, (1, 0), strict=True)
)
POLLS = [
    (minute, node, any(node == name and start <= minute < end for name, start, end in OUTAGES))
    for minute in range(101)
    for node in "ab"
]


def unix(minute):
    return ORIGIN + 60 * minute


def iso(minute, form="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(unix(minute), UTC).strftime(form)


def table(header, rows):
    return "\n".join(filter(None, [header, *rows])) + "\n"


def changes(header, up, down, order=list):
    return table(
        header, order([f"{iso(at)},{node},{down if is_down else up}" for at, node, is_down in CHANGES])
    )


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def series(node, polls=POLLS, **labels):
    values = [[unix(minute), str(1 - down)] for minute, name, down in polls if name == node]
    return {"metric": {"__name__": "up", "instance": node, "job": "web", **labels}, "values": values}


def prometheus(*result):
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def periods(node):
    """Each change of the node, with the minutes until its next."""
    own = [(minute, down) for minute, name, down in CHANGES if name == node]
    return [(at, down, end - at) for (at, down), (end, _) in zip(own, [*own[1:], (100, 0)], strict=True)]


def figures(text, **options):
    return {
        node.name: (node.outages, node.mttf, node.mttr) for node in estimate(text.encode(), **options).nodes
    }


def warnings(text, **options):
    return " ".join(estimate(text.encode(), **options).warnings)


RECORDS = [{"host": node, "startedAt": iso(start), "endedAt": iso(end)} for node, start, end in OUTAGES]
STATUSPAGE = [
    {
        "name": "Errors",
        "impact": "major",
        "created_at": iso(start + 1),
        "started_at": iso(start),
        "resolved_at": iso(end),
        "components": [{"name": node, "created_at": iso(-999)}] * (start < 50),
        "incident_updates": [
            {"created_at": iso(end), "affected_components": [{"name": node, "new_status": "major_outage"}]}
        ],
    }
    for node, start, end in OUTAGES
]
LOGS = {
    "a JSON list": json.dumps(RECORDS, indent=1),
    "JSON Lines": lines(RECORDS),
    "a wrapped list": json.dumps({"timestamp": iso(0), "users": [{"id": 1}], "data": {"incidents": RECORDS}}),
    "pages": lines([{"items": RECORDS[:2]}, {"items": RECORDS[2:]}]),
    "lists by node": json.dumps(
        {node: [{"from": unix(s), "to": unix(e)} for name, s, e in OUTAGES if name == node] for node in "ab"}
    ),
    "nodes with lists": json.dumps(
        [
            {
                "name": node,
                "outages": [{"start": iso(s), "end": iso(e)} for name, s, e in OUTAGES if name == node],
            }
            for node in "ab"
        ]
    ),
    "lists of hosts": lines({"hosts": [node], "start": iso(s), "end": iso(e)} for node, s, e in OUTAGES),
    "Alertmanager": lines(
        {"labels": {"instance": node}, "status": "resolved", "startsAt": iso(s), "endsAt": iso(e)}
        for node, s, e in OUTAGES
    ),
    "Statuspage": json.dumps(
        {
            "components": [{"name": "a", "status": "operational", "created_at": iso(-999)}],
            "incidents": STATUSPAGE,
        }
    ),
    "Statuspage by line": lines(STATUSPAGE),
    "Prometheus": prometheus(series("a"), series("b")),
    "Prometheus by line": lines([series("a"), series("b")]),
    "Prometheus, two jobs": prometheus(
        series("a"), series("b"), series("a", [(m, "a", 0) for m in range(101)], job="x")
    ),
    "PagerDuty's JSON": json.dumps(
        {
            "incidents": [
                {
                    "incident_number": 1,
                    "created_at": iso(s),
                    "last_status_change_at": iso(e),
                    "status": "resolved",
                }
                | {"service": {"id": "P1", "summary": node}}
                for node, s, e in OUTAGES
            ]
        }
    ),
    "PagerDuty's CSV": table(
        "id,service_name,created_on,seconds_to_first_ack,seconds_to_resolve",
        [f"P{s},{node},{iso(s)},1,{60 * (e - s)}" for node, s, e in OUTAGES],
    ),
    "UptimeRobot's JSON": json.dumps(
        {
            "monitors": [
                {"friendly_name": node, "create_datetime": 1}
                | {
                    "logs": [
                        {"type": 2 - d, "datetime": unix(at), "duration": 60 * n}
                        for at, d, n in periods(node)
                    ]
                }
                for node in "ab"
            ]
        }
    ),
    "UptimeRobot's CSV": table(
        "Event,Monitor,Date-Time,Duration",
        [
            f'{"Down" if down else "Up"},{node},{iso(at)},"{length // 60} hrs, {length % 60} mins"'
            for node in "ab"
            for at, down, length in reversed(periods(node))
        ],
    ),
    "periods": table(
        "machine,state,start,end",
        [
            f"{node},{'Jam' if d else 'Running'},{iso(at)},{iso(at + n)}"
            for node in "ab"
            for at, d, n in periods(node)
        ],
    ),
    "downtime on the Up row": table(
        "host,status,time,duration",
        [
            row
            for node, s, e in OUTAGES
            for row in (f"{node},Down,{iso(s)},", f"{node},Up,{iso(e)},{e - s}min")
        ],
    ),
    "downtime on the resolving row": table(
        "host,status,time,duration",
        [
            r
            for node, s, e in OUTAGES
            for r in (f"{node},firing,{iso(s)},", f"{node},resolved,{iso(e)},{e - s}min")
        ],
    ),
    "Zabbix": table(
        '"Severity","Time","Recovery time","Status","Host","Problem","Duration"',
        [
            f'"High","{iso(s, "%F %r")}","{iso(e, "%F %r")}","RESOLVED","{node}","x","1m"'
            for node, s, e in OUTAGES
        ],
    ),
    "Nagios": table(
        f"[{ORIGIN}] LOG VERSION: 2.0\n[{unix(7)}] HOST ALERT: a;DOWN;SOFT;1;x\n"
        f"[{unix(45)}] SERVICE ALERT: a;HTTP;OK;HARD;1;x",
        [
            f"[{unix(at)}] HOST ALERT: {node};{'DOWN' if down else 'UP'};HARD;3;x;y"
            for at, node, down in CHANGES
        ],
    ),
    "close_timestamp": table(
        "service,open_timestamp,close_timestamp", [f"{n},{iso(s)},{iso(e)}" for n, s, e in OUTAGES]
    ),
    "states": changes("timestamp,host,status", "UP", "DOWN"),
    "states, newest first": changes("time,server,state", "online", "offline", reversed),
    "events": changes("event_time,node_id,event_type", "fault_end", "fault_start", reversed),
    "bare events": changes("time,node,event", "end", "start"),
    "alerts": changes("created_at,instance,status", "resolved", "firing"),
    "flags": changes("time,instance,up", "1", "0"),
    "flags of failure": changes("time,instance,is_down", "false", "true"),
    "polls with their latency": table(
        "time,host,status,duration_ms",
        [f"{iso(at)},{node},{503 if down else 200},35" for at, node, down in POLLS],
    ),
    "a column for each node": table(
        'Time,"up{instance=""a""}",b',
        [f"{iso(at)},{1 - a},{1 - b}" for (at, _, a), (_, _, b) in zip(POLLS[::2], POLLS[1::2], strict=True)],
    ),
    "pasted JSON": f"```json\n// From the monitor\n{json.dumps(RECORDS)}\n```\n",
    "pasted JSON Lines": f"```\n{lines(RECORDS)}```\n",
    "the fuller of two ends": table(
        "provider,start_timestamp,resolved_timestamp,close_timestamp",
        [f"{node},{iso(s)},{iso(e) * (s > 0)},{iso(e)}" for node, s, e in OUTAGES],
    ),
    "no header, under a title": table("Report,,\n,,", [f"{n},{iso(s)},{iso(e)}" for n, s, e in OUTAGES]),
    "no header": table("", [f"{node},{iso(s)},{iso(e)}" for node, s, e in OUTAGES]),
    "no header, an id first": table("", [f"{s};{unix(s)};{unix(e)};{node};down" for node, s, e in OUTAGES]),
    "no header, durations": table("Outages", [f"{iso(s)}\t{e - s} min\t{node}" for node, s, e in OUTAGES]),
    "no header, days apart": table(
        "", [f"{n},{iso(s, '%F,%H:%M')},{iso(e, '%H:%M')}" for n, s, e in OUTAGES]
    ),
    "no header, states": changes("", "Up", "Down"),
}


@pytest.mark.parametrize("kind", LOGS)
def test_every_format_gives_the_same_figures(kind, monkeypatch, tmp_path):
    assert figures(LOGS[kind]) == EXPECTED
    in_hours = figures(LOGS[kind], time_unit="h")["a"]
    assert in_hours == pytest.approx((3, 70 / 60 / 3, 1 / 6))
    whole = estimate(LOGS[kind].encode())
    (tmp_path / "log").write_bytes(gzip.compress(LOGS[kind].replace("\n", "\r\n").encode("utf-16")))
    monkeypatch.setattr(streams, "PIECE_BYTES", 101)
    assert estimate(tmp_path / "log") == whole


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("paired_events.json", {"time_unit": "d"}),
        ("statuspage.json", {}),
        ("monitor_states.csv", {}),
        ("late_joiner.csv", {"window": "node"}),
        ("date_only.xlsx", {}),
    ],
)
def test_the_samples(name, options):
    expected = json.loads((INPUTS / "expected.json").read_text())[name]["nodes"]
    scale = 86_400 if "time_unit" in options else 1
    nodes = estimate(INPUTS / "logs" / name, **options).nodes
    assert {node.name: (node.outages, node.mttf * scale, node.mttr * scale) for node in nodes} == {
        name: pytest.approx((node["outages"], node["mttf"], node["mttr"])) for name, node in expected.items()
    }


@pytest.mark.skipif(not TRACE.is_file(), reason="the public histories in shared/outages are absent")
def test_a_public_trace_of_events():
    result = estimate(TRACE, time_unit="d")
    assert (len(result.nodes), result.pooled.outages) == (231, 568)


def test_shuffled_events_agree_with_the_incidents_that_they_came_from():
    generator = random.Random(0)
    for _ in range(40):
        starts = [(generator.choice("ab"), generator.randrange(100)) for _ in range(20)]
        incidents = [(node, start, start + generator.randrange(12)) for node, start in starts]
        events = [
            row for node, s, e in incidents for row in (f"{node},{s},outage_start", f"{node},{e},outage_end")
        ]
        generator.shuffle(events)
        expected = figures(table("node,start,end", [",".join(map(str, each)) for each in incidents]))
        assert figures(table("node,time,event", events)) == expected


def test_samples_with_gaps_agree_with_counting():
    generator = np.random.default_rng(0)
    for _ in range(20):
        # Each state lasts for six samples; 2 is none.
        states = np.repeat(np.r_[1, generator.integers(0, 3, 30), 0, 1], 6)
        polls = [(minute, "a", 1 - int(state)) for minute, state in enumerate(states) if state < 2]
        count = np.sum(np.diff((states == 0).astype(int)) == 1)
        expected = {"a": (count, 60 * (np.sum(states == 1) - 1) / count, 60 * np.sum(states == 0) / count)}
        assert figures(prometheus(series("a", polls))) == expected
        assert (
            figures(table("time,host,up", [f"{iso(at)},a,{1 - down}" for at, _, down in polls])) == expected
        )


def test_a_series_that_starts_late_is_credited_only_from_then():
    log = prometheus(series("a"), series("b", POLLS[100:]))
    assert figures(log)["b"] == (1, 48 * 60, 120)
    assert (
        "Watched for only part of the window, and the rest counts as neither up nor down: node 'b'"
        in warnings(log)
    )


def test_a_pause_is_neither_up_nor_down():
    log = "time,state\n0,Up\n10,Down\n20,Up\n30,Paused\n80,Started\n100,Up\n"
    assert figures(log) == {"all": (1, 40, 10)}


def test_a_failure_and_a_recovery_at_one_moment_in_either_order():
    for tie in ("50,Down\n50,Up", "50,Up\n50,Down"):
        assert figures(f"time,state\n0,Down\n10,Up\n{tie}\n90,Down\n100,Up\n") == {"all": (2, 40, 10)}


def test_events_that_lack_their_partners():
    log = "time,event\n0,end\n10,start\n15,start\n20,end\n90,start\n100,end\n"
    assert figures(log) == {"all": (2, 40, 10)}
    assert "no start were passed over: row 2" in warnings(log)
    assert "taken as a repeat: row 4" in warnings(log)


def test_one_alert_does_not_resolve_another():
    rows = [
        "0,x,firing",
        "5,y,firing",
        "7,x,firing",
        "10,x,resolved",
        "30,y,resolved",
        "90,x,firing",
        "100,x,resolved",
    ]
    assert figures(table("time,alertname,status", rows)) == {"all": (2, 30, 20)}


def test_a_status_of_a_ticket_drops_no_row():
    for closed, opened in (("resolved", "open"), ("OK", "PROBLEM"), ("0", "1"), ("closed", "down")):
        assert figures(f"start,end,status\n0,10,{closed}\n50,60,{opened}\n90,100,{closed}\n") == {
            "all": (3, 70 / 3, 10)
        }


def test_states_in_unknown_words_are_pointed_out():
    log = "start,end,state\n0,10,Down\n10,90,Cutting\n90,100,Down\n"
    assert "whatever its 'state'" in warnings(log)
    assert figures(log, down_states="down") == {"all": (2, 40, 10)}


def test_a_daily_row_lasts_as_long_as_it_says():
    for form in ("2025-03-{:02}", "2025-03-{:02} 06:00"):
        days = [f"{form.format(day)},{'Up,0' if day % 10 else 'Down,30'}" for day in range(1, 32)]
        count, _, mttr = figures(table("date,status,downtime (min)", days))["all"]
        assert (count, mttr) == (3, 1800)


def test_a_lost_end_is_pointed_out():
    assert "swallows" in warnings("start,end\n0,\n50,60\n90,100\n")
    assert "swallows" not in warnings("start,end\n0,10\n50,60\n90,\n")
    assert figures("date,downtime (h)\n2025-03-01,\n2025-03-02,2\n", time_unit="h") == {"all": (1, 46, 2)}


def test_spellings_of_one_name():
    log = "node,start,end\ncaf\xe9,0,10\ncafe\u0301,50,60\nCaf\xe9.,90,100\n"
    assert figures(log)["caf\xe9"][0] == 2
    assert "kept apart" in warnings(log)


@pytest.mark.parametrize("header", ["success", "failed", "outage", "open", "resolution"])
def test_a_remark_on_an_incident_drops_no_row(header):
    log = f"start,duration,{header}\n0,10,yes\n50,10,no\n90,10,yes\n"
    assert figures(log) == {"all": (3, 70 / 3, 10)}
    assert figures(log.replace(header, "is_down")) == {"all": (2, 40, 10)}


def test_states_may_be_named():
    log = "when,code\n0,7\n10,0\n90,3\n100,0\n"
    assert figures(log, state_column="code", down_states="7, 3") == {"all": (2, 40, 10)}


def test_an_incident_of_no_component():
    bare = STATUSPAGE[0] | {"components": [], "incident_updates": []}
    assert list(figures(json.dumps([bare]))) == ["all"]
    assert "name no node were not counted: row 6" in warnings(json.dumps([*STATUSPAGE, bare]))


@pytest.mark.parametrize(
    ("log", "words"),
    [
        ("time,status\n0,0\n5,1\n", "may mean up or down"),
        ("time,status\n0,Up\n5,Wobbly\n", "'Wobbly'"),
        ("time,event\n0,start\n5,stop\n", "a machine's or its outages'"),
        ("time,status\n0,Down\n5,Down\n", "outages have no end"),
        ('[{"start": 0, "end": 1},\n{"start": 2 "end": 3}]', "broken at line 2"),
        ('{"start": 0, "end": 1}\n{"start": 2, "en', "broken at line 2"),
        ('[{"start": 0, "end": 1}', "broken"),
        ("Date,Stop,Restart\n2025-03-01,10:00,10:20\n", "start_column"),
        ('{"incidents": []}', "lists no incidents"),
        ('[{"start": 0, "end": 1}, {"end": 3}]', "Row 2: 'start' is empty"),
        ('[{"a":' * 3000, "nested too deeply"),
        (prometheus({"metric": {}, "value": [1, "1"]}), "range query"),
        (prometheus({"metric": {}, "values": [[1, "0.5"]]}), "must be 1 while"),
        (prometheus(series("a", [each for each in POLLS if each[2]])), "outages have no end"),
    ],
    ids=lambda each: each[:30],
)
def test_refusals(log, words):
    with pytest.raises((Invalid, Unreadable)) as refusal:
        figures(log)
    assert words in refusal.value.detail
