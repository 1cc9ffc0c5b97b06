"""The balancer's rule, from how the nodes' counts vary from step to step.

Under random picks with shares p, a node's count among N requests has the variance N p (1 - p), and under
round robin nearly none. A rule that watches the load sends a node fewer requests while it is slow. Under the
others, more requests can only make a node slower.
"""

import math

import numpy as np

from app.reading.metrics.history import History
from solver.system import Dispatch

_FEWEST_STEPS, _FEWEST_REQUESTS = 30, 5
# As in `app.reading.requests.statistics.dispatch`.
_TAKES_TURNS, _WATCHES_LOAD, _STANDARD_ERRORS = 0.4, -0.15, 4.0
# Steps this far apart share no scrapes.
_APART = 2


def infer_dispatch(history: History, nodes: list[int]) -> Dispatch | None:
    """None if too few steps have two of these nodes at work."""
    counts, in_flight = history.requests[nodes] * history.step, history.in_flight[nodes]
    usable = (counts >= _FEWEST_REQUESTS) & np.isfinite(in_flight) & (history.health[nodes] != 0)
    both = usable[:, _APART:] & usable[:, :-_APART]
    steps = both.sum(axis=0) >= 2
    if steps.sum() < _FEWEST_STEPS:
        return None
    both = both[:, steps]
    # Gauges are sampled seldom and may read 0, so the changes in flight are taken as shares of its mean.
    levels = np.where(usable, in_flight, 0).sum(axis=1, keepdims=True) / np.maximum(
        usable.sum(axis=1, keepdims=True), 1
    )
    (before, after), (held_before, held_after) = (
        [np.where(both, part[:, steps], 0) for part in (each[:, :-_APART], each[:, _APART:])]
        for each in (counts, in_flight / np.maximum(levels, 1e-12))
    )
    pairs = before + after
    # What each node's count changed by, beyond the change in the pool's.
    surplus = after - pairs * after.sum(axis=0) / pairs.sum(axis=0)
    many = 4 * surplus / np.maximum(pairs, 1)
    held = (
        2
        * (held_after - held_before)
        / np.maximum((held_after + held_before).sum(axis=0) / both.sum(axis=0), 1e-12)
    )
    slow = held - both * held.sum(axis=0) / both.sum(axis=0) - many
    products = (many * slow).sum(axis=0)
    error = products.std() * math.sqrt(len(products))
    if products.sum() < min(_WATCHES_LOAD * (many**2).sum(), -_STANDARD_ERRORS * error):
        return "least_connections"
    freedom = both.sum(axis=0) - 1
    chi_square = (4 * surplus**2 / np.maximum(pairs, 1)).sum(axis=0)
    # A rate's window is a little longer than a step, which makes it steadier.
    dispersion = np.median(chi_square / (freedom * (1 - 2 / (9 * freedom)) ** 3)) * (
        1 + history.scrape_interval / history.step
    )
    return "round_robin" if dispersion < _TAKES_TURNS else "random"
