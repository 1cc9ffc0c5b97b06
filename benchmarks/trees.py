"""Commands on this tree and on an earlier commit, which runs on this environment's libraries."""

import os
import resource
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parent.parent
# In a round, a command runs in turns for about so many seconds, and at least so many times.
SECONDS, FEWEST_TURNS, MOST_ROUNDS = 15, 7, 4


@contextmanager
def unpacked(commit):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(f"Not measured: this copy has no commit {commit} to compare with.")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def compared(earlier, command, most):
    """The median processor time in the earlier tree and in this one, and the median of the turns' ratios.

    Among many commands some ratio exceeds `most` by chance, so such a one gets more turns. None is discarded.
    """
    turns = []
    for rounds in range(1, MOST_ROUNDS + 1):
        while len(turns) < rounds * FEWEST_TURNS or sum(map(sum, turns[1:])) < rounds * SECONDS:
            turns.append([_seconds(tree, command, earlier / "bytecode") for tree in (earlier, ROOT)])
        if (ratio := median(now / before for before, now in turns)) <= most:
            break
    return *map(median, zip(*turns, strict=True)), ratio


def _seconds(tree, command, bytecode):
    """Both trees read this one's files, and keep their bytecode as an installed one does."""
    arguments = [sys.executable, "-Pc", "from app.cli import main; main()", *command.split()]
    settings = {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(bytecode)}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    run = subprocess.run(arguments, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"{command} failed in {tree}:\n{run.stderr}")
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
