"""Elasticities from simulation, for any system.

    d log J / d log p = (J(p e^h) - J(p e^-h)) / (2 sinh(h) J(p))

This is exact if J is linear in p or in 1 / p. All the runs share their random numbers, so most of the noise
is in both terms and cancels. Where different nodes are too many to change one at a time, similar ones change
together and share the effect by their traffic.
"""

import math
from dataclasses import replace

import numpy as np
import scipy

from optimise.planning.elasticity import FIGURES, scaled
from solver.arrays import Floats, Indices
from solver.errors import Unsupported
from solver.interface import Question
from solver.model.dispatch import rule_of
from solver.pool.solution import Measure
from solver.progress import Progress
from solver.report import Report, Sensitivity
from solver.simulation.trials import plan_trials, run_trial
from solver.system import System

# In the logarithm. Shorter steps would be lost in the noise, as a changed outage meets other jobs. J is
# nearly linear in 1 / MTTF, which allows a long step. It grows as the square of MTTR: that step errs by 2%.
_STEPS = {"speed": 0.03, "mttf": 0.5, "mttr": 0.2}
# Near overload J is far from linear, so a step that changes it by more than this share is shortened.
_MOST_CHANGE, _SHORTER = 0.3, (1, 4, 16)
# Simulated jobs, for one trial at the default precision and for all of them: some 0.6 s and 30 s.
_JOBS_A_TRIAL, _JOBS_IN_ALL = 4_000_000, 200_000_000
_FEWEST_JOBS = 20_000
_MOST_SETS = 32


def simulated_sensitivities(
    system: System, report: Report, measure: Measure, question: Question
) -> tuple[list[Sensitivity], list[str]]:
    """Each node's elasticities at the system's own weights, and the warnings that go with them."""
    sets = _alike(system)
    distinct = int(sets.max()) + 1
    wanted = min(
        _JOBS_A_TRIAL * (0.01 / question.precision) ** 2, _JOBS_IN_ALL / (6 * min(distinct, _MOST_SETS))
    )
    plan = plan_trials(system, seed=question.seed, jobs=int(max(wanted, _FEWEST_JOBS)))
    count = min(distinct, _MOST_SETS, max(int(_JOBS_IN_ALL / (6 * plan.jobs)), 4))
    if count < distinct:
        sets = _similar(sets, report, count)
    percentiles = () if isinstance(measure, str) else (measure,)

    def replicates(changed: System) -> Floats | None:
        trial = run_trial(changed, plan, percentiles=percentiles, mapper=question.mapper)
        return trial.replicates(measure) if trial.is_measured else None

    usual = replicates(system)
    if usual is None:
        raise Unsupported(
            "The runs for the sensitivities gave up: the system is near overload, or too costly.",
            field="sensitivity",
        )

    def slope(members: Indices, figure: str) -> Floats:
        for step in (_STEPS[figure] / shorter for shorter in _SHORTER):
            sides = [replicates(_changed(system, members, figure, change)) for change in (step, -step)]
            if all(side is not None and abs(side.mean() / usual.mean() - 1) < _MOST_CHANGE for side in sides):
                break
        # A side that is still overloaded leaves a one-sided difference.
        above, below = (usual if side is None else side for side in sides)
        length = math.sinh(step) * max(sum(side is not None for side in sides), 1)
        return (above - below) / length / usual.mean()

    slopes = np.zeros((count, len(FIGURES), len(usual)))
    for index, (column, figure) in ((index, pair) for index in range(count) for pair in enumerate(FIGURES)):
        question.progress(
            Progress("Finding sensitivities", index * len(FIGURES) + column, count * len(FIGURES))
        )
        members = np.flatnonzero(sets == index)
        if usual.any() and (figure == "speed" or any(system.nodes[each].fails for each in members)):
            slopes[index, column] = slope(members, figure)
    traffic = np.array([node.throughput for node in report.nodes]) if count < distinct else np.ones(len(sets))
    parts = (traffic / np.maximum(np.bincount(sets, traffic)[sets], 1e-300))[:, None]
    errors = parts * slopes.std(axis=2, ddof=1)[sets] / math.sqrt(len(usual))
    half_width = float(scipy.special.stdtrit(len(usual) - 1, 0.975) * errors.max())
    warning = f"The sensitivities come from simulation. The widest 95% interval is ±{half_width:.2g}."
    if count < distinct:
        warning += f" The {distinct:,} different nodes were changed in {count} sets, by their load and speed."
    found = (parts * slopes.mean(axis=2)[sets]).tolist()
    return [Sensitivity(**dict(zip(FIGURES, row, strict=True))) for row in found], [warning]


def _alike(system: System) -> Indices:
    """A number for each node, shared by those that could change places."""
    stopped = [set(failure.nodes) for failure in system.shared_failures]
    found: dict[object, int] = {}
    keys = (
        (
            stage.name,
            node.behaviour,
            node.weight,
            tuple((stage.name, node.name) in each for each in stopped),
            # A table, and first_free's order among equal weights, tell nodes apart.
            node.name if stage.routing_table or rule_of(stage).weights_are_order else None,
        )
        for stage in system.stages
        for node in stage.nodes
    )
    return np.array([found.setdefault(key, len(found)) for key in keys])


def _similar(alike: Indices, report: Report, count: int) -> Indices:
    """Merges the sets into `count` of them, in order of load and then of response time."""
    firsts = [report.nodes[each] for each in np.unique(alike, return_index=True)[1]]
    order = np.lexsort(
        ([node.mean_response_time or 0.0 for node in firsts], [round(node.utilisation, 1) for node in firsts])
    )
    return (np.argsort(order) * count // len(order))[alike]


def _changed(system: System, members: Indices, figure: str, change: float) -> System:
    chosen, nodes = set(members.tolist()), iter(enumerate(system.nodes))
    stages = (
        replace(
            stage,
            nodes=tuple(
                scaled(node, figure, math.exp(change)) if index in chosen else node
                for _, (index, node) in zip(stage.nodes, nodes, strict=False)
            ),
        )
        for stage in system.stages
    )
    return replace(system, stages=tuple(stages))
