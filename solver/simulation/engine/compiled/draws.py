"""Random draws.

Each job, each cause of outages and the arrivals have a stream of their own, so that two systems which
differ in one respect see the same luck in all others. A stream is one number, advanced by SplitMix64
(Steele, Lea and Flood, 2014): add a constant, and scramble the sum.
"""

import math

import numpy as np

from solver.jit import inlined
from solver.simulation.engine.compiled.layout import EXPONENTIAL, FIRST_KNOT, KNOT_SHIFT, KNOTS
from solver.simulation.engine.compiled.machine import entry

STRIDE = np.uint64(0x9E3779B97F4A7C15)
_ROOT_HALF, _LN_2 = int(np.sqrt(0.5).view(np.int64)), math.log(2)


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
    return hazard_of(uniform(stream))


@inlined
def hazard_of(chance: float) -> float:
    """-ln(chance), to rounding. Unlike the C library's logarithm, it compiles to vector instructions.

    With chance = m 2^e, m within a factor sqrt(2) of 1, and s = (m - 1) / (m + 1), the logarithm is
    e ln 2 + 2 (s + s^3 / 3 + s^5 / 5 + ...) (Abramowitz and Stegun, 4.1.27).
    """
    bits = np.float64(chance).view(np.int64)
    power = (bits - _ROOT_HALF) >> 52
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    s4 = s2 * s2
    even = 2 + s4 * (2 / 5 + s4 * (2 / 9 + s4 * (2 / 13 + s4 * (2 / 17))))
    odd = 2 / 3 + s4 * (2 / 7 + s4 * (2 / 11 + s4 * (2 / 15 + s4 * (2 / 19))))
    return -power * _LN_2 - s * (even + s2 * odd)


@inlined
def rounded(run: np.record, amount: float) -> int:
    """Up or down at random, so as to be right on average."""
    run.spare += STRIDE
    return int(amount + uniform(run.spare))


@inlined
def scaled_time(duration: np.record, numbers: np.ndarray, stream: np.uint64) -> float:
    """A time over its mean, as in solver.model.distributions."""
    chance = uniform(stream)
    return scaled_time_at(duration, numbers, chance, 0.0 if duration.size > 0 else hazard_of(chance))


@inlined
def scaled_time_at(duration: np.record, numbers: np.ndarray, chance: float, hazard: float) -> float:
    """`chance` is uniform, and `hazard` is -ln of it."""
    if duration.size > 0:
        return numbers[duration.first + int(chance * duration.size)]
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
    chance = uniform(stream)
    while True:
        spot, index = chance * entry(trees, tree + 1), 1
        while index < leaves:
            beyond = spot - entry(trees, tree + 2 * index)
            # A negative number's sign bit makes it the larger, when both are read as whole numbers.
            bits, rest = np.float64(spot).view(np.uint64), np.float64(beyond).view(np.uint64)
            index = 2 * index + int(np.int64(rest) >= 0)
            spot = np.uint64(min(bits, rest)).view(np.float64)
        if entry(trees, tree + index) > 0:
            return index - leaves
        chance /= 2
