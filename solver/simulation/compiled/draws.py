"""Random draws.

Each job, each cause of outages and the arrivals have a stream of their own, so that two systems which
differ in one respect see the same luck in all others. A stream is one number, advanced by SplitMix64
(Steele, Lea and Flood, 2014): add a constant, and scramble the sum.
"""

import math

import numpy as np

from solver.jit import inlined
from solver.simulation.compiled.layout import EXPONENTIAL, FIRST_KNOT, KNOT_SHIFT, KNOTS

STRIDE = np.uint64(0x9E3779B97F4A7C15)


@inlined
def scramble(stream: np.uint64) -> np.uint64:
    stream = (stream ^ (stream >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    stream = (stream ^ (stream >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return stream ^ (stream >> np.uint64(31))


@inlined
def uniform(stream: np.uint64) -> float:
    """Strictly between 0 and 1."""
    return (float(np.int64(scramble(stream) >> np.uint64(12))) + 0.5) * 2.0**-52


@inlined
def exponential(stream: np.uint64) -> float:
    return -math.log(uniform(stream))


@inlined
def rounded(run: np.record, amount: float) -> int:
    """Up or down at random, so as to be right on average."""
    run.spare += STRIDE
    return int(amount + uniform(run.spare))


@inlined
def scaled_time(duration: np.record, numbers: np.ndarray, stream: np.uint64) -> float:
    """A time over its mean, as in solver.model.distributions."""
    if duration.size > 0:
        return numbers[duration.first + int(uniform(stream) * duration.size)]
    hazard = exponential(stream)
    if duration.size == EXPONENTIAL:
        return hazard
    bits = max(int(np.float64(hazard).view(np.int64)), FIRST_KNOT << KNOT_SHIFT)
    knot = duration.first + min((bits >> KNOT_SHIFT) - FIRST_KNOT, KNOTS - 2)
    beyond = (bits & ((1 << KNOT_SHIFT) - 1)) * 2.0**-KNOT_SHIFT
    return numbers[knot] + beyond * (numbers[knot + 1] - numbers[knot])


@inlined
def draw_stage(numbers: np.ndarray, indices: np.ndarray, first: int, count: int, stream: np.uint64) -> int:
    """One of `count` entries of `indices`, whose cumulative chances stand beside them in `numbers`."""
    if count > 1:
        spot = uniform(stream)
        while numbers[first] < spot:
            first += 1
    return indices[first]


@inlined
def draw_leaf(trees: np.ndarray, tree: int, leaves: int, stream: np.uint64) -> int:
    """A leaf of a tree of sums, in proportion to its value. Rounding never picks a leaf of 0."""
    spot, index = uniform(stream) * trees[tree + 1], 1
    while index < leaves:
        # An unsigned index spares Numba's check for a negative one.
        left = trees[np.uint64(tree + 2 * index)]
        # Arithmetic in place of a branch: the processor cannot predict random choices.
        go_right = (spot >= left) & (trees[np.uint64(tree + 2 * index + 1)] > 0)
        spot -= go_right * left
        index = 2 * index + go_right
    return index - leaves
