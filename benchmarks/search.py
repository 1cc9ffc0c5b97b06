"""What `recommend` and `headroom` cost, as multiples of `optimise` on a pool of 30 nodes in the same run.

Each is a whole command in a process of its own: reading, searching, rounding, the figures and the
configuration. A first run fills the simulator's cache, and the commands that analysis can answer are checked
not to load the compiler at all.
"""

import os
import subprocess
import sys
from pathlib import Path

SYSTEMS = Path(__file__).parent.parent / "tests" / "data" / "inputs" / "systems"
COMMAND = """
import atexit, sys
atexit.register(lambda: print("numba" in sys.modules, file=sys.stderr))
from app.cli import main
main()
"""
BASELINE = "optimise web30.json"
# Each with the most that it may cost, and whether it may simulate.
CASES = {
    "recommend web30.json --format nginx": (4, False),
    "recommend daily.yaml --format nginx": (6, False),
    "recommend retries.json --format nginx": (6, True),
    "recommend web300.json --format nginx": (15, False),
    "headroom zones.yaml --objective p99 --target 300ms --survive": (15, True),
}
MOST_MEGABYTES = 1000


def run(command):
    """Processor seconds, peak megabytes, and whether the compiler was loaded."""
    operation, file, *options = command.split()
    arguments = [sys.executable, "-c", COMMAND, operation, str(SYSTEMS / file), *options]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        said = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{command} failed:\n{said}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return usage.ru_utime + usage.ru_stime, megabytes, said.split()[-1] == "True"


def main():
    run("simulate retries.json --precision 0.2")
    baseline = min(run(BASELINE)[0] for _ in range(3))
    print("| Command | Processor time | Ratio | Target | Memory | Simulates |\n|---|---|---|---|---|---|")
    print(f"| {BASELINE} | {baseline:.2f} s | 1 | | | |")
    misses = []
    for command, (most, may_simulate) in CASES.items():
        seconds, megabytes, simulates = run(command)
        print(
            f"| {command} | {seconds:.2f} s | {seconds / baseline:.1f} | at most {most} | "
            f"{megabytes:.0f} MB | {'yes' if simulates else 'no'} |",
            flush=True,
        )
        if seconds > most * baseline or megabytes > MOST_MEGABYTES or simulates > may_simulate:
            misses.append(command)
    if misses:
        sys.exit(f"Missed: {'; '.join(misses)}")


if __name__ == "__main__":
    main()
