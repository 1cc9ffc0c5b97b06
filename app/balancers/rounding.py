"""Whole-number weights for one pool.

Small weights matter more than their size suggests: (1, 1e-4, 1e-8) means "the second node while the first
is down, the third only after that". No one rounding suits every pool, so several are offered to be tried.
"""

import numpy as np
from scipy.optimize import brentq

from app.balancers.targets import Target
from solver.arrays import Floats

_READABLE_WEIGHTS = (1_000, 10_000, 100_000)
# nginx takes a 31-bit random number modulo the total, which is even only while the total is far smaller.
_HIGHEST_TOTAL = 10_000_000


def roundings(weights: Floats, target: Target) -> list[list[int]]:
    """The plainest first. The list is as long for every pool, and 0 stands for a standby."""
    relative = weights / weights.max()
    finest = min(target.highest_weight, int(_HIGHEST_TOTAL / relative.sum()))
    plain = next((top for top in _READABLE_WEIGHTS if top < finest and top * relative.min() >= 50), finest)
    lowest = 0 if target.has_standbys else 1
    in_use = np.maximum(relative > 0, lowest)
    choices = (
        (relative * plain, lowest),
        (relative * _closest_scale(relative, finest), lowest),
        (relative * finest, in_use),
        (relative * finest, np.maximum(relative >= _first_reserve(relative * finest) / finest / 10, lowest)),
        (_narrowed(relative, finest) * finest, in_use),
    )
    return [np.maximum(np.rint(scaled), floor).astype(int).tolist() for scaled, floor in choices]


def _closest_scale(relative: Floats, finest: int) -> int:
    """The largest weight, near the finest, at which rounding raises no share by much."""
    scales = np.arange(finest, max(finest // 2, finest - 200), -1)
    rounded = np.rint(scales[:, None] * relative)
    raised = rounded / rounded.sum(axis=1, keepdims=True) / np.maximum(relative / relative.sum(), 1e-300)
    return int(scales[raised.max(axis=1).round(12).argmin()])


def _first_reserve(scaled: Floats) -> float:
    """The largest weight that would round to 0. Kept at 1, it takes over before the standbys do."""
    return float(scaled[scaled <= 0.5].max(initial=0)) or 1.0


def _narrowed(relative: Floats, finest: int) -> Floats:
    """The widest gaps between successive weights shrunk until all fit, which keeps the order of failover."""
    levels, level_of = np.unique(np.maximum(relative, 1e-300), return_inverse=True)
    gaps, room = np.diff(np.log(levels)), np.log(finest)
    if gaps.sum() <= room:
        return relative
    widest = brentq(lambda cap: np.minimum(gaps, cap).sum() - room, 0, gaps.max())
    heights = np.r_[0, np.cumsum(np.minimum(gaps, widest))]
    return np.exp(heights - heights[-1])[level_of]
