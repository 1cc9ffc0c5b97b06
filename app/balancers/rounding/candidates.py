"""Roundings of one stage's weights that keep its limits, the likeliest first."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from app.balancers.rounding.mismatch import mismatch
from app.balancers.target import WeightRange
from optimise.limits import StageLimits
from solver.arrays import Floats
from solver.margin import follows_weights
from solver.model.dispatch import rule_of
from solver.system import Stage

# nginx takes a 31-bit random number modulo the total, which is even only while the total is far smaller.
_HIGHEST_TOTAL = 10_000_000
# A weight of at least this is rounded by 1% at most.
_FINE = 50
# Largest weights to prefer where they are fine enough, and those to try where smaller is better.
_READABLE, _SMALL = (1_000, 10_000, 100_000), (*range(1, 51), *range(55, 201, 5))
# The weights that the lightest node is raised to: between them they give most small ratios.
_FLOORS = (*range(1, 13), 16, 24, _FINE, 200, 1_000)
# A weight this many times the next marks the start of a reserve, which works only during an outage.
_RESERVE_GAP = 20
# Candidates times nodes to rank, which keeps the largest pools to about a second.
_MOST_ENTRIES = 400_000
# `mismatch` adds up every node's change, whereas near the best weights those mostly cancel.
_CLOSE = 0.01
_MOST_CHECKED = 300
_MOST_REPAIRS = 60
_TIGHTEST_OUTAGES = 8


@dataclass(frozen=True)
class Roundings:
    """Of `stage.weights`, when jobs arrive at `rate`. In each, 0 stands for a standby."""

    stage: Stage
    rate: float
    range: WeightRange
    limits: StageLimits

    def __iter__(self) -> Iterator[list[int]]:
        """First the plainest, which a person would write; then by `mismatch`."""
        if rule_of(self.stage).weights_are_order:
            yield self._order()
            return
        seen = []
        for weights in islice(self._likeliest(), _MOST_CHECKED):
            if (kept := self.within_limits(weights)) and kept not in seen:
                seen.append(kept)
                yield kept

    def as_given(self) -> list[int] | None:
        """The weights as they are, but for the limits, if the balancer can hold them."""
        given = [node.weight or 0.0 for node in self.stage.nodes]
        return self.within_limits(np.array(given)) if self._can_hold(given) else None

    def closest(self) -> list[int] | None:
        """The plainest if it is close, else that of least mismatch; None if none keeps the limits."""
        if (plainest := next(iter(self), None)) is None or self.is_close(plainest):
            return plainest
        leaders = list(islice(self, 12))
        return leaders[int(mismatch(self.stage, self.rate, np.array(leaders, dtype=float)).argmin())]

    def is_close(self, weights: list[int]) -> bool:
        """Whether no simulation of usual length could tell these from the wanted weights."""
        if rule_of(self.stage).weights_are_order:
            return True
        return bool(mismatch(self.stage, self.rate, np.array([weights], dtype=float))[0] <= _CLOSE)

    def neighbours(self, weights: list[int]) -> Iterator[list[int]]:
        """Each small weight moved by 1, or the largest by a few percent. Like nodes move together."""
        now = np.array(weights, dtype=float)
        _, alike = np.unique(self._relative.round(12) + 2 * now, return_inverse=True)
        for group in sorted(set(alike.tolist()), key=lambda group: now[alike == group][0]):
            members = alike == group
            size = now[members][0]
            for step in np.unique(np.maximum(np.rint(size * np.array([0.01, 0.05, 0.3])), 1)):
                for moved in (size + step, size - step):
                    trial = np.where(members, moved, now)
                    if self._can_hold(trial.tolist()) and (kept := self.within_limits(trial)):
                        yield kept

    def within_limits(self, weights: Floats) -> list[int] | None:
        """These weights, or failing that the nearest whole ones that keep the limits, if any are near.

        Lowering a node to its cap raises the others' shares, so that is repeated until nothing moves.
        """
        limits, lowest = self.limits, np.minimum(weights, 1)
        for _ in range(_MOST_REPAIRS * limits.binds):
            moved = np.maximum(weights, np.ceil(limits.floor * weights.sum() - 1e-9))
            if limits.caps_weights:
                totals = limits.up @ moved
                tightest = np.argsort(np.where(totals > 0, totals, np.inf))[:_TIGHTEST_OUTAGES]
                rows = np.append(tightest[totals[tightest] > 0], 0)
                least = np.where(limits.up[rows], totals[rows, None], np.inf).min(axis=0)
                moved = np.minimum(moved, np.floor(np.minimum(limits.caps, 1) * least + 1e-9))
            moved = np.clip(moved, lowest, self.range.highest)
            if (moved == weights).all():
                break
            weights = moved
        holds = not limits.binds or limits.hold(self.stage.with_weights(weights))
        return weights.astype(int).tolist() if holds else None

    def _likeliest(self) -> Iterator[Floats]:
        """The ranking is made only if the plainest will not do."""
        yield self._plain()
        yield from self._ranked

    def _can_hold(self, weights: list[float]) -> bool:
        lowest = 0 if self.range.has_standbys else 1
        in_range = all(lowest <= each <= self.range.highest and each == int(each) for each in weights)
        return in_range and 0 < sum(weights) <= _HIGHEST_TOTAL + len(weights)

    @cached_property
    def _relative(self) -> Floats:
        return self.stage.weights / self.stage.weights.max()

    @cached_property
    def _finest(self) -> int:
        return min(self.range.highest, int(_HIGHEST_TOTAL / self._relative.sum()))

    def _whole(self, scaled: Floats) -> Floats:
        """A rule that looks at the jobs in flight uses an idle node of any weight, but not a standby."""
        can_stand_by = self.range.has_standbys and (follows_weights(self.stage) or self._relative == 0)
        return np.maximum(np.rint(scaled), np.logical_not(can_stand_by))

    def _order(self) -> list[int]:
        """Ties go to the earlier node."""
        used = [index for index in np.argsort(-self._relative, kind="stable") if self._relative[index]]
        ranks = np.zeros(len(self._relative), dtype=int)
        ranks[used] = np.arange(len(used), 0, -1)
        # The order is the same whatever is added to every rank, and nearly equal weights meet any min_share.
        return (
            ranks + (self.range.highest - len(used)) * (self.limits.floor > 0 and len(used) < 128)
        ).tolist()

    def _plain(self) -> Floats:
        if self.range.prefers_small:
            rows = self._whole(np.outer(_SMALL, self._relative))
            if (close := np.flatnonzero(mismatch(self.stage, self.rate, rows) <= _CLOSE)).size:
                smallest: Floats = rows[close[0]]
                return smallest
        lightest = self._relative[self._relative >= (1e-300 if self.range.has_standbys else 0)].min()
        tops = (top for top in _READABLE if top < self._finest and top * lightest >= _FINE)
        return self._whole(self._relative * next(tops, self._finest))

    @cached_property
    def _ranked(self) -> Floats:
        room = max(_MOST_ENTRIES // len(self._relative), 40)
        scales = np.arange(self._finest, self._finest // 3, -1)[: min(room // 2, 200)]
        shapes = [*islice(self._raised(), room // 2), *(scales[:, None] * self._relative)]
        rows = np.unique(self._whole(np.array(shapes)), axis=0)
        # Of equally good roundings, that with the largest weights is the most even on HAProxy's ring.
        return rows[np.lexsort((-rows.max(axis=1), mismatch(self.stage, self.rate, rows).round(12)))]

    def _raised(self) -> Iterator[Floats]:
        """The lightest nodes raised until their ratios show, with or without the last reserves."""
        levels = np.unique(self._relative)
        starts = levels[1:][levels[1:] > _RESERVE_GAP * levels[:-1]]
        for start in dict.fromkeys([levels[0], *starts[:1], *starts[-3:]]):
            kept = self._relative >= max(start, 1e-300)
            for floor in _FLOORS:
                if floor < self._finest:
                    scaled = np.zeros(len(kept))
                    scaled[kept] = self._finest * _narrowed(self._relative[kept], self._finest / floor)
                    yield scaled
                    if not kept.all():
                        yield np.where(kept | (self._relative == 0), scaled, 1)


def _narrowed(relative: Floats, ratio: float) -> Floats:
    """The widest gaps between successive weights shrunk until the largest is `ratio` times the least.

    That keeps the order of failover, and the ratios within each reserve.
    """
    levels, level_of = np.unique(relative, return_inverse=True)
    gaps, room = np.diff(np.log(levels)), np.log(ratio)
    if gaps.sum() <= room:
        return relative
    # With the j narrowest gaps left as they are, the others share what room remains.
    ranked = np.sort(gaps)
    widest = ((room - np.append(0, ranked.cumsum()[:-1])) / np.arange(len(gaps), 0, -1)).max()
    heights = np.append(0, np.minimum(gaps, widest).cumsum())
    return np.exp(heights - heights[-1])[level_of]
