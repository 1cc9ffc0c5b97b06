"""How thorough a search can be within its budget, and where it gets its figures.

Noise falls with the root of the number of jobs, so a simulation's effort goes as 1 / precision^2.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from optimise.networks.objective import all_weights
from optimise.request import Request
from optimise.simulated.evaluator import Evaluator
from optimise.simulated.experiment import Experiment
from optimise.simulated.scenarios import BETWEEN_OUTAGES, USUAL, WITH_OUTAGES, Scenario
from optimise.work import Budget
from solver.errors import Invalid
from solver.progress import OnProgress, Progress
from solver.simulation.statistics.cost import JOBS_A_SECOND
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
# Where even the shortest trial with its rare outages takes this long, the replications are kept few.
_COSTLY_SECONDS, _FEWEST_REPLICATIONS = 0.1, 4
# The work of a whole search, and of a brief one, in trials; and how many of those have rare outages.
_FULL_TRIALS, _BRIEF_TRIALS, _TRIALS_WITH_OUTAGES = 500, 120, 12


class Depth(IntEnum):
    """How far a search goes."""

    NONE = 0
    BRIEF = 1
    FULL = 2


@dataclass(frozen=True)
class Effort:
    request: Request
    budget: Budget
    depth: Depth = Depth.FULL
    analyst: Evaluator | None = None
    """If there is one, it gives every figure, and the numbers of jobs are not used."""
    jobs: int = FEWEST_JOBS
    """In one trial of a search."""
    most_jobs: int = FEWEST_JOBS
    """In one, if the search finds its rounds too noisy."""
    fresh_jobs: int = FEWEST_JOBS
    """In one run of those that measure the gains."""
    fresh_replications: int = _FEWEST_REPLICATIONS

    @classmethod
    def for_simulation(cls, system: System, request: Request, budget: Budget) -> "Effort":
        """From the cost of the shortest trial, and then a pilot run at the system's own weights."""
        size = max(len(system.nodes) / _NODES_IN_A_USUAL_POOL, 1.0)
        jobs = _bounded(_JOBS_AT_ONE_PERCENT * (0.01 / request.precision) ** 2 * size)
        seed, weights = seed_for(request, "pilot"), all_weights(system)
        shortest = Experiment(system, request, budget, seed, FEWEST_JOBS)
        if (depth := _depth(shortest, BETWEEN_OUTAGES)) is Depth.NONE:
            return cls(request, budget, depth, jobs=jobs, fresh_jobs=jobs)
        is_costly = shortest.seconds(WITH_OUTAGES) > _COSTLY_SECONDS
        matter = shortest.outages_matter(system, USUAL, request.measure)
        replications = _FEWEST_REPLICATIONS if is_costly else _PILOT_REPLICATIONS
        pilot = Experiment(system, request, budget, seed, 2 * jobs, replications=replications)
        nudged = system.with_weights(weights * np.exp(_NUDGE * (-1) ** np.arange(len(weights))))
        scenario = WITH_OUTAGES if matter else BETWEEN_OUTAGES
        first, second = pilot.samples([(system, scenario), (nudged, scenario)])
        noise = first.relative_error(request.measure, second) / request.precision if first else 0.0
        lengthening = float(np.clip(2 * noise**2, 1, _MOST_LENGTHENING))
        affordable = budget.seconds * JOBS_A_SECOND / (_FULL_TRIALS if depth is Depth.FULL else _BRIEF_TRIALS)
        return cls(
            request,
            budget,
            depth,
            jobs=_bounded(min(jobs * lengthening, affordable)),
            most_jobs=_bounded(min(jobs * _MOST_LENGTHENING_IN_ROUNDS, 2 * affordable)),
            fresh_jobs=round(_FRESH_LENGTH * _bounded(min(jobs * lengthening**0.5, affordable))),
            fresh_replications=_FEWEST_REPLICATIONS if is_costly else _FRESH_REPLICATIONS,
        )

    def evaluator(
        self,
        around: System,
        seed: int,
        jobs: int,
        *,
        replications: int = 4,
        percentiles: Sequence[float] = (),
        calm: Collection[Scenario] = (),
    ) -> Evaluator:
        """The analyst, or else a new experiment."""
        source = self.analyst or Experiment(
            around, self.request, self.budget, seed, jobs, replications=replications, percentiles=percentiles
        )
        return source.view(self.budget, calm)

    def fresh(self, around: System, purpose: str, percentiles: Sequence[float] = ()) -> Evaluator:
        """For figures that are reported, and so must come from runs that chose nothing."""
        seed, count = seed_for(self.request, purpose), self.fresh_replications
        return self.evaluator(around, seed, self.fresh_jobs, replications=count, percentiles=percentiles)


def simulation_depth(
    system: System, request: Request, budget: Budget, rounds: Scenario = BETWEEN_OUTAGES
) -> Depth:
    """The most thorough search on simulation that the budget pays for. Nothing is run."""
    return _depth(Experiment(system, request, budget, seed_for(request, "pilot"), FEWEST_JOBS), rounds)


def _depth(shortest: Experiment, rounds: Scenario) -> Depth:
    left = shortest.budget.seconds - _TRIALS_WITH_OUTAGES * shortest.seconds(WITH_OUTAGES)
    trials = left / shortest.seconds(rounds)
    return Depth.FULL if trials >= _FULL_TRIALS else Depth.BRIEF if trials >= _BRIEF_TRIALS else Depth.NONE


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
