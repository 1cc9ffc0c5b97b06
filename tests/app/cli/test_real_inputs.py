"""The commands on the files that users have: their units, their mistakes and their side files."""

import json
import re
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from app.cli.commands import SUMMARIES, command_line
from app.cli.figures import weight
from app.cli.files import STREAMED_ABOVE_BYTES, log_content
from app.cli.report_view import show_report
from app.operations import OPERATIONS
from tests.app.cli.running import FAILING, PLAIN, cells, run
from tests.reference import DATA
from tests.server import ROOT

FACTORY = (DATA / "inputs/systems/factory.csv").read_text()
RACKED = "name,service_rate,rack\na,1,x\nb,2,y\n"


def loaded_by(*arguments):
    """The modules that a command has loaded by its end."""
    code = "import atexit, sys, app.cli; atexit.register(lambda: print(*sys.modules)); app.cli.main()"
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_a_command_loads_only_what_it_needs():
    assert loaded_by("--help") & {"typer", "numpy", "pydantic"} == {"typer"}
    heavy = {"numba", "pandas", "matplotlib", "sqlalchemy", "fastapi", "python_calamine", "scipy.optimize"}
    assert loaded_by("read", "examples/gateway.json") & {"numpy", *heavy} == {"numpy"}


def test_help_lists_every_operation_and_a_typo_gets_a_suggestion():
    assert SUMMARIES.keys() == OPERATIONS.keys()
    shown = CliRunner().invoke(command_line, ["--help"]).stdout
    assert all(cells(shown, name) for name in (*OPERATIONS, "serve"))
    typo = CliRunner().invoke(command_line, ["evalute"])
    assert (typo.exit_code, "'evaluate'" in typo.stderr) == (2, True)
    assert CliRunner().invoke(command_line, ["evaluate"]).exit_code == 2


def test_every_report_and_baseline_shows_its_margin():
    assert cells(run("evaluate", PLAIN).stdout, "Margin") == ["arrivals up to 600/s"]
    # At equal weights b, which serves 2 a second, is full at 4; alone, it is full at 2.
    # With the outages it gets 49.54% of the jobs, and serves 40/21 a second.
    assert cells(run("evaluate", FAILING).stdout, "Margin") == [
        "arrivals up to 3.845/s in the long run, and 2/s in the worst outage"
    ]
    margins = run("optimise", FAILING).stdout.partition("Margin: highest arrival rate")[2]
    assert [cells(margins, name) for name in ("equal", "capacity")] == [
        ["3.845/s", "2/s"],
        ["5.593/s", "2/s"],
    ]


def test_rates_come_back_in_the_users_unit_and_json_keeps_time_unit():
    assert cells(run("evaluate", FACTORY, "--arrival-rate", "10/h").stdout, "Throughput") == ["10/h"]
    answer = json.loads(run("evaluate", FACTORY, "--arrival-rate", "10/h", "--json").stdout)
    assert (answer["throughput"], answer["time_unit"], answer["rate_unit"]) == (
        pytest.approx(1 / 360),
        "s",
        "h",
    )
    refusal = run("optimise", FACTORY, "--arrival-rate", "40/h", status=1).stderr
    assert "/h" in refusal
    assert "/s" not in refusal
    swept = run("sweep", FACTORY, "--arrival-rate", "9/h", "--start", "6/h", "--stop", "12/h", "--points", 2)
    assert all(cells(swept.stdout, first) for first in ("arrival_rate (/h)", "6", "12"))
    flags = [
        "--arrival-rate",
        "9/h",
        "--vary",
        "Lathe A.mttr",
        "--start",
        "1h",
        "--stop",
        "3h",
        "--points",
        2,
    ]
    assert cells(run("sweep", FACTORY, *flags).stdout, "Lathe A.mttr (h)")


def test_a_single_queue_also_answers_in_the_users_unit():
    queue = {"kind": "modulated", "states": [{"name": "up", "arrival_rate": "20/h", "service_rate": "30/h"}]}
    assert cells(run("queue", queue).stdout, "Throughput") == ["20/h"]


def test_a_refusal_from_the_solver_keeps_the_readers_warnings(client):
    lines = run("evaluate", RACKED, "--arrival-rate", 9, status=1).stderr.splitlines()
    assert (lines[0], lines[1][:6], len(lines)) == ("Warning: Ignored the column 'rack'.", "Error:", 2)
    problem = client.post("/v1/evaluate?arrival_rate=9", content=RACKED).json()
    assert (problem["code"], problem["warnings"]) == ("unstable", ["Ignored the column 'rack'."])


def test_each_bad_row_has_a_line():
    lines = run("read", "name,service_rate\na,x\nb,1\nc,-1\n", status=1).stderr.splitlines()
    assert [line[:12] for line in lines] == ["Error: Row 2", "Error: Row 4"]


@pytest.mark.parametrize("format", ["nginx", "route53"])
def test_an_exports_warning_is_printed_once(format):
    table = "name,service_rate,address,rack\na,1,a.example.com,x\nb,2,b.example.com,y\n"
    result = run("export", table, "--arrival-rate", 1, "--format", format, "--name", "www.example.com")
    assert (result.stdout + result.stderr).count("Ignored the column") == 1


def test_tiny_weights_keep_their_ratios():
    shown = [weight(value) for value in (0.999989, 6e-6, 5e-6, 1.234e-9, 1e-14, 0.00999, 0)]
    assert shown == ["100.00%", "0.000600%", "0.000500%", "0.000000123%", "<0.0000001%", "0.999%", "0.00%"]
    nodes = [{"name": name, "service_rate": 9, "weight": size} for name, size in (("a", 1e6), ("b", 6))]
    assert cells(run("evaluate", {"arrival_rate": 1, "nodes": nodes}).stdout, "b")[0] == "0.000600%"


def test_a_simulated_report_shows_its_intervals_causes_and_approximations():
    report = json.loads(run("optimise", PLAIN, "--json").stdout)
    report["baselines"]["equal"] |= {"gain": 0.25, "gain_half_width_95": 0.02}
    report["loss_by_cause"] |= {"undetected_outage": 0.01, "timeout": 0.02}
    counts = {"jobs": 9, "failures": 1, "replications": 2, "seed": 0}
    report |= {
        "loss_probability": 0.03,
        "run": counts | {"loss_half_width_95": 0.001, "approximations": ["Some."]},
    }
    shown = "\n".join(show_report(report))
    assert cells(shown, "equal")[-1] == "25.00% +/- 2.00%"
    assert cells(shown, "Lost jobs") == ["3% +/- 0.1% (undetected outage 1%, timeout 2%)"]
    assert cells(shown, "Approximation") == ["Some."]


def test_fit_writes_a_file_that_the_other_commands_read():
    log = DATA / "inputs/logs/access.log"
    written = run("fit", log.read_text()).stdout
    assert written.startswith("#")
    direct = CliRunner().invoke(command_line, ["read", "--requests", str(log)])
    systems = [json.loads(text) for text in (run("read", written).stdout, direct.stdout)]
    for system in systems:
        assert [node["name"] for node in system["nodes"]] == ["192.0.2.1:80", "192.0.2.2:80"]
    assert systems[0]["arrival_rate"] == pytest.approx(systems[1]["arrival_rate"], rel=1e-3)


def test_a_configuration_gives_a_tables_nodes_their_weights():
    table = "name,rps\nheron,30\nibis,20\nstork,10\n"
    shown = run("read", table, "--arrival-rate", 9, "--config", DATA / "inputs/configs/haproxy.cfg").stdout
    assert [node["weight"] for node in json.loads(shown)["nodes"]] == [30, 1, 0]


def test_a_large_log_is_passed_by_its_path(tmp_path):
    (small := tmp_path / "small").write_bytes(b"x")
    (large := tmp_path / "large").write_bytes(b"x" * (STREAMED_ABOVE_BYTES + 1))
    assert (log_content(str(small)), log_content(str(large))) == (b"x", large)


def test_recommend_shows_each_set_up_once_and_ends_with_the_configuration():
    nodes = [
        {"name": name, "address": f"192.0.2.{index}:80", "service_rate": rate, "weight": 1}
        for index, (name, rate) in enumerate((("a", 300), ("b", 100)), 1)
    ]
    shown = run("recommend", {"arrival_rate": 180, "nodes": nodes}, "--format", "nginx", "--precision", 0.05)
    assert re.fullmatch(r"[\d.]+ ms", cells(shown.stdout, "round_robin, capacity")[0])
    # A quarter more traffic sends the slower node 112 jobs a second.
    assert cells(shown.stdout, "random, equal = current")[-1] == "fails: slow, surge"
    assert shown.stdout.count("  recommended\n") == 1
    assert "server 192.0.2.2:80 weight=" in shown.stdout.split("upstream apportion {")[1]
