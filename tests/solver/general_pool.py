"""A pool solved the plain way: every configuration, logarithmic reduction, and no code from `solver.pool`."""

from itertools import product

import mpmath
import numpy as np


def shares(stage, up):
    nodes = stage.nodes
    if stage.strategy == "fixed":
        eligible = [k for k, node in enumerate(nodes) if up[k] or node.accepts_when_down]
    else:
        eligible = [k for k in range(len(nodes)) if up[k]]
        eligible = eligible or [k for k, node in enumerate(nodes) if node.accepts_when_down]
    total = sum(mpmath.mpf(stage.weights[k]) for k in eligible)
    return {k: stage.weights[k] / total if total else mpmath.mpf(1) / len(eligible) for k in eligible}


def mean_jobs(system, digits=None):
    """Each node's mean queue, in floating point or to `digits` digits."""
    with mpmath.workdps(digits or 16):
        return _mean_jobs(system, mpmath.mpf if digits else float)


def _mean_jobs(system, number):
    stage = system.stages[0]
    states = list(product(*[(True, False) if node.fails else (True,) for node in stage.nodes]))
    identity = np.array([[number(row == column) for column in states] for row in states])

    def invert(matrix):
        return np.linalg.inv(matrix) if number is float else np.array((mpmath.matrix(matrix) ** -1).tolist())

    moves, stationary = 0 * identity, identity.sum(axis=0)
    for row, state in enumerate(states):
        for k, node in enumerate(stage.nodes):
            if node.fails:
                leave, come = (node.failure_rate, node.repair_rate)[:: 1 if state[k] else -1]
                moves[row, states.index((*state[:k], not state[k], *state[k + 1 :]))] = number(leave)
                moves[row, row] -= leave
                stationary[row] *= come / (number(leave) + come)
    means = []
    for k, node in enumerate(stage.nodes):
        arrive = identity * [number(shares(stage, state).get(k, 0)) * system.arrival_rate for state in states]
        serve = identity * [node.service_rate * state[k] for state in states]
        local = moves - arrive - serve
        rise, fall = invert(-local) @ arrive, invert(-local) @ serve
        first_passage, still_rising = fall, rise
        while np.abs(still_rising).max() > 1e-40:
            back = invert(identity - rise @ fall - fall @ rise)
            rise, fall = back @ rise @ rise, back @ fall @ fall
            first_passage, still_rising = first_passage + still_rising @ fall, still_rising @ rise
        ratio = arrive @ invert(-local - arrive @ first_passage)
        means.append(float((stationary @ ratio @ invert(identity - ratio)).sum()))
    return means
