"""How times are read, whose window is whose, and the pooled figures."""

import math
import random
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from app.reading import read_system
from app.reading.date_columns import iso_seconds
from app.reading.dates import Calendar, zone_named
from app.reading.incidents import estimate, intervals
from solver.errors import Invalid, TooLarge

LOGS = Path(__file__).parents[2] / "data" / "inputs" / "logs"


def figures(text, **options):
    return {
        node.name: (node.outages, node.mttf, node.mttr) for node in estimate(text.encode(), **options).nodes
    }


@pytest.mark.parametrize(
    "start",
    [
        "2025-03-04 15:05 GMT+1",
        "2025-03-04 15:05 gmt+1",
        "2025-03-04 15:05 (UTC+01:00)",
        "2025-03-04 15:05:00 GMT +1",
        "Tue Mar 04 2025 15:05:00 GMT+0100 (Central European Standard Time)",
        "Tue Mar 4 09:05:00 GMT-5 2025",
        "4 March 2025 7:35 pm UTC+5:30",
        "2025-03-04 14-05",
        "2025-03-04T14-05-00Z",
        "2025-03-04_14-05-00",
        "04.03.2025 14-05",
        "4 Mar 2025 14h05",
        "2025-03-04 15-05 GMT+1",
        "2025-03-04 09:05-05",
    ],
)
def test_zones_and_dashes(start):
    assert estimate(f'start,end\n"{start}",2025-03-04T15:00Z\n'.encode()).since == "2025-03-04T14:05:00Z"


def test_a_range_of_times_is_no_zone():
    with pytest.raises(Invalid, match="no real time zone"):
        figures("start,duration\n2025-03-04 14:05-15:30,5min\n")


@pytest.mark.parametrize("zone", [None, "Europe/Paris", "Australia/Lord_Howe", "-03:30"])
@pytest.mark.parametrize("order", ["dmy", "mdy"])
def test_a_column_read_at_once_agrees_with_its_cells_read_singly(zone, order):
    forms = ["%FT%TZ", "%F %H:%M", "%F", "%FT%T.%f+05:30", "%F %T -0800", "%Y/%m/%d %T UTC", "%d.%m.%Y %H:%M"]
    forms += ["%m/%d/%Y %I:%M:%S %p", "%d %b %Y %T", "%b %d, %Y %I:%M %p"]
    generator, cells = random.Random(0), []
    for _ in range(500):
        moment = datetime(2024, 1, 1) + timedelta(seconds=generator.uniform(0, 4e7))
        cell = moment.strftime(generator.choice(forms))
        at = generator.randrange(2 * len(cell))
        cells.append(cell[:at] + generator.choice("0369") + cell[at + 1 :] if at < len(cell) else cell)
    calendar = Calendar(zone and zone_named(zone), order)
    read = {
        cell: at for cell, at in zip(cells, iso_seconds(cells, calendar), strict=True) if not math.isnan(at)
    }
    assert len(read) > 250
    assert read == pytest.approx({cell: calendar.seconds(cell) for cell in read}, abs=1e-6, rel=0)


def test_the_order_of_day_and_month_may_show_only_late():
    log = (
        "start,end\n" + "01/02/2025 10:00,01/02/2025 11:00\n" * 20_000 + "13/02/2025 10:00,13/02/2025 11:00\n"
    )
    assert estimate(log.encode()).since == "2025-02-01T10:00:00Z"


@pytest.mark.parametrize(
    "length", ["16 hrs, 19 mins", "16 hours and 19 minutes", "0 days, 16h, 19m", "16:19:00"]
)
def test_lengths_in_words(length):
    assert figures(f'start,duration\n2025-03-04 10:00,"{length}"\n')["all"][2] == 58_740


@pytest.mark.parametrize(
    "form", ["2025-03-0{}", "0{}.03.2025", "{} March 2025", "2025030{}", "2025-03-0{} 00:00:00"]
)
def test_stops_of_one_day_stay_apart(form):
    rows = "".join(f"{form.format(day)},{minutes}\n" for day, minutes in [(1, 20), (2, 30), (1, 40)])
    assert figures(f"date,downtime (min)\n{rows}", time_unit="min") == {"all": (3, (2 * 1440 - 90) / 3, 30)}


def test_a_duration_is_preferred_to_an_end_that_is_only_a_date():
    log = "start date,end date,duration (h)\n2025-03-01,2025-03-01,2\n2025-03-02,2025-03-02,4\n"
    assert figures(log, time_unit="h") == {"all": (2, 21, 3)}


def test_a_stop_that_runs_past_midnight():
    assert figures("date,start,end\n2025-03-01,23:50,00:10\n")["all"][2] == 1200


def test_a_node_that_joined_late():
    log = LOGS / "late_joiner.csv"
    (warning,) = estimate(log).warnings
    assert "joined late" in warning
    assert warning.endswith("node 'newco'.")
    for options in ({"window": "node"}, {"node_windows": "NewCo=2031-05-20.."}):
        result = estimate(log, **options)
        assert [node.watched for node in result.nodes] == [None, 1_731_600]
        assert "joined late" not in " ".join(result.warnings)
    with pytest.raises(Invalid, match="lacks the node 'other'"):
        estimate(log, node_windows="other=..2031-05-20")


def test_steady_nodes_are_seldom_said_to_have_joined_or_left():
    generator, warned = random.Random(0), 0
    for _ in range(100):
        starts = [(node, generator.randrange(10**6)) for node in "abcd" for _ in range(8)]
        log = "node,start,end\n" + "".join(f"{node},{start},{start + 1}\n" for node, start in starts)
        warned += any("credited with" in warning for warning in estimate(log.encode()).warnings)
    assert warned <= 15


def test_pooled_figures():
    log = b"node,start,end\na,0,10\nb,40,70\na,80,100\n"
    pooled = estimate(log).pooled
    assert (pooled.outages, pooled.mttf, pooled.mttr) == (3, 140 / 3, 20)
    nodes = b"name,service_rate\na,1\nb,1\nc,1\n"
    system = read_system(nodes, arrival_rate=1, incidents=estimate(log, pooled=True, node_count=3)).system
    assert [1 / node.failure_rate for node in system.nodes] == pytest.approx([80] * 3)
    assert read_system(nodes, arrival_rate=1, incidents=estimate(log)).system.nodes[2].failure_rate == 0
    uneven = log + b"".join(b"c,%d,%d\n" % (start, start + 1) for start in range(0, 100, 4))
    assert "clearly different rates" in estimate(uneven).warnings[-1]
    assert "clearly different rates" not in estimate(log).warnings[-1]


def test_an_agents_port_does_not_hide_a_node():
    log = estimate(b"instance,start,end\nweb:9100,0,10\nweb:9100,90,100\n")
    (node,) = read_system(b"name,service_rate\nweb,1\n", arrival_rate=1, incidents=log).system.nodes
    assert 1 / node.failure_rate == pytest.approx(40)


def test_running_out_of_memory_is_a_clear_error(monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(intervals, "merged", exhaust)
    with pytest.raises(TooLarge, match="not enough memory to read this log"):
        figures("start,end\n0,1\n")
