"""Reports on a system as one of its figures varies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from optimise.limits import Limits
from optimise.planning import MAX_POINTS as MAX_POINTS
from optimise.planning.variation import POOL_FIELDS, Variation, find_variation
from optimise.planning.warm_start import optimise_from, with_current_baseline
from optimise.request import DEFAULT_OBJECTIVE, DEFAULT_SEARCH, Request
from solver.defaults import DEFAULT_METHOD, DEFAULT_PRECISION, DEFAULT_SEED, DEFAULT_TOLERANCE
from solver.errors import ApportionError, Infeasible, Invalid, TooLarge, Unstable, Unsupported
from solver.evaluation import completed
from solver.features import MAX_TABLE_NODES
from solver.methods import choose_method
from solver.progress import Mapper, OnProgress, Progress, ignore_progress
from solver.report import Report, as_json
from solver.system import System

# Points times each report's nodes and table rows.
MAX_ROWS = 250_000
# Warm starts stay inside a chunk, so the results do not depend on who runs which.
_CHUNK = 5


@dataclass(frozen=True, kw_only=True)
class SolvedPoint(Report):
    value: float


# `value`, `code`, `detail` and the refusal's facts.
RefusedPoint = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Sweep:
    vary: str
    points: list[SolvedPoint | RefusedPoint]
    warnings: list[str]


def sweep(
    system: System,
    *,
    vary: str = "arrival_rate",
    start: float,
    stop: float,
    points: int = 11,
    optimise: bool = False,
    log: bool = False,
    method: str = DEFAULT_METHOD,
    tolerance: float = DEFAULT_TOLERANCE,
    percentiles: Sequence[float] = (),
    search: str = DEFAULT_SEARCH,
    objective: str = DEFAULT_OBJECTIVE,
    max_loss: float | None = None,
    max_load: float | None = None,
    survive: bool = False,
    min_share: float | None = None,
    seed: int = DEFAULT_SEED,
    precision: float = DEFAULT_PRECISION,
    mapper: Mapper = map,
    progress: OnProgress = ignore_progress,
) -> Sweep:
    """Reports on the system at `points` values of one figure, from `start` to `stop`.

    Args:
        vary: `arrival_rate`, `outage_length`, a pool's field, `NODE.field` or `STAGE.NODE.field`.
        optimise: Find the best weights at each point, instead of keeping the system's own.
        log: Space the values by equal ratios.

    The other arguments are those of `optimise.optimise`. A refused point is marked, and the rest go on.

    Raises:
        Invalid: `vary` names nothing, or an option is out of range.
        TooLarge: There are too many points.
        ApportionError: That of the first point, if all are refused and none for overload or the limits.
    """
    _check_size(system, points)
    variation = find_variation(system, vary)
    values = _values(start, stop, points, log=log, whole=variation.is_whole)
    request = Request.from_arguments(locals(), mapper=map, progress=ignore_progress)
    # A field that is varied may bring in a feature, or take one away, whatever its value in the system.
    if variation.field not in ("repair_cv", "service_cv", "cores", *POOL_FIELDS):
        choose_method(system, request.question)
    if optimise and variation.field == "weight":
        raise Invalid("A weight cannot be both varied and optimised. Leave out optimise.", field="vary")
    if not optimise and request.limits != Limits():
        raise Invalid(
            "max_load, survive and min_share limit a search, so they need optimise.", field="optimise"
        )

    chunks = [values[first : first + _CHUNK] for first in range(0, len(values), _CHUNK)]
    outcomes: list[Report | ApportionError] = []
    progress(Progress("Sweeping", 0, len(values)))
    for chunk in mapper(partial(_solve_chunk, system, variation, request, optimise), chunks):
        outcomes += chunk
        progress(Progress("Sweeping", len(outcomes), len(values)))
    refusals = [each for each in outcomes if isinstance(each, ApportionError)]
    if len(refusals) == len(values) and not any(isinstance(each, Unstable | Infeasible) for each in refusals):
        raise refusals[0]

    warnings = _notes(system, variation, points, len(values))
    if len(refusals) == len(values):
        warnings.append(
            "No point could be solved: the system is overloaded, or exceeds its limits, over this range."
        )
    return Sweep(vary=vary, points=list(map(_point, values, outcomes)), warnings=warnings)


def _check_size(system: System, points: int) -> None:
    if points < 1:
        raise Invalid(f"points must be at least 1, not {points}.", field="points")
    rows = len(system.nodes) + sum(
        2 ** min(sum(node.fails for node in stage.nodes), MAX_TABLE_NODES)
        for stage in system.stages
        if stage.strategy == "table"
    )
    most = min(MAX_POINTS, MAX_ROWS // rows)
    if points > most:
        raise TooLarge(f"A sweep of this system may have at most {most:,} points.", field="points")


def _values(start: float, stop: float, points: int, *, log: bool, whole: bool) -> list[float]:
    for name, end in (("start", start), ("stop", stop)):
        if not math.isfinite(end) or end < 0 or (log and end == 0):
            wanted = "above 0 when log is set" if log else "0 or more"
            raise Invalid(f"{name} must be a finite number {wanted}, not {end:g}.", field=name)
    spaced = (np.geomspace if log else np.linspace)(start, stop, points).tolist()
    if whole:
        return list(dict.fromkeys(float(round(value)) for value in spaced))
    return [float(f"{value:.15g}") for value in spaced]  # 0.3, not 0.30000000000000004.


def _solve_chunk(
    system: System, variation: Variation, request: Request, optimise: bool, values: Sequence[float]
) -> list[Report | ApportionError]:
    outcomes: list[Report | ApportionError] = []
    nearby = None
    for value in values:
        try:
            varied = variation.apply(system, value)
            if optimise:
                report = with_current_baseline(varied, request, optimise_from(varied, request, nearby))
            else:
                question = request.question
                report = completed(varied, choose_method(varied, question).solve(varied, question), question)
            as_json(report)  # Refuses a figure that is not finite here, where it spoils only one point.
        except ApportionError as refusal:
            outcomes.append(refusal.with_traceback(None))
        except (ArithmeticError, LinAlgError):
            outcomes.append(Unsupported("The calculation broke down in floating point at this value."))
        else:
            outcomes.append(nearby := report)
    return outcomes


def _point(value: float, outcome: Report | ApportionError) -> SolvedPoint | RefusedPoint:
    if isinstance(outcome, Report):
        return SolvedPoint(value=value, **vars(outcome))
    return {"value": value, "code": outcome.code, "detail": outcome.detail, **outcome.facts}


def _notes(system: System, variation: Variation, asked: int, distinct: int) -> list[str]:
    notes = []
    if distinct < asked:
        notes.append(f"{variation.field} is a whole number, which leaves {distinct} of the {asked} points.")
    if variation.field == "arrival_rate" and any(stage.arrival_rate for stage in system.stages):
        notes.append("Only the top-level arrival_rate varies; the stages' own arrivals stay as given.")
    if variation.field == "weight":
        stage = system.stages[variation.stage]
        if not stage.has_weights:
            notes.append("The nodes have no weights, so each of the others is given a weight of 1.")
        if stage.routing_table:
            notes.append("A weight matters only in the configurations that the routing_table leaves out.")
    return notes
