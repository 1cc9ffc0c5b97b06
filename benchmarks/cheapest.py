"""`cheapest` on nine kinds in three zones, up to 100 of each, beside `optimise` on a pool of 30 nodes.

Each is a whole command in a fresh process. The first run of each compiles what it needs, and is not counted.
"""

import sys

from benchmarks.startup import ROOT, processor_seconds

BASELINE = "optimise tests/data/inputs/systems/web30.json"
QUESTION = "cheapest tests/data/nine-kinds.yaml --objective p99 --target 180ms --survive"
MOST_RATIO = 15


def main():
    baseline, seconds = (
        min(processor_seconds(ROOT, each) for _ in range(2)) for each in (BASELINE, QUESTION)
    )
    print("| Measure | Measured | Ratio | Target |\n|---|---|---|---|")
    print(
        f"| Nine kinds in three zones, p99 with survive | {seconds:.1f} s "
        f"| {seconds / baseline:.1f} times optimise on web30.json | at most {MOST_RATIO} |"
    )
    return seconds > MOST_RATIO * baseline


if __name__ == "__main__":
    sys.exit(int(main()))
