"""The one definition of where a job goes."""

import numpy as np

from solver.arrays import Flags, Floats
from solver.system import Stage, Strategy


def eligible(strategy: Strategy, up: Flags, accepts_when_down: Flags) -> Flags:
    """Which nodes may take a job. The last axis of `up` runs over nodes."""
    if strategy == "fixed":
        return up | accepts_when_down
    return np.where(up.any(axis=-1, keepdims=True), up, accepts_when_down)


def split(weights: Floats, candidates: Flags) -> Floats:
    """Shares in proportion to weight; equal if every candidate's weight is 0; all 0 with no candidate."""
    offered = weights * candidates
    offered = np.where(offered.any(axis=-1, keepdims=True), offered, candidates)
    total = offered.sum(axis=-1, keepdims=True)
    return offered / np.where(total > 0, total, 1.0)


def shares(stage: Stage, up: Flags) -> Floats:
    """Each node's share of arrivals in each configuration: a row of `up` in, a row of shares out."""
    candidates = eligible(stage.strategy, up, stage.accepts_when_down)
    result = split(stage.weights, candidates)
    if stage.routing_table:
        rows = {frozenset(row.down): row.weights for row in stage.routing_table}
        names = np.array([node.name for node in stage.nodes], dtype=object)
        for index in np.ndindex(up.shape[:-1]):
            if (row := rows.get(frozenset(names[~up[index]]))) is not None:
                weights = np.array([row.get(name, 0.0) for name in names], dtype=float)
                if weights.any():
                    result[index] = split(weights / weights.max(), weights > 0)
                else:
                    result[index] = split(weights, candidates[index])
    return result
