"""Reading an incident log takes linear time, and how often its intervals hold the truth."""

import csv
import io
import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from app.reading.incidents import estimate

SIZES = (10_000, 100_000, 1_000_000)
MTTF, MTTR = 1_000.0, 10.0


def made_up_log(rows: int) -> bytes:
    """Unsorted and overlapping incidents of 100 nodes, with ISO 8601 times."""
    random = np.random.default_rng(0)
    starts = np.datetime64("2020-01-01T00:00:00") + random.integers(0, 150 * rows, rows)
    ends = starts + random.integers(0, 3_600, rows)
    columns = (random.integers(0, 100, rows).tolist(), starts.astype(str).tolist(), ends.astype(str).tolist())
    lines = (f"web-{node},{start}Z,{end}Z\n" for node, start, end in zip(*columns, strict=True))
    return ("node,start,end\n" + "".join(lines)).encode()


def coverage(cv: float, outages: int, trials: int) -> list[float]:
    """The share of logs whose intervals hold the true MTTF, MTTR and repair_cv.

    Repairs are exponential if `cv` is 1, and otherwise lognormal. A log has about `outages` outages.
    """
    random = np.random.default_rng(0)
    sigma, window = math.sqrt(math.log(1 + cv**2)), outages * (MTTF + MTTR)
    held = np.zeros(3)
    for _ in range(trials):
        count = 3 * outages
        lengths = random.exponential(1, count) if cv == 1 else random.lognormal(-(sigma**2) / 2, sigma, count)
        ends = np.cumsum(random.exponential(MTTF, count) + MTTR * lengths)
        rows = (f"{end - MTTR * length:.6f},{end:.6f}\n" for end, length in zip(ends, lengths, strict=True))
        (node,) = estimate(("start,end\n" + "".join(rows)).encode(), since="0", until=str(window)).nodes
        intervals = (node.mttf_interval, node.mttr_interval, node.repair_cv_interval)
        held += [
            interval is not None and interval[0] <= truth <= interval[1]
            for interval, truth in zip(intervals, (MTTF, MTTR, cv), strict=True)
        ]
    return (held / trials).tolist()


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def split_only(data: bytes) -> int:
    return sum(map(len, csv.reader(io.StringIO(data.decode()))))


def main() -> None:
    print("| Rows | CPU seconds | Against splitting the CSV | Time a row, against 10,000 rows | Target |")
    print("|---|---|---|---|---|")
    first = None
    for rows in SIZES:
        data, repeats = made_up_log(rows), max(100_000 // rows, 1)
        seconds, baseline = (cpu_seconds(partial(work, data), repeats) for work in (estimate, split_only))
        first = first or seconds / rows
        growth = seconds / rows / first
        print(f"| {rows:,} | {seconds:.2f} | {seconds / baseline:.1f} | {growth:.2f} | at most 1.5 |")
    print("\n| Repairs | Outages | MTTF covered | MTTR covered | `repair_cv` covered | Target |")
    print("|---|---|---|---|---|---|")
    for cv, kind in ((1, "exponential"), (3, "lognormal, cv 3")):
        for outages in (20, 100):
            shares = " | ".join(f"{share:.0%}" for share in coverage(cv, outages, 500))
            print(f"| {kind} | {outages} | {shares} | 95% |")


if __name__ == "__main__":
    main()
