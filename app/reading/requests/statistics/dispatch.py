"""The balancer's rule and weights, from the nodes that it picked.

The requests are cut into blocks of B. Under random picks with shares p, a node's count N in a block has

    variance = B p (1 - p)

and under round robin nearly none. A rule that watches the load keeps N T level, where T is the node's mean
response time in the block (Little's law), so ln N falls as ln T rises; under the other rules it does not.
Such rules are told apart by how many of the picks each would have made.
"""

import math
from dataclasses import dataclass

import numpy as np

from app.reading.requests.log import Codes
from app.reading.requests.statistics.visits import Visits
from solver.arrays import Floats
from solver.model.dispatch import Rule
from solver.system import Dispatch

_FEWEST_BLOCKS = 12
# All by judgement, and tried in benchmarks/fit_study.py.
_TAKES_TURNS, _WATCHES_LOAD, _STANDARD_ERRORS, _AGREES = 0.4, -0.15, 4.0, 0.85
_MOST_CELLS = 200_000


@dataclass(frozen=True)
class Picks:
    """First tries in order of arrival, with each node's own tries beside them."""

    node: Codes
    moment: Floats
    time: Floats
    visits: list[Visits]
    misplaced: float
    """About how many places out of order the log's clock may have put a request."""
    idle_first: bool
    """Whether least connections is HAProxy's: an idle node, or else the lowest (n + 1) / w."""

    def in_flight(self) -> tuple[Floats, Codes]:
        """For a sample of the picks, the jobs at every node, and the node picked."""
        step = len(self.node) * len(self.visits) // min(_MOST_CELLS, 4_000 * len(self.visits)) + 1
        moments = self.moment[::step]
        return np.column_stack([each.in_flight(moments) for each in self.visits]).astype(float), self.node[
            ::step
        ]


def infer_dispatch(picks: Picks, servers: list[int] | None = None) -> Dispatch | None:
    """None if the log is too short to tell. `first_free` is only recognised where `servers` are given."""
    nodes = len(picks.visits)
    in_flight = picks.time.sum() / max(float(np.ptp(picks.moment)), 1e-9)
    size = math.ceil(max(10 * nodes, 4 * in_flight, 12 * picks.misplaced))
    blocks = len(picks.node) // size
    if nodes < 2 or blocks < _FEWEST_BLOCKS:
        return None
    cell = np.repeat(np.arange(blocks), size) * nodes + picks.node[: blocks * size]
    counts, times = (
        np.bincount(cell, weights, blocks * nodes).reshape(blocks, nodes).astype(float)
        for weights in (None, picks.time[: blocks * size])
    )
    if _watches_load(counts, times):
        if picks.misplaced > 1:
            return "least_connections"
        found, picked = picks.in_flight()
        agreement = _least_connections(found, picked, picks.idle_first)[1]
        if servers and _first_free(found, picked, np.array(servers))[1] > max(_AGREES, agreement):
            return "first_free"
        return "least_connections" if agreement > _AGREES - picks.misplaced / 4 else "two_choices"
    # Differences between neighbours, and their median, so that an outage or new weights do not count.
    pairs = counts[1:] + counts[:-1]
    freedom = np.maximum((pairs > 0).sum(axis=1) - 1, 1)
    chi_square = (np.diff(counts, axis=0) ** 2 / np.maximum(pairs, 1)).sum(axis=1)
    dispersion = np.median(chi_square / (freedom * (1 - 2 / (9 * freedom)) ** 3))
    return "round_robin" if dispersion < _TAKES_TURNS else "random"


def infer_weights(picks: Picks, rule: Rule, servers: list[int]) -> Floats | None:
    """Weights under which this rule makes the logged picks; None where they are the shares."""
    if not rule.levels_queues or rule.remembers_times or not len(picks.node):
        return None
    found, picked = picks.in_flight()
    if rule.weights_are_order:
        return _first_free(found, picked, np.array(servers))[0]
    if picks.misplaced > 1:
        return np.maximum(found.mean(axis=0), 1e-3) + 0.5
    return _least_connections(found, picked, picks.idle_first)[0]


def _watches_load(counts: Floats, times: Floats) -> bool:
    usual = counts.mean(axis=0) >= 3
    if usual.sum() < 2:
        return False
    counts, times = counts[:, usual], times[:, usual]
    means = (times + times.sum(axis=0) / counts.sum(axis=0)) / (counts + 1)
    many, slow = (np.diff(np.log(each), axis=0) for each in (counts + 1, means + 1e-9))
    many, slow = (each - each.mean(axis=1, keepdims=True) for each in (many, slow))
    products = (many * slow).sum(axis=1)
    error = products.std() * math.sqrt(len(products))
    return bool(products.sum() < min(_WATCHES_LOAD * (slow**2).sum(), -_STANDARD_ERRORS * error))


def _least_connections(found: Floats, picked: Codes, idle_first: bool) -> tuple[Floats, float]:
    """The weights that explain the most picks, and the share that they explain."""
    loads = np.where(found > 0, found + idle_first, 0)

    def agreement(weights: Floats) -> float:
        scores = loads / weights
        return float(np.mean(scores[np.arange(len(picked)), picked] <= scores.min(axis=1) * (1 + 1e-9)))

    weights = found.mean(axis=0) + 0.5
    best = agreement(weights)
    for factor in (1.5, 1.5, 1.2, 1.2, 1.1, 1.05, 1.02) if len(weights) <= 50 else ():
        for node in range(len(weights)):
            for change in (factor, 1 / factor):
                tried = weights.copy()
                tried[node] *= change
                if (value := agreement(tried)) > best:
                    weights, best = tried, value
    # People set small whole numbers, whose ties a search by factors cannot find.
    wholes = [np.maximum(np.round(weights / weights.max() * most), 1) for most in range(1, 11)]
    values = [agreement(whole) for whole in wholes]
    enough = max(best, *values) - 0.01
    return next((pair for pair in zip(wholes, values, strict=True) if pair[1] >= enough), (weights, best))


def _first_free(found: Floats, picked: Codes, servers: Floats) -> tuple[Floats, float]:
    """Weights in the order of preference, and the share of the picks that they explain."""
    free = found < servers
    taken = np.bincount(picked[free[np.arange(len(picked)), picked]], minlength=len(servers))
    weights = np.argsort(np.argsort(taken / np.maximum(free.sum(axis=0), 1))).astype(float) + 1
    any_free = free.any(axis=1)
    agrees = np.argmax(free * weights, axis=1) == picked
    return weights, float(agrees[any_free].mean()) if any_free.any() else 0.0
