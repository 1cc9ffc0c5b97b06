"""Fleets that might be cheaper than the best so far, and a guess at how each would do.

The guess is a ridge regression on the fleets that were tried, weighted towards those near the target.
"""

import math
from collections.abc import Sequence

import numpy as np

from optimise.fleets.bounds import Bounds, Ranges
from solver.arrays import Floats, Indices

# Up to so many fleets are all listed. Of more, so many are drawn near the good ones.
_MOST_LISTED, _DRAWN = 200_000, 8_000


def listed(bounds: Bounds, ranges: Ranges, budget: float) -> Indices | None:
    """Every fleet that the bounds allow at less than this cost; None if there are too many to list."""
    affordable = (budget - bounds.costs @ ranges.least) / np.maximum(bounds.costs, 1e-300 + 1e-9 * budget)
    sizes = np.minimum(ranges.most - ranges.least, np.maximum(affordable, 0)).astype(np.intp) + 1
    if math.prod(sizes.tolist()) > _MOST_LISTED:
        return None
    free = np.flatnonzero(sizes > 1)
    fleets = np.tile(ranges.least, (math.prod(sizes.tolist()), 1))
    fleets[:, free] += np.indices(sizes[free]).reshape(len(free), len(fleets)).T
    return _worth_trying(bounds, ranges, fleets, budget)


def drawn(
    bounds: Bounds, ranges: Ranges, budget: float, good: Sequence[Sequence[int]], random: np.random.Generator
) -> Indices:
    """Mixtures of the good fleets, with some capacity moved between kinds. The first of them is the best."""
    parents, size = np.array(good, dtype=float), len(ranges.least)
    parts = random.random((_DRAWN, 1)) ** 2 * (random.random((_DRAWN, 1)) < 0.6)
    fleets = (1 - parts) * parents[0] + parts * parents[random.integers(len(parents), size=_DRAWN)]
    fleets *= 1 - 0.1 * random.random((_DRAWN, 1)) ** 3
    rows = np.arange(_DRAWN)
    for _ in range(3):
        giving, taking = random.integers(size, size=(2, _DRAWN))
        moved = np.minimum(random.geometric(0.35, _DRAWN) - 1, fleets[rows, giving])
        fleets[rows, giving] -= moved
        fleets[rows, taking] += moved * bounds.speeds[giving] / bounds.speeds[taking]
    whole = np.floor(fleets + random.random(fleets.shape)).astype(np.intp)
    return _worth_trying(bounds, ranges, np.clip(whole, ranges.least, ranges.most), budget)


def _worth_trying(bounds: Bounds, ranges: Ranges, fleets: Indices, budget: float) -> Indices:
    """Of fleets with the same number of each family, only the most even."""
    fleets = evened(bounds, ranges, fleets[bounds.least_costs(fleets) < budget])
    order = np.argsort((fleets**2).sum(axis=1), kind="stable")
    fleets = fleets[order[bounds.allow(fleets[order])]]
    totals = fleets.copy()
    for kinds in _mirrored(bounds, ranges):
        totals[:, kinds] = fleets[:, kinds].sum(axis=1, keepdims=True)
    # One number for each row is far quicker to sort than the rows.
    keys = totals @ np.random.default_rng(0).integers(2**48, size=totals.shape[1])
    return fleets[np.unique(keys, return_index=True)[1]]


def _mirrored(bounds: Bounds, ranges: Ranges) -> list[Indices]:
    """Sets of kinds that differ only in their zone, among equally reliable zones. The largest first."""
    catalogue = bounds.catalogue
    alike: dict[object, list[int]] = {}
    for at, kind in enumerate(catalogue.kinds):
        failures = (catalogue.failures[each] for each in kind.members[0].exposure)
        risks = tuple(sorted((each.failure_rate, each.repair_rate) for each in failures))
        if not any(kind.classes):
            alike.setdefault((catalogue.families[at], risks, ranges.least[at], ranges.most[at]), []).append(
                at
            )
    return sorted(
        (np.array(each) for each in alike.values() if len(each) > 1), key=lambda at: -bounds.speeds[at[0]]
    )


def evened(bounds: Bounds, ranges: Ranges, fleets: Indices) -> Indices:
    """With the nodes of such kinds spread evenly over the zones, unless the bounds rule that out."""
    if not (mirrored := _mirrored(bounds, ranges)):
        return fleets
    exposures = [kind.members[0].exposure for kind in bounds.catalogue.kinds]
    together = np.array([[bool(one & other) for other in exposures] for one in exposures])
    even = fleets.copy()
    even[:, np.concatenate(mirrored)] = 0
    for kinds in mirrored:
        each, rest = np.divmod(fleets[:, kinds].sum(axis=1, keepdims=True), len(kinds))
        held = (even * bounds.speeds) @ together[:, kinds]
        even[:, kinds] = each + (np.argsort(np.argsort(held, axis=1, kind="stable"), axis=1) < rest)
    return np.where(bounds.allow(even)[:, None], even, fleets)


def features(bounds: Bounds, fleets: Indices) -> Floats:
    """For each stage: its mix of kinds, its loads, and the waits of Sakasegawa's (1977) approximation."""
    columns, worst = [np.ones((len(fleets), 1))], np.minimum(bounds.loads(fleets), 1.0)
    for stage, inside in enumerate(bounds.in_stage):
        capacities = fleets[:, inside] * bounds.speeds[inside]
        mix = capacities / capacities.sum(axis=1, keepdims=True)
        load = np.minimum(bounds.goal.surge * bounds.flows[stage] / capacities.sum(axis=1), 0.995)
        each = np.minimum(bounds.speeds / bounds.catalogue.rates, 1e4)[inside]
        queues = (mix @ each, fleets[:, inside] @ each)
        waits = [np.log1p(load ** (np.sqrt(2 * c + 2) - 1) / (c * (1 - load))) for c in queues]
        columns += [mix, np.column_stack([load, worst[:, stage], *waits])]
    return np.hstack(columns)


def regression(known: Floats, outcomes: Floats, weights: Floats) -> Floats:
    """The coefficients that predict `outcomes` from the rows of features."""
    weighted = known.T * weights
    return np.linalg.solve(weighted @ known + 2e-4 * np.eye(known.shape[1]), weighted @ outcomes).astype(
        float
    )
