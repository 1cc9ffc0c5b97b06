"""How many jobs to simulate, and on which random numbers.

Noise falls with the root of the number of jobs, so every effort goes as 1 / precision^2.
"""

from dataclasses import dataclass

import numpy as np

from optimise.request import Request
from optimise.simulated.experiment import Experiment
from solver.errors import Invalid
from solver.progress import OnProgress, Progress
from solver.system import System

# A trial of a search at a precision of 1%. Chosen on benchmarks/search_study.py, as are the next two.
_JOBS_AT_ONE_PERCENT = 50_000
# A noisy system's trials are lengthened until their standard error is this many times `precision`...
_ERROR_AIMED_FOR = 1.5
# ...but at most by this factor.
_MOST_LENGTHENING = 4
# In a pool larger than this the jobs are counted by the node, so that each sees enough to settle.
_NODES_IN_A_USUAL_POOL = 25
FEWEST_JOBS, _MOST_JOBS = 10_000, 5_000_000
# A search may spend this many of its longest trials. Only a floor on a trial's length makes it run out.
_TRIALS_IN_BUDGET = 500


@dataclass(frozen=True)
class Effort:
    jobs: int
    """In one trial of a search."""
    budget: int
    """In the whole search."""

    @classmethod
    def of(cls, system: System, request: Request) -> "Effort":
        """From a pilot run at the system's own weights."""
        size = max(len(system.nodes) / _NODES_IN_A_USUAL_POOL, 1.0)
        jobs = _bounded(_JOBS_AT_ONE_PERCENT * (0.01 / request.precision) ** 2 * size)
        pilot = Experiment(system, request, seed_for(request, "pilot"), jobs).sample(system)
        noise = pilot.relative_error(request.measure) / request.precision if pilot else 0.0
        lengthening = float(np.clip((noise / _ERROR_AIMED_FOR) ** 2, 1, _MOST_LENGTHENING))
        return cls(_bounded(jobs * lengthening), _TRIALS_IN_BUDGET * _MOST_LENGTHENING * jobs)


def seed_for(request: Request, purpose: str, count: int = 0) -> int:
    """Random numbers apart from every other purpose's, and from the report's."""
    if request.seed < 0:
        raise Invalid(f"seed must be a whole number, 0 or more, not {request.seed}.", field="seed")
    return int(np.random.SeedSequence([request.seed, count, *purpose.encode()]).generate_state(1)[0])


def _bounded(jobs: float) -> int:
    return int(np.clip(jobs, FEWEST_JOBS, _MOST_JOBS))


class Steps:
    """Tells the listener how many of a known number of steps are done."""

    def __init__(self, task: str, total: int, progress: OnProgress) -> None:
        self._task, self._progress = task, progress
        self.done, self.total = 0, total

    def __call__(self, count: int) -> None:
        self.done += count
        self._progress(Progress(self._task, min(self.done, self.total), self.total))
