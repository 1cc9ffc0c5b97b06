"""The time and memory that `fit` takes on a large request log, its check included.

Each fit runs in a process of its own, and its processor time leaves out the imports. The baseline splits
the same file's lines at their spaces or commas, in Python.
"""

import argparse
import multiprocessing
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.timing import peak_megabytes, timed
from tests.app.reading.requests import hidden

POOL = hidden.Pool((8, 8, 16, 16), (0.1, 0.15, 0.2, 0.25), 0.7, (80, 53, 80, 64), refused=0.01, errors=0.01)
BLOCK, MOST_MEGABYTES = 100_000, 600


def write_log(path: Path, form: str, megabytes: float) -> None:
    """One block of requests, again and again."""
    block, now = hidden.run(POOL, BLOCK), 0.0
    with path.open("wb") as file:
        while (left := int(megabytes * 1e6) - file.tell()) > 1_000:
            data = hidden.log_of([(now + each[0], *each[1:]) for each in block], form)
            data = data.partition(b"\n")[2] if form == "csv" and now else data
            file.write(data[: data.rindex(b"\n", 0, left) + 1])
            now += block[-1][0] + 1  # The nodes are idle when a block starts.


def fit(path: Path, form: str) -> tuple[float, float, int, list[int]]:
    """Processor seconds, peak megabytes, requests, and each node's servers."""
    hidden.fit(POOL, form, 2_000)  # Loads the compiled code.
    seconds, answer = timed(partial(hidden.ask, "fit", path, log_format=hidden.format_option(form)))
    check = answer["check"]
    if not check["agrees"]:
        raise RuntimeError(f"The system fitted to the {form} log does not reproduce it.")
    return seconds, peak_megabytes(), check["requests"], [node["servers"] for node in check["nodes"]]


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
    parser.add_argument("--forms", nargs="*", choices=hidden.WRITERS, default=list(hidden.WRITERS))
    given = parser.parse_args()
    print("| Log | Requests | Servers found | CPU seconds | Against splitting | Against a tenth | Peak MB |")
    print("|---|---|---|---|---|---|---|")
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        for form in given.forms:
            apart(write_log, log, form, given.megabytes / 10)
            tenth, *_ = apart(fit, log, form)
            apart(write_log, log, form, given.megabytes)
            seconds, peak, requests, servers = apart(fit, log, form)
            splitting, _ = timed(partial(split_lines, log, form))
            peaks.append(peak)
            print(
                f"| {form} | {requests:,} | {servers} | {seconds:.1f} | {seconds / splitting:.1f} "
                f"| {seconds / tenth:.1f} | {peak:.0f} |",
                flush=True,
            )
    if given.megabytes <= 200 and max(peaks) > MOST_MEGABYTES:
        raise SystemExit(f"A log took more than {MOST_MEGABYTES} MB.")


if __name__ == "__main__":
    main()
