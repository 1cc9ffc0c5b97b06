"""The time and memory that a large incident log takes, and how often the intervals hold the truth.

Each reading runs in a process of its own, and its processor time leaves out the imports. With `--baseline`,
a checkout of an earlier commit reads the same file.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tests.incident_logs import coverage

ROOT = Path(__file__).parents[1]
NODES, ROWS_AT_ONCE, SECONDS_APART = 100, 20_000, 150

# Each writes one incident.
FORMS: dict[str, tuple[str, Callable[[int, str, str], str]]] = {
    "incidents": ("node,start,end\n", lambda node, start, end: f"web-{node},{start}Z,{end}Z\n"),
    "quoted": (
        "node,start,end,cause\n",
        lambda node, start, end: f'"web-{node}","{start}Z","{end}Z","No answer, twice"\n',
    ),
    "events": (
        "node,time,event\n",
        lambda node, start, end: f"web-{node},{start}Z,start\nweb-{node},{end}Z,end\n",
    ),
    "json-lines": (
        "",
        lambda node, start, end: f'{{"node":"web-{node}","start":"{start}Z","end":"{end}Z"}}\n',
    ),
}

# ru_maxrss counts kilobytes on Linux and bytes on macOS.
READING = """
import json, pathlib, resource, sys, time
from app.reading.incidents import estimate
estimate(b"start,end\\n0,1\\n2,4")
path, start = pathlib.Path(sys.argv[1]), time.process_time()
nodes = estimate(path if sys.argv[2] == "path" else path.read_bytes()).nodes
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([time.process_time() - start, peak / 1e6, sum(node.outages for node in nodes)]))
"""


def write_log(path: Path, form: str, megabytes: float) -> None:
    """Unsorted and overlapping incidents, with ISO 8601 times."""
    header, line = FORMS[form]
    count = int(megabytes * 1e6 / len(line(10, "0" * 19, "0" * 19)))
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(header)
        for done in range(0, count, ROWS_AT_ONCE):
            size = min(ROWS_AT_ONCE, count - done)
            starts = np.datetime64("2020-01-01T00:00:00") + random.integers(0, SECONDS_APART * count, size)
            ends = starts + random.integers(0, 3_600, size)
            columns = (random.integers(0, NODES, size), starts.astype(str), ends.astype(str))
            file.writelines(map(line, *(column.tolist() for column in columns)))


def measure(tree: Path, log: Path) -> tuple[float, float, int]:
    """Processor seconds, peak megabytes and outages."""
    command = [sys.executable, "-c", READING, str(log), "path" if tree == ROOT else "bytes"]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    seconds, peak, outages = json.loads(subprocess.check_output(command, cwd=tree, env=environment))
    return seconds, peak, outages


def show_speed(forms: list[str], megabytes: float, baseline: Path | None) -> None:
    print(
        "| Log | MB | Outages | CPU seconds | Peak MB | Time a row, against a tenth | Against the baseline |"
    )
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        for form in forms:
            write_log(log, form, megabytes / 10)
            tenth, _, _ = measure(ROOT, log)
            write_log(log, form, megabytes)
            seconds, peak, outages = measure(ROOT, log)
            compared = ""
            if baseline and form in ("incidents", "quoted"):
                old_seconds, old_peak, old_outages = measure(baseline.resolve(), log)
                if old_outages != outages:
                    raise SystemExit(f"The baseline finds {old_outages:,} outages, not {outages:,}.")
                compared = f"{seconds / old_seconds:.2f} of {old_seconds:.1f} s; it took {old_peak:,.0f} MB"
            print(
                f"| {form} | {megabytes:g} | {outages:,} | {seconds:.2f} | {peak:.0f} "
                f"| {seconds / tenth / 10:.2f} | {compared} |"
            )


def show_coverage(trials: int) -> None:
    print("\n| Repairs | Outages | MTTF covered | MTTR covered | `repair_cv` covered |")
    print("|---|---|---|---|---|")
    for cv, kind in ((1, "exponential"), (3, "lognormal, cv 3")):
        for outages in (20, 100):
            shares = " | ".join(f"{share:.0%}" for share in coverage(cv, outages, trials))
            print(f"| {kind} | {outages} | {shares} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=200)
    parser.add_argument("--forms", nargs="*", choices=FORMS, default=list(FORMS))
    parser.add_argument("--baseline", type=Path, help="a checkout of the commit to compare with")
    parser.add_argument("--trials", type=int, default=500, help="logs for each row of coverage; 0 for none")
    arguments = parser.parse_args()
    show_speed(arguments.forms, arguments.megabytes, arguments.baseline)
    if arguments.trials:
        show_coverage(arguments.trials)


if __name__ == "__main__":
    main()
