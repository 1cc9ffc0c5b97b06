"""Whole commands on this tree and on the last release, in turns: none may have become slower.

The release is unpacked from git, and runs on this environment's libraries.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE = "1412a5a"
# Each command runs in turns for about so many seconds, and at least so many times.
SECONDS, FEWEST_TURNS = 15, 7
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


def seconds(tree, command, scratch):
    """Processor time. Both trees read this one's files, and keep their bytecode as an installed one does."""
    arguments = [sys.executable, "-Pc", "from app.cli import main; main()", *command.split()]
    settings = {
        "PYTHONPATH": str(tree),
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": f"{scratch}/bytecode",
    }
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    run = subprocess.run(
        arguments, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True, check=False
    )
    if run.returncode:
        sys.exit(f"{command} failed in {tree}:\n{run.stderr}")
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="Run the commands that contain this text.")
    only, slower = parser.parse_args().only, []
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", released], input=archive.stdout, check=True)
        print(f"| Command | Release | Now | Ratio (target: at most {NOISE}) |\n|---|---|---|---|")
        for command in (each for each in COMMANDS if only in each):
            turns = []
            while len(turns) < FEWEST_TURNS or sum(map(sum, turns[1:])) < SECONDS:
                turns.append([seconds(tree, command, released) for tree in (released, ROOT)])
            before, now = map(statistics.median, zip(*turns, strict=True))
            ratio = statistics.median(own / other for other, own in turns)
            print(f"| {command} | {before:.2f} s | {now:.2f} s | {ratio:.2f} |", flush=True)
            slower += [command] * (ratio > NOISE)
    if slower:
        sys.exit(f"Slower than the release: {'; '.join(slower)}")


if __name__ == "__main__":
    main()
