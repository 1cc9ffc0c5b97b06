"""One node's queue by textbook matrix-geometric methods at 60 digits: the check on stiff inputs."""

import numpy as np
from mpmath import mp
from scipy.sparse.linalg import spsolve

from solver.model.failures import phase_count
from solver.node.environment import Flows
from tests.solver.brute_force import follow_a_job, moves


def inverse(matrix):
    return np.array((mp.matrix(matrix.tolist()) ** -1).tolist())


def rate_matrix(up, local, down):
    """By logarithmic reduction (Latouche and Ramaswami, 1993)."""
    identity, holding = np.eye(len(up), dtype=object), inverse(-local)
    rise, fall = holding @ up, holding @ down
    passage, reach = fall, rise
    while abs(reach).max() > 1e-40:
        holding = inverse(identity - rise @ fall - fall @ rise)
        rise, fall = holding @ rise @ rise, holding @ fall @ fall
        passage, reach = passage + reach @ fall, reach @ rise
    return up @ inverse(-local - up @ passage)


def solve_balance(generator, total):
    generator[:, 0] = total
    return inverse(generator)[0]


@mp.workdps(60)
def precise_flows(node, surroundings):
    """With no limit `completing_jobs` is NaN, and levels are grouped so that no drop skips a group."""
    width, servers = phase_count(node) * len(surroundings.up), node.servers
    top = node.queue_limit or 4 * servers
    size = (top + 1) * width
    rates, figures = np.zeros((size, size), dtype=object), np.zeros((size, 5), dtype=object)
    figures[:, 0] = np.arange(size) // width
    job, completion = follow_a_job(node, top)
    times = spsolve(-job, spsolve(-job, completion)).reshape(top + 1, -1)
    for *ends, rate, kind in moves(node, surroundings, top):
        here, there = (
            int(jobs * width + phase * len(surroundings.up) + state) for jobs, phase, state in ends
        )
        rate = mp.mpf(float(rate))
        rates[here, there] += rate
        rates[here, here] -= rate
        lost = int(ends[0][0] - ends[1][0]) * (kind == "change")
        time = float(times[ends[0][:2]]) * (kind == "arrival")
        figures[here, 1:] += [rate * each for each in (time, kind == "service", kind == "refusal", lost)]
    if node.queue_limit:
        means = solve_balance(rates, 1) @ figures
    else:
        bottom = slice((servers + 1) * width)
        first, second, third = (
            slice(bottom.stop + group * servers * width, bottom.stop + (group + 1) * servers * width)
            for group in range(3)
        )
        ratio = rate_matrix(rates[first, second], rates[second, second], rates[second, first])
        total = inverse(np.eye(len(ratio), dtype=object) - ratio)
        generator = rates[: first.stop, : first.stop].copy()
        generator[first, first] += ratio @ rates[second, first]
        generator[first, bottom] += ratio @ total @ rates[third, bottom]
        weights = solve_balance(generator, np.append(np.ones(bottom.stop, dtype=object), total.sum(axis=1)))
        above = weights[first] @ total
        means = weights[bottom] @ figures[bottom] + above @ figures[first]
        means += above @ ratio @ total @ (figures[second] - figures[first])
        means[1] = np.nan
    return Flows(*map(float, means))
