"""Which nodes a log cannot tell apart.

Nodes of one kind give the same response times to jobs that find the same number ahead of them, whatever the
rule. So a node's times are compared with its group's at each such number. Their level shows its speed, and
their slope its servers or cores. Its traffic must be like the group's too, since a node that is sent little
cannot show that it would keep up with the others.

A group passes if, in each respect, Cochran's Q (The combination of estimates from different experiments,
1954) and its worst member are within chance, after allowing for differences too small to matter. One that
fails is cut in two where it differs most. Pieces are then joined again where they pass together.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from statistics import NormalDist

import numpy as np

from app.reading.requests.statistics.servers import Counts, count_slots, is_plain_queue
from app.reading.requests.statistics.visits import Visits
from solver.arrays import Floats

FEWEST_TO_COMPARE = 100
_MOST_TRIES, _LEVELS, _BATCHES = 20_000, 128, 25
# The chance of splitting a group of equal nodes, for each respect.
_CHANCE = 0.005
# Standard deviations between nodes that do not matter, as shares: of the time at a given number of jobs, of
# its rise with that number, of the times' spread, of their mean, and of the traffic.
_NEGLIGIBLE = np.array([0.012, 0.012, 0.03, 0.1, 0.06])
_NEIGHBOURS, _TO_TRY_SLOTS = 4, 4


def find_kinds(nodes: Mapping[int, Visits]) -> list[list[int]]:
    """Every node's key, in groups."""
    codes = [code for code, visits in nodes.items() if visits.served.sum() >= FEWEST_TO_COMPARE]
    codes = [code for code in codes if np.ptp(nodes[code].arrival) > 0]
    alone = [[code] for code in nodes.keys() - codes]
    if len(codes) < 2:
        return [[code] for code in nodes]
    times = _Times([nodes[code].busiest(_MOST_TRIES) for code in codes])
    pending, groups = [list(range(len(codes)))], []
    while pending:
        group = pending.pop()
        if (differing := times.difference(group)) is None:
            groups.append(group)
        else:
            pending += _halves(group, differing)
    groups.sort(key=lambda group: float(times.means[group].mean()))
    kinds: list[list[int]] = []
    for group in groups:
        near = (kind for kind in kinds[: -_NEIGHBOURS - 1 : -1] if times.difference(kind + group) is None)
        if kind := next(near, None):
            kind += group
        else:
            kinds.append(group)
    return sorted([sorted(codes[at] for at in kind) for kind in kinds] + alone)


def split_by_slots(nodes: Mapping[int, Visits], blur: float) -> list[list[int]]:
    """One kind's keys, in groups. Who waited for whom shows one server more or less, as mean times cannot."""

    @cache
    def slots(code: int) -> Counts:
        return count_slots(nodes[code], blur)

    first = list(nodes)[:_TO_TRY_SLOTS]
    waiting = (code for code in first if slots(code).shows_waiting)
    if {is_plain_queue(nodes[code], slots(code).chosen) for code in waiting} != {True}:
        return [list(nodes)]
    left, groups = list(nodes), []
    while counts := Counter(slots(code).chosen for code in left if slots(code).shows_waiting):
        commonest = max(sorted(counts), key=counts.__getitem__)
        groups.append([code for code in left if not slots(code).rules_out(commonest)])
        left = [code for code in left if code not in groups[-1]]
    return [*groups, left] if left else groups


class _Times:
    """Each node's cube roots of response times, which are nearly normal, by the jobs found on arrival."""

    def __init__(self, nodes: Sequence[Visits]) -> None:
        self.counts, self.sums = np.zeros((2, len(nodes), _LEVELS))
        self.means, self.spreads, self.rates = np.zeros((3, len(nodes)))
        # Of one job, allowing for its likeness to its neighbours: at its level, and over all levels.
        self.variances = np.zeros((2, len(nodes)))
        found = [each.in_flight(each.arrival)[each.served] for each in nodes]
        width = max(int(np.quantile(each, 0.99)) for each in found) // _LEVELS + 1
        for at, visits in enumerate(nodes):
            levels, roots = (
                np.minimum(found[at] // width, _LEVELS - 1),
                np.cbrt(visits.time[visits.served] + 1e-12),
            )
            self.counts[at], self.sums[at] = (np.bincount(levels, each, _LEVELS) for each in (None, roots))
            self.means[at] = roots.mean()
            rest = (roots - self.sums[at, levels] / self.counts[at, levels]) / roots.mean()
            self.spreads[at] = rest.std()
            self.variances[:, at] = _long_run_variance(rest), _long_run_variance(roots / roots.mean())
            self.rates[at] = len(visits.time) / np.ptp(visits.arrival)

    def difference(self, group: list[int]) -> Floats | None:
        """The nodes' figures in the respect in which they differ most; None if they are alike."""
        if len(group) < 2:
            return None
        figures, variances = self._compared(group)
        weights = 1 / (variances + _NEGLIGIBLE[:, None] ** 2)
        total = weights.sum(axis=1, keepdims=True)
        squares = (figures - (weights * figures).sum(axis=1, keepdims=True) / total) ** 2 * weights
        normal, freedom = NormalDist(), len(group) - 1
        # Wilson and Hilferty's approximation to the chi-square distribution.
        part = 2 / (9 * freedom)
        most = freedom * (1 - part + normal.inv_cdf(1 - _CHANCE) * math.sqrt(part)) ** 3
        worst = (squares / (1 - weights / total + 1e-12)).max(axis=1) / normal.inv_cdf(
            _CHANCE / freedom / 2
        ) ** 2
        excess = np.maximum(squares.sum(axis=1) / most, worst)
        return figures[excess.argmax()] if excess.max() > 1 else None

    def _compared(self, group: list[int]) -> tuple[Floats, Floats]:
        """Respects by nodes, in the order of `_NEGLIGIBLE`: the figures, and their sampling variances."""
        counts, sums = self.counts[group], self.sums[group]
        sizes, pooled = counts.sum(axis=1), counts.sum(axis=0)
        usual = np.where(pooled > 0, sums.sum(axis=0) / np.maximum(pooled, 1), 1)
        gaps = sums / usual - counts
        crowding = np.log(usual) - pooled @ np.log(usual) / pooled.sum()
        crowding /= math.sqrt(pooled @ crowding**2 / pooled.sum()) + 1e-12
        spreads = self.spreads[group] + 0.01
        # Tripling turns a share of a cube root into a share of a time.
        figures = [
            3 * gaps.sum(axis=1) / sizes,
            3 * gaps @ crowding / sizes,
            np.log(spreads),
            3 * np.log(self.means[group]),
            np.log(self.rates[group]),
        ]
        at_level, overall = 9 * self.variances[:, group].mean(axis=1)
        of_one_job = np.array([at_level, at_level, 3.0, overall, 1.0])
        return np.array(figures), of_one_job[:, None] / sizes


def _long_run_variance(values: Floats) -> float:
    size = len(values) // _BATCHES
    means = values[: size * _BATCHES].reshape(_BATCHES, size).mean(axis=1)
    return max(size * float(means.var(ddof=1)), float(values.var()))


def _halves(group: list[int], figures: Floats) -> list[list[int]]:
    """The cut that leaves the least variance within the two parts."""
    order = np.argsort(figures)
    below = np.arange(1, len(group))
    sums = np.cumsum(figures[order] - figures.mean())[:-1]
    cut = int(np.argmax(sums**2 / (below * (len(group) - below)))) + 1
    return [[group[at] for at in part] for part in (order[:cut], order[cut:])]
