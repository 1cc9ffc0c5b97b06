"""Percentiles and a shape from a histogram's buckets.

Within a bucket, and beyond the last, the logarithm of the time is taken to be straight against the normal
score of its percentile. That is exact for lognormal times.
"""

import numpy as np
from scipy.special import ndtri

from app.reading.requests.statistics.shape import Shape, fit_shape
from solver.arrays import Floats

_SAMPLE, _MOST_POINTS = 2_000, 100
# A bound says something of the shape if at least so many requests lie on each side of it.
_FEWEST = 5


def quantiles(edges: Floats, counts: Floats, levels: Floats) -> Floats | None:
    """None if the buckets are too wide to show a spread. `counts` are cumulative, up to the total."""
    below = np.maximum.accumulate(counts[:-1])
    kept = (below >= _FEWEST) & (below <= counts[-1] - _FEWEST)
    scores, logs = ndtri(below[kept] / counts[-1]), np.log(edges[kept])
    if len(scores) < 2 or scores[-1] - scores[0] < 0.1:
        return None
    scores += 1e-9 * np.arange(len(scores))
    wanted, overall = ndtri(levels), (logs[-1] - logs[0]) / (scores[-1] - scores[0])
    last = min((logs[-1] - logs[-2]) / (scores[-1] - scores[-2]), overall)
    beyond = overall * np.minimum(wanted - scores[0], 0) + last * np.maximum(wanted - scores[-1], 0)
    return np.exp(np.interp(wanted, scores, logs) + beyond)


def shape_of(edges: Floats, counts: Floats, most_points: int = _MOST_POINTS) -> Shape | None:
    times = quantiles(edges, counts, (np.arange(_SAMPLE) + 0.5) / _SAMPLE)
    return None if times is None else fit_shape(times, min(most_points, _MOST_POINTS))
