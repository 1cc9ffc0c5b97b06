"""Estimates from incident logs, and their use in a system."""

import csv
import json
import math
import statistics
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from app.reading import read_system
from app.reading.incidents import estimate
from solver.errors import Invalid, Unreadable
from solver.model.failures import phase_count
from solver.report import as_json
from tests.incident_logs import coverage

ROOT = Path(__file__).parents[3]
OUTAGES = ROOT.parent / "shared" / "outages"


def figures(text, **options):
    result = estimate(text.encode(), **options)
    return {node.name: (node.outages, node.mttf, node.mttr) for node in result.nodes}


def warnings(text, **options):
    return " ".join(estimate(text.encode(), **options).warnings)


def test_a_log_worked_by_hand():
    # a is down 0-30 and 60-70, and from 90 on; b is down 40-50 and 95-100.
    log = "node,start,end\na,60,70\na,10,30\nb,40,50\na,0,20\na,12,14\nb,55,55\na,90,\nb,95,98\nb,98,100\n"
    assert figures(log) == {"a": (3, 50 / 3, 50 / 3), "b": (2, 42.5, 7.5)}
    a = estimate(log.encode()).nodes[0]
    assert (a.availability, a.repair_cv) == pytest.approx((0.5, statistics.stdev([30, 10, 10]) / (50 / 3)))
    # Garwood's limits for a count of 3 are 0.6187 and 8.7673.
    assert a.mttf_interval == pytest.approx([50 / 8.7673, 50 / 0.6187], rel=1e-4)
    for words in ("no length were not counted: row 7", "still open", "merged into it: 3", "Too few outages"):
        assert words in warnings(log)
    assert figures(log, since="20", until="39") == {"a": (1, 9, 10), "b": (0, None, None)}


def test_agrees_with_counting_second_by_second():
    random = np.random.default_rng(1)
    for _ in range(30):
        starts = random.integers(0, 300, 25)
        ends = starts + random.integers(0, 20, 25)
        down = np.zeros(330, dtype=int)
        for start, end in zip(starts, ends, strict=True):
            down[start:end] = 1
        window = down[40:250]
        outages = np.sum(np.diff(window, prepend=0) == 1)
        log = "start,end\n" + "".join(f"{start},{end}\n" for start, end in zip(starts, ends, strict=True))
        expected = (outages, (210 - window.sum()) / outages, window.sum() / outages)
        assert figures(log, since="40", until="250")["all"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("start", "options"),
    [
        ("2025-03-04T14:05:00Z", {}),
        ("2025-03-04 15:05+01:00", {}),
        ("2025-03-04 15:05:00 CET", {}),
        ("2025-03-04 09:05:00 GMT-5", {}),
        ("2025-03-04 15:05 Europe/Paris", {}),
        ("2025-03-04 15:05", {"timezone": "Europe/Paris"}),
        ("2025-03-04 14.05", {}),
        ("2025/3/4 14:05", {}),
        ("04.03.2025 14:05", {}),
        ("04/03/25 14:05", {"date_order": "dmy"}),
        ("3/4/2025 2:05 PM", {"date_order": "mdy"}),
        ("Tue, 04 Mar 2025 06:05:00 -0800", {}),
        ("March 4, 2025 6:05am PST", {}),
        ("Tue Mar  4 09:05:00 EST 2025", {}),
    ],
)
def test_ways_to_write_a_moment(start, options):
    result = estimate(f'start,end\n"{start}",2025-03-04T15:00Z\n'.encode(), **options)
    assert (result.since, result.nodes[0].mttr) == ("2025-03-04T14:05:00Z", 3300)


@pytest.mark.parametrize(
    "log",
    [
        "Outages\n\nHost;Started At;Resolved At\na;01/02/2025 23:00;02/02/2025 00:00\n"
        "a;2/2/2025 3:00;2/2/2025 4:00\nb;13/01/2025 0:00;13/01/2025 0:00\n",
        "node,Start date,Start time,End date,End time\na,2025-02-01,23:00,2025-02-02,00:00\n"
        "a,2025-02-02,03:00,2025-02-02,04:00\n",
        "node,date,time,duration (min)\na,2025-02-01,23:00,60\na,2025-02-02,03:00,1h\n",
        "node,start,end\na,1738450800000,1738454400000\na,1738465200000,1738468800000\n",
        "node,start,end\na,202502012300,202502020000\na,202502020300,202502020400\nTotal,1,2\n",
    ],
)
def test_ways_to_lay_out_a_dated_log(log):
    assert figures(log, since="2025-02-01T23:00Z")["a"] == (2, 5400, 3600)


@pytest.mark.parametrize(
    ("log", "options"),
    [
        ("start_h;end_h\n0,5;1,5\n4,5;5,5\n", {}),
        ("start,end\n0s,1h\n4h,05:00:00\n", {}),
        ("a,b\n0,3600\n14400,18000\n", {"start_column": "A", "end_column": "b"}),
    ],
)
def test_relative_times(log, options):
    assert figures(log, **options) == {"all": (2, 5400, 3600)}


def test_time_unit_is_that_of_numbers_and_answers():
    assert figures("start,end\n45000.5,45001\n45003,45003.5\n", time_unit="d") == {"all": (2, 1, 0.5)}


def test_a_change_of_the_clocks_is_not_an_hour_of_outage():
    log = "start,end\n2025-03-30 01:30,2025-03-30 03:30\n"
    assert figures(log, timezone="Europe/Paris")["all"][2] == 3600
    assert "taken as UTC" in warnings(log + "2025-04-01T00:00Z,2025-04-02T00:00Z\n")


def test_the_window_may_count_back_or_lose_its_plus():
    log = "start,end\n2025-03-01,2025-03-02\n2025-03-09,2025-03-10\n"
    assert figures(log, since="5d", until="2025-03-11T02:00 02:00", time_unit="d") == {"all": (1, 4, 1)}


def test_filters_leave_the_window_as_long_as_the_log():
    log = "start,end,impact\n0,10,minor\n20,30,Major\nsoon,later,planned\n90,100,minor\n"
    assert figures(log, where=["impact=major,critical"]) == {"all": (1, 90, 10)}
    assert figures(log, where=["Impact!=planned", "impact!=major"]) == {"all": (2, 40, 10)}


@pytest.mark.parametrize(
    ("log", "options", "words"),
    [
        (
            "start,end\n01/02/2025,03/02/2025",
            {},
            "Row 2: 'start' is '01/02/2025', where the day or the month",
        ),
        ("start,end\n13/02/2025,02/14/2025", {}, "Row 2: 'end' is '02/14/2025', which is not a date in the"),
        ("start,end\n2025-01-01 10:00 CST,", {}, "'CST', which is unknown or ambiguous"),
        ("start,end\nMarch 4 10:00,", {}, "not a date"),
        ("start,end\n2025-01-01,30", {}, "Row 2: 'end' is '30'"),
        ("start,end\n0,1\n5,4", {}, "Row 3: 'end' is '4', so it ends before its start"),
        ("start,end\n0,1e300", {}, "too large"),
        ("start,end\n45000.5,45001", {}, "spreadsheet's dates"),
        ("node,start,end\na,0,1\n,2,3", {}, "Row 3: 'node' is empty"),
        ("node,start\na,0", {}, "end_column"),
        ("start,end\n5,", {}, "is empty"),
        ("start,end\n0,1", {"since": "soon"}, "The option since"),
        ("start,end\n0,1", {"where": ["strat=0"]}, "Did you mean 'start'?"),
        ("start,end\n0,1", {"where": ["start=9"]}, "keeps none"),
        ("start,end\n0,1", {"timezone": "../../etc/hostname"}, "The option timezone"),
        ("node,start,enda,0,1", {}, "--data-binary"),
        ("nothing like\na log", {}, "must be a CSV"),
    ],
)
def test_refusals(log, options, words):
    with pytest.raises((Invalid, Unreadable)) as refusal:
        figures(log, **options)
    assert words in refusal.value.detail


def test_intervals_cover_the_truth():
    mttf, mttr, repair_cv = coverage(cv=1, outages=30, trials=300)
    assert 0.92 < mttf < 0.99
    assert 0.93 < mttr < 1
    assert 0.87 < repair_cv < 0.99


def with_log(nodes, log, **options):
    return read_system(nodes.encode(), arrival_rate="1/s", incidents=estimate(log.encode()), **options)


def test_a_log_supplies_failure_figures_and_says_what_it_could_not():
    steady = "".join(f"A,{start},{start + 60}\n" for start in range(0, 3000, 600))
    log = f"node,start,end\n{steady}10.0.0.2,0,30\n10.0.0.2,2910,3000\nstranger,5,6\n"
    nodes = "name,service_rate,mttf,mttr,repair_cv,address\na,9,5,,,\nb,9,,,2,10.0.0.2:80\nc,9,50,4,,\n"
    reading = with_log(nodes, log, time_unit="min")
    found = [(1 / node.failure_rate, 1 / node.repair_rate, node.repair_cv) for node in reading.system.nodes]
    assert found == [pytest.approx(each) for each in [(9, 1, 0.2), (24, 1, 2), (50, 4, 1)]]
    assert phase_count(reading.system.nodes[0]) == 26
    for start, end in [
        ("In the incident log but not", "'stranger'."),
        ("No outage in", "'c'."),
        ("The logged repair_cv was changed to 0.2", "'a'."),
        ("Fewer than 5", "'b'."),
    ]:
        assert any(warning.startswith(start) and warning.endswith(end) for warning in reading.warnings)


def test_a_log_that_cannot_serve_is_refused():
    with pytest.raises(Invalid, match="names none of"):
        with_log("name,service_rate\na,1", "node,start,end\nz,0,1\nz,2,3")
    with pytest.raises(Invalid, match="whole window"):
        with_log("name,service_rate\na,1", "node,start,end\na,0,1")


def test_the_example_log_fits_the_example_servers():
    nodes, log = ((ROOT / "examples" / name).read_text() for name in ("servers.csv", "incidents.csv"))
    repair_times = [1 / node.repair_rate for node in with_log(nodes, log).system.nodes]
    assert repair_times == pytest.approx([mttr for _, (_, _, mttr) in sorted(figures(log).items())])


@pytest.mark.skipif(not OUTAGES.is_dir(), reason="the public histories in shared/outages are absent")
def test_public_histories_agree_with_a_sweep_over_events():
    files = list(OUTAGES.glob("*/*.csv"))
    assert files
    for file in files:
        events = []
        for row in csv.DictReader(file.read_text().splitlines()):
            start, end = (
                float(row[f"{edge}_time"])
                if "service" in row
                else datetime.fromisoformat(row[f"downtime_{edge}"]).timestamp()
                for edge in ("start", "end")
            )
            events += [(start, -1), (end, 1)]
        events.sort()
        lengths, depth = [], 0
        for moment, change in events:
            if depth == 0:
                began = moment
            depth -= change
            if depth == 0 and moment > began:
                lengths.append(moment - began)
        time_up = events[-1][0] - events[0][0] - math.fsum(lengths)
        result = estimate(file.read_bytes())
        (node,) = json.loads(json.dumps(as_json(result)))["nodes"]
        mean = statistics.mean(lengths)
        expected = (len(lengths), time_up / len(lengths), mean, statistics.stdev(lengths) / mean)
        assert (node["outages"], node["mttf"], node["mttr"], node["repair_cv"]) == pytest.approx(expected)
        pool = read_system(f"name,service_rate\n{node['name']},9".encode(), arrival_rate=1, incidents=result)
        assert pool.system.nodes[0].availability == pytest.approx(node["availability"])
