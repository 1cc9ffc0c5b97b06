"""Simulation of the few set-ups among which an analysis that is not trusted cannot choose."""

import math

from optimise.analysed.analyst import is_trusted
from optimise.recommendation.choice import WORTH_A_CHANGE, choose
from optimise.recommendation.contender import CASES_IN_A_SEARCH
from optimise.recommendation.request import SafeRequest
from optimise.recommendation.table import Row, Table
from optimise.simulated.effort import Depth, Effort, simulation_depth
from optimise.simulated.scenarios import BETWEEN_OUTAGES, USUAL, WITH_OUTAGES
from optimise.work import BALANCED, Budget, work_factor
from solver.pool.solution import Measure

_MOST_FINALISTS = 8
# For all their runs, and for the search that goes on from the best weights of one rule.
_FINALISTS_SECONDS, _REFINING_SECONDS = 8.0, 2.0
# So many rules are searched further, if they are within this factor of the leader.
_MOST_REFINED, _WORTH_REFINING = 2, 1.04
_CHECKS_IN_REFINING = 3
# An analysis that is out by less than this share has weights within about a percent of the best.
_MISJUDGED = 0.04


def with_finalists_simulated(
    table: Table, rows: list[Row], request: SafeRequest, budget: Budget
) -> list[Row]:
    """`rows` are by analysis. They stay so if that is enough, or if simulation would take too long."""
    chosen = choose(rows, request).chosen
    rivals = [row for row in rows if row is not chosen and _could_beat(row, chosen, request.measure)]
    around, allowed = chosen.set_up.system, Budget(_FINALISTS_SECONDS * work_factor(request))
    are_trusted = all(_is_trusted(table, row) for row in (chosen, *rivals))
    has_doubts = table.doubts(chosen.set_up.contender.checks(around, CASES_IN_A_SEARCH), around)
    if request.method == BALANCED.name or (are_trusted and not has_doubts):
        return rows
    if (effort := Effort.for_simulation(around, request, allowed)).depth is Depth.NONE:
        budget.note_shortage()
        return rows
    table.simulate_with(around, effort)
    if are_trusted:
        return rows
    defaults = [row for row in rows if row.set_up.is_default and row.usual]
    compared = [
        row
        for row in defaults
        if row.set_up.is_in_use
        or _could_beat(row, _least(defaults, request), request.measure, must_pass=False)
    ]
    withheld = [row for row in rows if row.set_up.contender.withheld and row.set_up.weighting == "best"]
    rivals.sort(key=lambda row: _value(row, request.measure))
    finalists = list(dict.fromkeys([chosen, *compared[:3], *rivals[:4], *withheld, *rivals[4:]]))[
        :_MOST_FINALISTS
    ]
    table.prepare([row.set_up for row in finalists])
    rows = [table.row(row.set_up, simulates=True) if row in finalists else row for row in rows]
    return rows if request.search == "capacity" else _refined(table, rows, request)


def _is_trusted(table: Table, row: Row) -> bool:
    assert table.analyst is not None
    system = row.set_up.system
    plainest = row.set_up.contender.by_capacity if row.set_up.weighting == "best" else system
    return bool(row.usual and row.usual.is_trusted) and is_trusted(table.analyst, system, plainest)


def _could_beat(row: Row, other: Row, measure: Measure, *, must_pass: bool = True) -> bool:
    """If the errors of the analysis were all in its favour."""
    if not (row.usual and other.usual):
        return False
    if must_pass and (row.set_up.contender.withheld or row.set_up.contender.is_fragile or not row.is_allowed):
        return False
    if must_pass and row.failed and row.usual.is_trusted:
        return False
    errors = [each.model_error_in(measure) for each in (row.usual, other.usual)]
    return _value(row, measure) * (1 - errors[0]) <= _value(other, measure) * (1 + errors[1]) * (
        1 - WORTH_A_CHANGE * must_pass
    )


def _refined(table: Table, rows: list[Row], request: SafeRequest) -> list[Row]:
    """The leading rules' weights, searched further on simulation if the analysis misjudged them."""
    assert table.analyst is not None
    measure, leader = request.measure, choose(rows, request).chosen
    leading = [
        row
        for row in rows
        if row.set_up.weighting == "best"
        and row.was_simulated
        and not (row.set_up.contender.withheld or row.set_up.contender.is_fragile)
        and _value(row, measure) <= _WORTH_REFINING * _value(leader, measure)
    ]
    for row in sorted(leading, key=lambda row: _value(row, measure))[:_MOST_REFINED]:
        contender, system = row.set_up.contender, row.set_up.system
        budget = Budget(_REFINING_SECONDS * work_factor(request))
        if not _was_misjudged(table, row, rows, request):
            continue
        matter = table.analyst.outages_matter(system, USUAL, measure)
        if not simulation_depth(system, request, budget, WITH_OUTAGES if matter else BETWEEN_OUTAGES):
            continue
        checks = table.doubts(contender.checks(system, CASES_IN_A_SEARCH), system)[:_CHECKS_IN_REFINING]
        set_up = contender.refined(system, Effort.for_simulation(system, request, budget), checks)
        refined = table.row(set_up, simulates=True)
        if (not refined.is_safe, _value(refined, measure)) < (not row.is_safe, _value(row, measure)):
            rows = [refined if each is row else each for each in rows]
    return rows


def _was_misjudged(table: Table, best: Row, rows: list[Row], request: SafeRequest) -> bool:
    """Whether simulation shows an error in the analysis that could have led its search astray."""
    assert table.analyst is not None
    contender, measure = best.set_up.contender, request.measure
    errors = [
        math.log(_value(row, measure) / analysed.values[measure])
        for row in rows
        if row.set_up.contender is contender and row.was_simulated and row.set_up.weighting != "equal"
        if measure != "loss" and row.usual and (analysed := table.analyst.sample(row.set_up.system))
    ]
    return not (best.is_safe and errors) or max(map(abs, errors)) > _MISJUDGED


def _least(rows: list[Row], request: SafeRequest) -> Row:
    return min(rows, key=lambda row: _value(row, request.measure))


def _value(row: Row, measure: Measure) -> float:
    return row.usual.values[measure] if row.usual else math.inf
