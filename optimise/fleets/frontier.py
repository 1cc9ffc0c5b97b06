"""A few fleets on either side of the chosen one, to show what more money buys and what less gives up."""

from dataclasses import replace

import numpy as np

from optimise.fleets.answer import Fleet
from optimise.fleets.choice import Choice, Judged
from optimise.fleets.goal import Correction
from optimise.fleets.model import TriedFleet
from solver.balanced.method import BALANCED

_SIZES = (0.8, 0.9, 1.1, 1.25, 1.5)
# Where the weights change the cost, the chosen fleet is also weighted for these multiples of the target.
_TARGETS = (0.5, 0.8, 0.9, 0.95, 1.1, 1.25, 2.0)
_EACH_SIDE = 3
# Fleets that cost more than this multiple of the chosen one, or miss the target by more, are left out.
_DEAREST, _WORST = 2.5, 4.0


def frontier(choice: Choice, chosen: Judged, own: Fleet) -> list[Fleet]:
    """`own` is the chosen fleet's entry."""
    goal, catalogue = choice.goal, choice.search.bounds.catalogue
    is_loss = goal.request.measure == "loss"
    scale = 1.0 if is_loss and not chosen.verdict.value else chosen.verdict.value / chosen.trial.value

    def entry(trial: TriedFleet) -> Fleet:
        judged = choice.judged.get(trial.counts)
        value, method, meets = scale * trial.value, BALANCED.name, None
        if judged and judged.trial is trial and judged.verdict.report:
            value, method = judged.verdict.value, judged.verdict.report.method
            meets = judged.verdict.passes(goal)
        if meets is None:
            meets = trial.cost > own.cost and (is_loss or trial.loss <= max(goal.max_loss, chosen.trial.loss))
        counts = catalogue.named(trial.counts)
        return Fleet(counts=counts, cost=trial.cost, objective_value=value, meets_target=meets, method=method)

    _add_neighbours(choice, chosen.trial)
    trials = [*choice.search.trials(), *_reweighted(choice, chosen.trial)]
    # A fleet that sheds jobs can look quick.
    fair = (each for each in trials if each.keeps_limits and (is_loss or each.loss <= 2 * goal.max_loss))
    fleets = sorted(map(entry, fair), key=lambda each: each.cost)
    cheaper = [each for each in fleets if each.cost < 0.999 * own.cost and _value(each) > _value(own)]
    cheaper = [each for each in cheaper if is_loss or _value(each) < _WORST * goal.target]
    dearer = [each for each in fleets if 1.001 * own.cost < each.cost < _DEAREST * own.cost]
    return [*_spaced(_improving(cheaper, np.inf)), own, *_spaced(_improving(dearer, _value(own)))]


def _value(fleet: Fleet) -> float:
    return np.inf if fleet.objective_value is None else fleet.objective_value


def _add_neighbours(choice: Choice, chosen: TriedFleet) -> None:
    search, counts = choice.search, np.array(chosen.counts)
    bounds, one = search.bounds, np.arange(len(counts)) == counts.argmax()
    fleets = np.array(
        [counts - one, counts + one, *(np.round(size * counts) for size in _SIZES)], dtype=np.intp
    )
    fleets = np.unique(np.clip(fleets, bounds.catalogue.least, bounds.catalogue.most), axis=0)
    for fleet in fleets[bounds.allow(fleets)]:
        if (other := tuple(fleet.tolist())) != chosen.counts:
            search.polished(other)


def _reweighted(choice: Choice, chosen: TriedFleet) -> list[TriedFleet]:
    search = choice.search
    if not search.splits_cost(chosen.counts):
        return []
    factor = choice.goal.target / chosen.value
    is_loss = choice.goal.request.measure == "loss"
    corrections = (
        Correction(factor / each**4, factor / each**4)
        if is_loss
        else replace(search.correction, value=factor / each)
        for each in _TARGETS
    )
    return [search.weighting(chosen.counts, each).thorough() for each in corrections]


def _improving(fleets: list[Fleet], value: float) -> list[Fleet]:
    """Those that are noticeably better than all before them, and than `value`."""
    kept = []
    for fleet in fleets:
        if _value(fleet) < 0.998 * value:
            kept.append(fleet)
            value = _value(fleet)
    return kept


def _spaced(fleets: list[Fleet]) -> list[Fleet]:
    if len(fleets) <= _EACH_SIDE:
        return fleets
    costs = np.array([each.cost for each in fleets])
    wanted = np.geomspace(max(costs[0], 1e-300), costs[-1], _EACH_SIDE)
    return [fleets[at] for at in np.unique(np.abs(costs - wanted[:, None]).argmin(axis=1))]
