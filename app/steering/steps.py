"""From the weights in force towards a target, by a bounded step. A share is a weight over the sum of all."""

import numpy as np

from solver.arrays import Flags, Floats

# The most of the total weight that one step moves between nodes; more when it leaves a failing node.
LARGEST_MOVE = 0.25
LARGEST_MOVE_FROM_FAILURE = 0.5
# One step may multiply a node's share by this, or take it to the given part of an equal share.
LARGEST_RISE = 3.0
FREE_RISE = 0.5
# Every node in service keeps this part of an equal share, so that a recovery is seen.
LEAST_PART = 0.05


def shares_of(weights: Floats) -> Floats:
    return weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))


def distance(shares: Floats, others: Floats) -> float:
    """The part of the total that must move to turn one into the other."""
    return float(np.abs(shares - others).sum() / 2)


def next_shares(shares: Floats, target: Floats, is_failing: Flags) -> Floats:
    """As far along the line to `target` as the bounds allow."""
    change = target - shares
    room = np.maximum(LARGEST_RISE * shares, FREE_RISE / len(shares)) - shares
    rises = np.minimum(np.maximum(change, 0), room)
    falls = np.maximum(-change, 0)
    if falls[is_failing].any():
        # What a failing node gives up must go somewhere, even if only to nodes that have little.
        rises = np.maximum(change, 0)
    moved = min(rises.sum(), LARGEST_MOVE_FROM_FAILURE if falls[is_failing].any() else LARGEST_MOVE)
    if moved >= falls.sum() - 1e-9:
        return target
    return shares + moved * (rises / rises.sum() - falls / falls.sum())


def whole_weights(shares: Floats, weight_range: tuple[int, int]) -> Floats:
    """The largest that the balancer takes. Only a share of 0 becomes 0, and only if that is allowed."""
    lowest, highest = weight_range
    return np.maximum(np.round(shares / shares.max() * highest), np.where(shares > 0, 1, lowest))
