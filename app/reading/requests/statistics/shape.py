"""The shape of a sample of service times, in the fewest numbers that keep it.

The sample is exponential or lognormal if its cv is theirs, and its Wasserstein distance from them, the mean
of |Q(p) - Q'(p)| over the quantiles Q and Q' of both, is within what sampling explains. Otherwise it becomes
a list: the means of equally likely slices.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from solver.arrays import Floats
from solver.system import MAX_CV, ServiceShape

# With fewer times than this, no family can be told from another.
_FEWEST_TO_JUDGE = 100
_SLICES_TO_JUDGE = 100
# As shares of the mean and of the cv. By judgement: either moves a mean wait by a few per cent at most.
_DISTANCE, _CV_GAP = 0.015, 0.02


@dataclass(frozen=True)
class Shape:
    cv: float
    service_shape: ServiceShape | None
    """None for exponential times. A list has a mean near 1."""


def fit_shape(times: Floats, most_points: int) -> Shape:
    """`times` have a mean above 0. With `most_points` of 0, a shape that needs a list is called lognormal."""
    scaled = np.sort(times / times.mean())
    cv, count = float(scaled.std()), len(scaled)
    if count >= _FEWEST_TO_JUDGE:
        slices = _slice_means(scaled, _SLICES_TO_JUDGE)
        # The standard error of a sample's cv, by the delta method.
        error = float(np.std((scaled - 1) ** 2 / (2 * max(cv, 1e-9)) - cv * scaled)) / math.sqrt(count)

        def fits(its_slices: Floats, its_cv: float) -> bool:
            distance = float(np.abs(slices - its_slices).mean())
            near = distance < _DISTANCE * min(cv, 1) + 1.5 * cv / math.sqrt(count)
            return near and abs(cv - its_cv) < _CV_GAP * cv + 2.5 * error

        if fits(_exponential_slices(), 1.0):
            return Shape(1.0, None)
        quartiles = np.quantile(scaled, [0.25, 0.9])
        if quartiles[0] > 0 and cv > 0:
            # Quantiles give a steadier figure than the sample's own cv, which its longest time sways.
            spread = math.log(quartiles[1] / quartiles[0]) / (
                NormalDist().inv_cdf(0.9) - NormalDist().inv_cdf(0.25)
            )
            for sigma in (min(spread, 3.0), math.sqrt(math.log1p(cv**2))):
                if fits(_lognormal_slices(sigma), its_cv := math.sqrt(math.expm1(sigma**2))):
                    return Shape(min(its_cv, MAX_CV), "lognormal")
    if not most_points:
        return Shape(min(cv, MAX_CV), "lognormal")
    points = scaled if count <= most_points else _with_variance(_slice_means(scaled, most_points), cv)
    return Shape(float(points.std() / points.mean()), tuple(float(f"{point:.4g}") for point in points))


def _slice_means(ascending: Floats, slices: int) -> Floats:
    totals = np.append(0, np.cumsum(ascending))
    cuts = np.interp(np.linspace(0, len(ascending), slices + 1), np.arange(len(totals)), totals)
    return np.maximum(np.diff(cuts) * slices / len(ascending), 0)


def _exponential_slices() -> Floats:
    beyond = np.linspace(1, 0, _SLICES_TO_JUDGE + 1)[:-1]
    return -np.diff(np.append(beyond * (1 - np.log(beyond)), 0)) * _SLICES_TO_JUDGE


def _lognormal_slices(sigma: float) -> Floats:
    normal = NormalDist()
    below = [normal.cdf(normal.inv_cdf(at / _SLICES_TO_JUDGE) - sigma) for at in range(1, _SLICES_TO_JUDGE)]
    return np.diff([0, *below, 1]) * _SLICES_TO_JUDGE


def _with_variance(points: Floats, cv: float) -> Floats:
    """Slicing loses variance, on which waiting depends. Raising the last point puts it back."""
    count, rest = len(points), points[:-1]
    ratio = (1 + cv**2) / count
    if ratio < 0.5:  # Beyond that, one point would hold most of the work.
        roots = np.roots([1 - ratio, -2 * ratio * rest.sum(), rest @ rest - ratio * rest.sum() ** 2])
        points[-1] = max(points[-1], roots.real.max())
    return points / points.mean()
