"""The commands: in this process where that is enough, and as a real process where the terminal matters."""

import csv
import io
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from app.cli.commands import command_line
from app.cli.report_view import queue_lengths
from app.operations import OPERATIONS
from tests.app.cli.running import FAILING, PLAIN, as_text, cells, run
from tests.reference import DATA, cases
from tests.server import ROOT, eventually

PROGRAM = [sys.executable, "-c", "from app.cli import main; main()"]
HOSTILE = ["[bold red]x[/]", "\x1b]0;title\x07\x9b2J\u202e", r"$\frac{$", "=1+1", "_節点\nnext"]
QUEUE = cases("single-queues")[0]["queue"]
LOG = "node,start,end\na,0,10\nb,50,55\na,100,130\nb,190,200\n"


def test_json_is_the_http_answer_to_the_byte(server):
    questions = [
        ("evaluate", FAILING, {"percentiles": "50,99", "strategy": "fixed"}),
        ("evaluate", FAILING, {"arrival_rate": "600/min"}),
        ("evaluate", FAILING, {"tolerance": "tight"}),
        ("evaluate", "{", {}),
        ("optimise", FAILING, {"objective": "p95"}),
        ("optimize", FAILING, {"max_loss": "0.5"}),
        ("simulate", FAILING, {"seed": "7", "precision": "0.2"}),
        ("sweep", FAILING, {"start": "1", "stop": "9", "points": "3"}),
        ("sweep", FAILING, {}),
        ("headroom", FAILING, {"target": "2s"}),
        (
            "cheapest",
            FAILING | {"nodes": [each | {"cost": 1} for each in FAILING["nodes"]]},
            {"target": "9s"},
        ),
        ("queue", QUEUE, {}),
        ("estimate", LOG, {"where": "node=a"}),
        ("export", FAILING, {"format": "haproxy"}),
        ("recommend", FAILING, {"format": "litellm"}),
        ("read", FAILING, {}),
        ("fit", (DATA / "inputs/logs/access.log").read_text(), {}),
    ]
    assert {command for command, _, _ in questions} >= set(OPERATIONS)
    statuses = []
    for command, document, options in questions:
        response = server.client.post(f"/v1/{command}", content=as_text(document), params=options)
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        assert run(command, document, "--json", *flags, status=int(response.is_error)).stdout == response.text
        statuses.append(response.status_code)
    assert [status for status in statuses if status != 200] == [422, 422, 400, 422]


def test_the_table_shows_figures_in_suitable_units():
    shown = run("evaluate", PLAIN, "--percentiles", 50, "--percentiles", 99).stdout
    assert cells(shown, "a") == ["50.00%", "50.00%", "33.33%", "0.5", "5 ms", "3.466 ms", "23.03 ms"]
    assert cells(shown, "Mean response time") == ["5 ms"]
    assert cells(run("evaluate", PLAIN, "--time-unit", "h").stdout, "Mean response time") == ["18 s"]


def test_optimise_shows_the_gain_and_an_overloaded_baseline():
    nodes = [{"name": "a", "service_rate": 4, "weight": 1}, {"name": "b", "service_rate": 1, "weight": 1}]
    shown = run("optimise", {"arrival_rate": 3, "nodes": nodes}).stdout
    # The square-root rule sends 8/3 and 1/3; in proportion to capacity the mean is 2 / (5 - 3).
    assert cells(shown, "a")[0] == "88.89%"
    assert cells(shown, "capacity") == ["1 s", "16.67%"]
    assert cells(shown, "current") == ["overloaded", "-"]


def test_a_thousand_nodes_stay_readable():
    nodes = [{"name": "web", "service_rate": 3, "count": 999}, {"name": "odd", "service_rate": 2}]
    shown = run("evaluate", {"arrival_rate": 1000, "nodes": nodes}).stdout
    assert len(shown.splitlines()) < 12
    assert "(each of 999)" in shown
    assert cells(shown, "odd") == ["0.1000%", "0.1000%", "50.00%", "1", "1 s"]


LOSSY = FAILING | {"nodes": [node | {"queue_limit": 3} for node in FAILING["nodes"]]}
PIPELINE = {
    "arrival_rate": 3,
    "stages": [{"name": name, "nodes": FAILING["nodes"]} for name in ("in", "out")],
}


@pytest.mark.parametrize(
    ("command", "document", "flags", "rows"),
    [
        ("optimise", FAILING, "--strategy table", ["Down", "(none)", "a, b"]),
        ("optimise", FAILING, "--sensitivity --queue-lengths", ["Jobs at a", "4 to 7"]),
        ("optimise", LOSSY, "--objective loss", ["Lost jobs", "best"]),
        ("optimise", LOSSY, "", ["Loss allowed"]),
        ("evaluate", PIPELINE, "", ["in.a", "Stage", "out"]),
        ("evaluate", PLAIN, "--verify", ["Mean response time, simulated"]),
        ("simulate", PIPELINE, "--precision 0.2 --percentiles 95", ["p95", "Simulated"]),
        ("headroom", FAILING, "--target 2s", ["Highest arrival rate", "a"]),
        ("headroom", FAILING, "--target 1ms", ["Highest arrival rate"]),
        ("estimate", LOG, "", ["a", "b"]),
        *(
            ("queue", queue, "--percentiles 99" if kind == "modulated" else "", ["Mean jobs", "Method"])
            for kind, queue in {
                each["queue"]["kind"]: each["queue"] for each in cases("single-queues")
            }.items()
        ),
    ],
)
def test_every_part_of_an_answer_has_a_view(command, document, flags, rows):
    shown = run(command, document, *flags.split()).stdout
    for first in rows:
        assert cells(shown, first)
    assert "None" not in shown


@pytest.mark.parametrize("length", [1, 2, 3, 8, 9, 1000])
def test_queue_length_ranges_cover_the_distribution(length):
    _, *rows = queue_lengths("Jobs", [1 / length] * length).splitlines()
    assert sum(float(row.split()[-1][:-1]) for row in rows) == pytest.approx(100, abs=0.3)
    assert rows[-1].split()[-2] == str(length - 1)


def test_names_stay_text_everywhere(tmp_path):
    system = {"arrival_rate": 5, "nodes": [{"name": name, "service_rate": 2} for name in HOSTILE]}
    plot, sheet = tmp_path / "plot.svg", tmp_path / "sheet.csv"
    sweep = ["--vary", "=1+1.service_rate", "--start", 1, "--stop", 3, "--points", 2, "--optimise"]
    outputs = [
        run("optimise", system).output,
        run("sweep", system, *sweep, "--plot", plot, "--csv", sheet).output,
        run("evaluate", system, "--arrival-rate", 50, status=1).output,
        run("export", system, "--format", "nginx").output,
        run("read", system).output,
        sheet.read_text(encoding="utf-8-sig"),
    ]
    for output in outputs:
        assert all(line.isprintable() for line in output.split("\n"))
    for shown in ("[bold red]x[/]", r"\x1b]0;title\x07\x9b2J\u202e", r"_節点\nnext"):
        assert cells(outputs[0], shown)[0] == "20.00%"
    assert outputs[-1].startswith("'=1+1")
    ElementTree.parse(plot)
    assert r"$\frac{$" in plot.read_text()
    assert "_節点" in plot.read_text()


def test_a_sweep_marks_overload_in_its_table_csv_and_plot(tmp_path):
    flags = ["--start", 200, "--stop", 800, "--points", 3]
    shown = run("sweep", PLAIN, *flags, "--log", "--plot", tmp_path / "plot.png").stdout
    assert [cells(shown, rate)[0] for rate in ("200", "400", "800")] == ["5 ms", "10 ms", "overloaded"]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader(io.StringIO(run("sweep", PLAIN, *flags, "--csv", "-").stdout)))
    assert [row["code"] for row in rows] == ["", "", "unstable"]
    assert [float(rows[1][name]) for name in ("arrival_rate", "mean_response_time", "weight b")] == (
        pytest.approx([500, 0.02, 0.5])
    )
    assert (
        "overloaded"
        in run("sweep", PLAIN, "--start", 700, "--stop", 800, "--plot", tmp_path / "a.pdf").stdout
    )


def test_a_sweep_says_at_which_points_a_warning_applies():
    # While a is down, b gets every job and can serve 2 a second.
    result = run("sweep", FAILING, "--start", 1.5, "--stop", 3.5, "--points", 3)
    assert re.match(r"Warning: At 2.5 and 1 more: An outage of node 'a' overloads .*\n", result.stderr)
    assert result.stderr.count("An outage of") == 1


def test_incidents_supply_the_failure_figures(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    flags = ["--incidents", tmp_path / "log.csv", "--incidents-time-unit", "min", "--until", 240]
    first, _ = json.loads(run("read", PLAIN, *flags).stdout)["nodes"]
    assert (1 / first["failure_rate"], 1 / first["repair_rate"]) == pytest.approx((100 * 60, 20 * 60))


SWEEP = "sweep - --start 1 --stop 2"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("evaluate absent.json", "Cannot read absent.json: No such file"),
        ("evaluate .", "Cannot read .: Is a directory"),
        ("evaluate - --method quick", "'exact'"),
        ("evaluate - --seed 1 --seed 2", "more than once"),
        ("evaluate - --since 2024-01-01", "--since describes an incident log"),
        ("evaluate - --incidents -", "not both"),
        ("evaluate - --incidents system.json", "Incident log: "),
        (f"{SWEEP} --plot out.docx", ".png, .svg, .pdf"),
        (f"{SWEEP} --csv absent/out.csv", "Cannot write absent/out.csv"),
        (f"{SWEEP} --csv - --json", "both print"),
        ("sweep system.json --start 1 --stop 2 --csv ./system.json", "over the input"),
        ("serve --port 99999", "--port: "),
        ("serve --workers many", "--workers: "),
    ],
)
def test_a_refusal_names_its_cause(arguments, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("system.json").write_text(as_text(PLAIN))
    result = CliRunner().invoke(command_line, arguments.split(), input=as_text(PLAIN))
    assert result.exit_code == 1
    assert re.fullmatch(rf"Error: .*{re.escape(words)}.*\n", result.stderr)
    assert Path("system.json").read_text() == as_text(PLAIN)


def test_version_and_help():
    assert CliRunner().invoke(command_line, ["--version"]).stdout == f"apportion {version('apportion')}\n"
    for name, operation in OPERATIONS.items():
        shown = CliRunner().invoke(command_line, [name, "--help"]).stdout
        assert all(f"--{field.replace('_', '-')}" in shown for field in operation.options.model_fields)


def test_a_name_that_the_terminal_cannot_encode_is_spelled_out():
    system = {"arrival_rate": 1, "nodes": [{"name": "節", "service_rate": 2}]}
    done = subprocess.run(
        [*PROGRAM, "evaluate", "-"],
        input=as_text(system).encode(),
        capture_output=True,
        cwd=ROOT,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"\u7bc0" in done.stdout


def test_long_work_shows_a_bar_on_a_terminal_and_stops_at_an_interrupt(tmp_path):
    pty = pytest.importorskip("pty")
    (tmp_path / "system.json").write_text(as_text(FAILING))
    screen, terminal = pty.openpty()
    os.set_blocking(screen, False)
    shown = bytearray()

    def read_screen():
        with suppress(BlockingIOError):
            shown.extend(os.read(screen, 65536))
        return shown

    flags = "--json --start 1 --stop 5 --points 1000 --optimise --objective p99 --search nelder_mead"
    with subprocess.Popen(
        [*PROGRAM, "sweep", tmp_path / "system.json", *flags.split()],
        stdout=subprocess.PIPE,
        stderr=terminal,
        cwd=ROOT,
        env=os.environ | {"TERM": "xterm"},
        # A shell's background jobs inherit an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            eventually(lambda: b"%" in read_screen() or process.poll() is not None)
        finally:
            process.send_signal(signal.SIGINT)
        assert process.stdout.read() == b""
    assert process.returncode == 130, read_screen()
    assert b"Traceback" not in read_screen()
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l"), "The cursor is left hidden."
    os.close(screen)
    os.close(terminal)
