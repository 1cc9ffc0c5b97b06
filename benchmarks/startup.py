"""How long a command takes from start to end, beside release 0.1.0.

Both trees are copied and compiled, as an installation would be, and run in turn with the same libraries.
It needs the repository's history.
"""

import compileall
import io
import os
import resource
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parent.parent
RELEASE = "192cada"
PACKAGES = ("app", "optimise", "solver")
# Each command, and the most that it may take as a share of the release's time.
COMMANDS = {"--help": 0.25, "optimise examples/gateway.json": 0.5}
REPEATS = 7


def processor_seconds(tree, command):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [sys.executable, "-P", "-c", "from app.cli import main; main()", *command.split()],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": str(tree)},
        capture_output=True,
        check=True,
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    archive = subprocess.run(["git", "archive", RELEASE, *PACKAGES], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"Not measured: this copy has no commit {RELEASE} to compare with.")
        return True
    with tempfile.TemporaryDirectory() as folder:
        released, today = Path(folder, "released"), Path(folder, "today")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(released, filter="data")
        for package in PACKAGES:
            shutil.copytree(ROOT / package, today / package)
        compileall.compile_dir(folder, quiet=1)
        print("| Command | Released | Now | Ratio | At most |\n|---|---|---|---|---|")
        met = True
        for command, most in COMMANDS.items():
            runs = [[processor_seconds(tree, command) for tree in (released, today)] for _ in range(REPEATS)]
            then, now = map(median, zip(*runs, strict=True))
            print(f"| `apportion {command}` | {then:.3f} s | {now:.3f} s | {now / then:.2f} | {most} |")
            met &= now / then <= most
    return met


if __name__ == "__main__":
    sys.exit(not main())
