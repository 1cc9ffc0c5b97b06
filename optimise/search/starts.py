"""Weights at which no node is overloaded. The capacity heuristic does not always give them."""

import numpy as np

from solver.arrays import Floats
from solver.pool.approximations.two_state import TwoState
from solver.pool.groups import Groups
from solver.pool.stability import HIGHEST_LOAD, check_stable, loads
from solver.system import Stage

# Nearer to overload than this, a start is so slow that a search wastes its first steps.
COMFORTABLE_LOAD = 0.95
_MOST_STEPS = 2_000
# A weight this many e-folds below the next is a standby in all but name.
_WIDEST_GAP = 21.0


def capacity_weights(stage: Stage) -> Floats:
    """The thesis's heuristic: in proportion to speed times availability."""
    capacities = np.array([node.capacity for node in stage.nodes])
    return capacities / capacities.sum()


def tied_groups(stage: Stage) -> Groups:
    """The nodes that a search keeps at equal weights, at the capacity weights: those alike, quota and all."""
    found: dict[object, int] = {}
    keys = ((node.behaviour, node.max_rate) for node in stage.nodes)
    membership = np.array([found.setdefault(key, len(found)) for key in keys])
    return Groups(stage.with_weights(capacity_weights(stage)), membership)


def levelling(stage: Stage) -> list[tuple[float, Floats]]:
    """Ever better weights from the capacity weights on, each with its highest load per unit of arrival rate.

    Dividing each weight by its node's load is Sinkhorn's scaling of the table of configurations by
    nodes. It levels the loads where that can be done, and otherwise minimises the highest.
    """
    groups = Groups.of(stage.with_weights(capacity_weights(stage)))
    means, saturation = TwoState(groups), groups.each("saturation_rate")
    logs = np.log(groups.weights)
    found: list[tuple[float, Floats]] = []
    for _ in range(_MOST_STEPS):
        weights = np.exp(logs)
        load = means.at(weights).overall / saturation
        highest = float(load.max())
        if found and highest > found[-1][0] * (1 - 1e-12):
            break
        found.append((highest, weights[groups.membership]))
        if not highest:
            break
        logs -= np.log(np.maximum(load / highest, 0.1))
        order = np.argsort(-logs)
        gaps = np.minimum(-np.diff(logs[order]), _WIDEST_GAP)
        logs[order] = np.maximum(-np.concatenate([[0.0], gaps.cumsum()]), -300.0)
    return found


def stable_start(stage: Stage, arrival_rate: float) -> Floats:
    """The capacity weights if they are comfortably stable; else the first halfway to the levellest."""
    weights = capacity_weights(stage)
    if loads(stage.with_weights(weights), arrival_rate).max() < COMFORTABLE_LOAD:
        return weights
    steps = levelling(stage)
    least, levellest = steps[-1]
    check_stable(stage.with_weights(levellest), arrival_rate, "the best weights")
    halfway = (arrival_rate * least + HIGHEST_LOAD) / 2
    return next((weights for load, weights in steps if arrival_rate * load <= halfway), levellest)
