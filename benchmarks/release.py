"""Whole commands on this tree and on the last release, in turns: none may have become slower."""

import argparse
import sys

from benchmarks.trees import compared, unpacked

RELEASE = "1412a5a"
# The allowance for other work on the machine, in the median of the turns' ratios.
NOISE = 1.1
# A fixed number of jobs, so that the time is that of the event loop.
JOBS = "--precision 0.00001 --max-jobs 10000000"
COMMANDS = (
    "evaluate examples/backends.json",
    "optimise examples/backends.json",
    "optimise tests/data/inputs/systems/web30.json",
    "optimise tests/data/inputs/systems/web300.json",
    "optimise examples/pipeline.json",
    "evaluate examples/feedback.json",
    "optimise examples/gateway.json",
    "sweep examples/backends.json --start 100/s --stop 700/s",
    "headroom examples/backends.json --objective p99 --target 300ms",
    f"simulate examples/backends.json {JOBS}",
    f"simulate examples/gateway.json {JOBS}",
    f"simulate tests/data/inputs/systems/retries.json {JOBS}",
    "recommend examples/gateway.json --format haproxy",
    "export examples/backends.json --format nginx",
    "fit tests/data/inputs/logs/access.log",
    "estimate examples/incidents.csv",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="Run the commands that contain this text.")
    only, slower = parser.parse_args().only, []
    with unpacked(RELEASE) as released:
        print(f"| Command | Release | Now | Ratio (target: at most {NOISE}) |\n|---|---|---|---|")
        for command in (each for each in COMMANDS if only in each):
            before, now, ratio = compared(released, command, NOISE)
            print(f"| {command} | {before:.2f} s | {now:.2f} s | {ratio:.2f} |", flush=True)
            slower += [command] * (ratio > NOISE)
    if slower:
        sys.exit(f"Slower than the release: {'; '.join(slower)}")


if __name__ == "__main__":
    main()
