"""How many jobs to simulate, and on which random numbers.

Noise falls with the root of the number of jobs, so every effort goes as 1 / precision^2.
"""

from dataclasses import dataclass

import numpy as np

from optimise.networks.objective import all_weights
from optimise.request import Request
from optimise.simulated.experiment import Experiment
from optimise.simulated.scenarios import BETWEEN_OUTAGES, USUAL, WITH_OUTAGES
from solver.errors import Invalid
from solver.progress import OnProgress, Progress
from solver.system import System

# A trial of a search at a precision of 1%. Chosen on benchmarks/search_study.py, as is the next.
_JOBS_AT_ONE_PERCENT = 24_000
# Trials are lengthened until the standard error of a comparison is `precision`, but at most by these factors.
_MOST_LENGTHENING, _MOST_LENGTHENING_IN_ROUNDS = 6, 32
# The pilot compares weights that differ by this much in their logarithms, in this many replications.
_NUDGE, _PILOT_REPLICATIONS = 0.05, 8
# In a pool larger than this the jobs are counted by the node, so that each sees enough to settle.
_NODES_IN_A_USUAL_POOL = 25
FEWEST_JOBS, _MOST_JOBS = 16_000, 5_000_000
# The runs that measure the gains are this many times a trial, in more replications. They state their error,
# so they are lengthened less.
_FRESH_LENGTH, _FRESH_REPLICATIONS = 12, 16
# Where even the shortest trial takes this many jobs, about a second, the replications are kept few.
_COSTLY_TRIAL, _FEWEST_REPLICATIONS = 3_000_000, 4
# A search may spend this many of its longest trials. Only a floor on a trial's length makes it run out.
_TRIALS_IN_BUDGET = 500


@dataclass(frozen=True)
class Effort:
    jobs: int
    """In one trial of a search."""
    most_jobs: int
    """In one, if the search finds its rounds too noisy."""
    fresh_jobs: int
    """In one run of those that measure the gains."""
    fresh_replications: int
    budget: int
    """In the whole search."""

    @classmethod
    def of(cls, system: System, request: Request) -> "Effort":
        """From a pilot run at the system's own weights."""
        size = max(len(system.nodes) / _NODES_IN_A_USUAL_POOL, 1.0)
        jobs = _bounded(_JOBS_AT_ONE_PERCENT * (0.01 / request.precision) ** 2 * size)
        seed, weights = seed_for(request, "pilot"), all_weights(system)
        shortest = Experiment(system, request, seed, FEWEST_JOBS)
        scenario = (
            WITH_OUTAGES if shortest.outages_matter(system, USUAL, request.measure) else BETWEEN_OUTAGES
        )
        is_costly = shortest.spent > _COSTLY_TRIAL
        replications = _FEWEST_REPLICATIONS if is_costly else _PILOT_REPLICATIONS
        pilot = Experiment(system, request, seed, 2 * jobs, replications=replications)
        nudged = system.with_weights(weights * np.exp(_NUDGE * (-1) ** np.arange(len(weights))))
        first, second = pilot.samples([(system, scenario), (nudged, scenario)])
        noise = first.relative_error(request.measure, second) / request.precision if first else 0.0
        lengthening = float(np.clip(2 * noise**2, 1, _MOST_LENGTHENING))
        return cls(
            jobs=_bounded(jobs * lengthening),
            most_jobs=_bounded(jobs * _MOST_LENGTHENING_IN_ROUNDS),
            fresh_jobs=round(_FRESH_LENGTH * jobs * lengthening**0.5),
            fresh_replications=_FEWEST_REPLICATIONS if is_costly else _FRESH_REPLICATIONS,
            budget=_TRIALS_IN_BUDGET * _MOST_LENGTHENING * jobs,
        )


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
