"""Monitors' exports, summaries, unusual headers, logs with no outage, and gzip bombs."""

import gzip
import json

import pytest

from app.reading.incidents import estimate
from app.reading.requests.parsing.collecting import read_log
from app.reading.requests.parsing.rows import Choices
from app.reading.side_names import respelled
from app.reading.streams import TextStream
from solver.errors import Invalid, TooLarge
from tests.reference import DATA

LOOK_ALIKES = DATA / "inputs" / "look-alike-logs"
# A check every five minutes, which fails three times in a row.
CHECKS = [(f"2025-03-04 {10 + at // 12}:{at % 12 * 5:02}:00", at not in (10, 11, 12)) for at in range(25)]


def figures(content):
    data = content if not isinstance(content, list) else "\n".join(content).encode()
    return {node.name: (node.outages, node.mttr, node.mttf) for node in estimate(data).nodes}


def test_gatus_events_or_else_its_results():
    assert figures(LOOK_ALIKES / "gatus-statuses.json") == {"web1": (2, 900, 17_100), "web2": (0, None, None)}
    results = [{"success": up, "duration": 30_000_000, "timestamp": time} for time, up in CHECKS]
    endpoints = [{"name": "web", "group": group, "key": f"{group}_web", "results": results} for group in "ab"]
    assert figures([json.dumps(endpoints)]) == dict.fromkeys(("web", "b/web"), (1, 900, 6_300))


def test_an_unknown_gatus_event_is_refused_not_dropped():
    text = (LOOK_ALIKES / "gatus-statuses.json").read_text()
    assert figures([text.replace('"HEALTHY"', '"Healthy"')])["web1"] == (2, 900, 17_100)
    with pytest.raises(Invalid, match="'SHRUG', which may mean up or down"):
        figures([text.replace('"HEALTHY"', '"SHRUG"')])


def test_a_nodes_lists_of_different_kinds_are_not_mixed():
    results = [{"status": "up" if up else "down", "duration": 3e7, "timestamp": time} for time, up in CHECKS]
    notes = [{"timestamp": "2024-01-01 00:00:00"}]
    assert figures([json.dumps([{"name": "web", "results": results, "notes": notes}])]) == {
        "web": (1, 900, 6_300)
    }


def test_summaries_are_refused():
    with pytest.raises(Invalid, match="Upptime's summary"):
        estimate(LOOK_ALIKES / "upptime-summary.json")
    with pytest.raises(Invalid, match="one row for each node"):
        figures(["name,status,time", "a,up,210", "b,down,95", "c,up,350"])


def test_milliseconds_are_not_taken_as_seconds():
    rows = [f"web,2025-03-{day:02} 10:00,900000" for day in (1, 3, 6)]
    with pytest.raises(Invalid, match="outlast the log"):
        figures(["node,start,duration", *rows])
    assert figures(["node,start,duration_ms", *rows])["web"][:2] == (3, 900)


def test_uptime_kumas_heartbeats():
    codes = [1 if up else 2 if time.endswith("50:00") else 0 for time, up in CHECKS]
    beats = [
        {"status": code, "time": time, "msg": "", "ping": 9}
        for code, (time, _) in zip(codes, CHECKS, strict=True)
    ]
    page = {"heartbeatList": {"1": beats, "2": beats}, "uptimeList": {"1_24": 0.9}}
    assert figures([json.dumps(page)]) == dict.fromkeys("12", (1, 900, 6_300))
    rows = [f"{at},0,7,{beat['status']},OK,{beat['time']},9,300,0" for at, beat in enumerate(beats)]
    header = "id,important,monitor_id,status,msg,time,ping,duration,down_count"
    assert figures([header, *rows]) == {"7": (1, 900, 6_300)}


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        (None, "success,250"),
        ("time,status,duration", "ok,250"),
        ("time,success,duration", "true,2"),
        ("time,Ergebnis", "passed"),
    ],
)
def test_a_log_with_no_outage(header, cells):
    assert figures([*filter(None, [header]), *(f"{time},{cells}" for time, _ in CHECKS)]) == {
        "all": (0, None, None)
    }
    assert figures(LOOK_ALIKES / "probes-all-up.log") == {"all": (0, None, None)}


@pytest.mark.parametrize(
    "header", ["Time,Check,Status", "gmt_create,Check,probe_outcome", "Zeit,Target,Lage"]
)
def test_columns_are_found_by_their_content(header):
    rows = [
        f"{time},{name},{'SUCCEED' if up or name == 'b' else 'FAILED'}"
        for time, up in CHECKS
        for name in "ab"
    ]
    assert figures([header, *rows]) == {"a": (1, 900, 6_300), "b": (0, None, None)}


@pytest.mark.parametrize(
    ("text", "message"),
    [(b"\n", "blank space"), (b" \r\n", "blank space"), (b"2025-03-04 10:00,a,up\n", "64 MiB")],
)
@pytest.mark.parametrize(
    "read", [estimate, lambda data: read_log(data, Choices())], ids=["incidents", "requests"]
)
def test_a_gzip_bomb_is_refused_before_any_of_it_is_parsed(text, message, read, monkeypatch):
    bomb = gzip.compress(b"time,node,status\n") + 70 * gzip.compress(text * (2**20 // len(text)))
    monkeypatch.setattr(TextStream, "chunks", lambda _: pytest.fail("The text was read."))
    with pytest.raises(TooLarge, match=message):
        read(bomb)


def test_a_side_files_options_are_named_in_their_long_form():
    assert respelled("Give the option time_unit (--time-unit), or the option pool.", "requests") == (
        "Give the option requests_time_unit (--requests-time-unit), or the option pool."
    )
