"""Whole commands on this tree and on the last release, in turns: none may have become slower.

The release is unpacked from git, and runs on this environment's libraries.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE = "1412a5a"
TURNS = 5
# The best of several runs of one tree still varies by about this factor.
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
    "sweep examples/backends.json",
    "headroom examples/backends.json --objective p99 --target 300ms",
    f"simulate examples/backends.json {JOBS}",
    f"simulate examples/gateway.json {JOBS}",
    f"simulate tests/data/inputs/systems/retries.json {JOBS}",
    "recommend examples/gateway.json --format haproxy",
    "export examples/backends.json --format nginx",
    "fit tests/data/inputs/logs/access.log",
    "estimate examples/incidents.csv",
)


def seconds(tree, command):
    """Processor time. Both trees read this one's files."""
    arguments = [sys.executable, "-Pc", "from app.cli import main; main()", *command.split()]
    before = sum(os.times()[2:4])
    run = subprocess.run(
        arguments,
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": str(tree)},
        capture_output=True,
        text=True,
        check=False,
    )
    if run.returncode:
        sys.exit(f"{command} failed in {tree}:\n{run.stderr}")
    return sum(os.times()[2:4]) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="Run the commands that contain this text.")
    only, slower = parser.parse_args().only, []
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", released], input=archive.stdout, check=True)
        print(f"| Command | Release | Now | Ratio (target: at most {NOISE}) |\n|---|---|---|---|")
        for command in (each for each in COMMANDS if only in each):
            turns = [[seconds(tree, command) for tree in (released, ROOT)] for _ in range(TURNS)]
            before, now = map(min, zip(*turns, strict=True))
            print(f"| {command} | {before:.2f} s | {now:.2f} s | {now / before:.2f} |", flush=True)
            slower += [command] * (now > NOISE * before)
    if slower:
        sys.exit(f"Slower than the release: {'; '.join(slower)}")


if __name__ == "__main__":
    main()
