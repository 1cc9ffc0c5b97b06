"""The load that a rule which counts jobs cannot move off a node, if one job arrives per unit time.

Such a rule is stable if and only if P(S) < c(S) for every set S of nodes, where c(S) is their capacity and
P(S) is the chance that the rule has no choice outside S (Foss and Chernova, 1998). A node's forced load is
the highest P(S) / c(S) among the sets that hold it. Arrays are configurations by nodes.
"""

import numpy as np

from solver.arrays import Floats, Indices


def pooled(shares: Floats, capacities: Floats) -> Floats:
    """For a rule that compares all the nodes in use, P(S) is 0 for any set but the whole."""
    used = shares > 0
    return used / np.maximum(used @ capacities, 1e-300)[:, None]


def drawn(shares: Floats, capacities: Floats, draws: int, *, distinct: bool) -> Floats:
    """P(S) is the chance that every draw falls in S. Only two draws can be `distinct`.

    The sets tried are those of the nodes with the most weight for their capacity.
    """
    order = np.argsort(-shares / capacities, axis=1)
    ranked = np.take_along_axis(shares, order, axis=1)
    inside = ranked.cumsum(axis=1)
    if distinct:
        odds = ranked / np.maximum(1 - ranked, 1e-12)
        forced = np.clip(inside * odds.cumsum(axis=1) - (ranked * odds).cumsum(axis=1), 0.0, 1.0)
    else:
        forced = inside**draws
    return _worst_sets(forced, order, shares, capacities)


def drawn_or_next(shares: Floats, capacities: Floats) -> Floats:
    """Two even draws among n nodes, of which the second moves to the next node in the list if they coincide.

    With s nodes in S, of which a are followed by another, P(S) = (s (s - 1) + a) / n^2.
    """
    order = np.argsort(-shares / capacities, axis=1, kind="stable")
    forced = np.ones_like(shares)
    for row, rank in enumerate(np.argsort(order, axis=1)):
        listed = rank[shares[row] > 0]
        sizes = np.arange(1, len(listed) + 1)
        followed = np.bincount(np.maximum(listed, np.roll(listed, -1)), minlength=len(listed)).cumsum()
        forced[row, : len(listed)] = (sizes * (sizes - 1) + followed) / max(len(listed), 1) ** 2
    return _worst_sets(forced, order, shares, capacities)


def _worst_sets(forced: Floats, order: Indices, shares: Floats, capacities: Floats) -> Floats:
    """`forced` is P(S) for the first 1, 2, ... nodes of `order`."""
    by_set = forced / capacities[order].cumsum(axis=1)
    loads = np.empty_like(shares)
    np.put_along_axis(loads, order, np.maximum.accumulate(by_set[:, ::-1], axis=1)[:, ::-1], axis=1)
    return np.maximum(pooled(shares, capacities), (shares > 0) * loads)
