"""The time and memory that `fit` takes on a large request log, its check included.

Each fit runs in a process of its own, and its processor time leaves out the imports. The baseline splits
the same file's lines at their spaces or commas, in Python. `--against` names a checkout of an earlier
release, which then fits the same files. The form `pods` is a CSV log of 40 two-core pods of three speeds.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.timing import peak_megabytes, timed
from tests.app.reading.requests import hidden, sharing

POOL = hidden.Pool((8, 8, 16, 16), (0.1, 0.15, 0.2, 0.25), 0.7, (80, 53, 80, 64), refused=0.01, errors=0.01)
PODS = [
    sharing.Machine(time, cores=2)
    for time, count in ((0.015, 14), (0.02, 13), (0.03, 13))
    for _ in range(count)
]
BLOCK, MOST_MEGABYTES = 100_000, 600
# The most that a fit may take, as a multiple of that of a tenth of the log, and of the earlier release's.
LINEAR, SLOWER = 12, 2
FORMS = [*hidden.WRITERS, "pods"]
EARLIER_FIT = """
import pathlib, sys, time
from tests.app.reading.requests import hidden
hidden.fit(hidden.Pool((2, 2), (0.1, 0.2), 0.6, (2, 1)), sys.argv[2], 2_000)
began = time.process_time()
hidden.ask("fit", pathlib.Path(sys.argv[1]), log_format=hidden.format_option(sys.argv[2]))
print(time.process_time() - began)
"""


def write_log(path: Path, form: str, megabytes: float) -> None:
    """One block of requests, again and again."""
    rate, now = 0.5 * sum(pod.capacity for pod in PODS), 0.0
    block = sharing.run(PODS, rate, BLOCK, rule="round_robin") if form == "pods" else hidden.run(POOL, BLOCK)
    form, pause = ("csv", 0) if form == "pods" else (form, 1)
    with path.open("wb") as file:
        while (left := int(megabytes * 1e6) - file.tell()) > 1_000:
            data = hidden.log_of([(now + each[0], *each[1:]) for each in block], form)
            data = data.partition(b"\n")[2] if form == "csv" and now else data
            file.write(data[: data.rindex(b"\n", 0, left) + 1])
            now += block[-1][0] + pause  # Slots must be idle when a block starts.


def fit(path: Path, form: str) -> tuple[float, float, int, list[int]]:
    """Processor seconds, peak megabytes, requests, and each kind's servers."""
    hidden.fit(POOL, form, 2_000)  # Loads the compiled code.
    seconds, answer = timed(partial(hidden.ask, "fit", path, log_format=hidden.format_option(form)))
    check = answer["check"]
    if not check["agrees"]:
        raise RuntimeError(f"The system fitted to the {form} log does not reproduce it.")
    kinds = {node.get("kind", node["name"]): node["servers"] for node in check["nodes"]}
    return seconds, peak_megabytes(), check["requests"], list(kinds.values())


def earlier_fit(checkout: Path, path: Path, form: str) -> float:
    """Processor seconds."""
    command = [sys.executable, "-c", EARLIER_FIT, path, form]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return float(
        subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True).stdout
    )


def split_lines(path: Path, form: str) -> None:
    with path.open() as file:
        for line in file:
            line.split("," if form in ("csv", "jsonl") else " ")


def apart(work, *arguments):
    """In a new process, so that this one's peak memory, which its children inherit, stays low."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=200)
    parser.add_argument("--forms", nargs="*", choices=FORMS, default=FORMS)
    parser.add_argument("--against", type=Path)
    given = parser.parse_args()
    print("| Log | Requests | Servers | CPU s | Against splitting | A tenth | The release | Peak MB |")
    print("|---|---|---|---|---|---|---|---|")
    misses = []
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        for name in given.forms:
            form = "csv" if name == "pods" else name
            apart(write_log, log, name, given.megabytes / 10)
            tenth, *_ = apart(fit, log, form)
            apart(write_log, log, name, given.megabytes)
            seconds, peak, requests, servers = apart(fit, log, form)
            splitting, _ = timed(partial(split_lines, log, form))
            slower = given.against and seconds / earlier_fit(given.against.resolve(), log, form)
            print(
                f"| {name} | {requests:,} | {servers} | {seconds:.1f} | {seconds / splitting:.1f} "
                f"| {seconds / tenth:.1f} | {f'{slower:.2f}' if slower else '-'} | {peak:.0f} |",
                flush=True,
            )
            limits = {
                f"over {MOST_MEGABYTES} MB": given.megabytes <= 200 and peak > MOST_MEGABYTES,
                "more than linear time": seconds > LINEAR * tenth,
                f"over {SLOWER} times the earlier release's time": slower and slower > SLOWER,
            }
            misses += [f"The {name} log took {what}." for what, is_missed in limits.items() if is_missed]
    if misses:
        raise SystemExit(" ".join(misses))


if __name__ == "__main__":
    main()
