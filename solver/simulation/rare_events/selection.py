"""Choosing a few of many stretches to simulate, so that weighted totals are unbiased.

Stretch i is chosen n p_i times on average, and each time counts 1 / (n p_i) times (Horvitz and Thompson,
1952). p is a mixture of the stretches' shares of several measures, so that no figure is left to luck. The
choice is systematic (Madow, 1949), in order of the first measure, and its second half mirrors its first.
A stretch with n p_i of 2 or more is sure to be chosen, so its choices share a weight of exactly 1.
"""

from collections.abc import Sequence

import numpy as np

from solver.arrays import Floats, Indices


def select(
    measures: Sequence[Floats], count: int, random: np.random.Generator, ties: np.ndarray
) -> tuple[Indices, Floats]:
    """The stretches chosen, in order, and what each counts for.

    Args:
        measures: Each stretch's part in each total. The first gets half of the choices, and the rest share
            the others. One that is all 0 is passed over.
        count: How many to choose: an even number.
        random: For the one draw.
        ties: What to spread the choices over, among stretches that the measures do not tell apart.
    """
    shares = [measure / measure.sum() for measure in measures if measure.any()]
    chances = (shares[0] + np.mean(shares[1:] or shares, axis=0)) / 2
    possible = np.flatnonzero(chances)
    ratios = [share[possible] / chances[possible] for share in shares]
    order = possible[
        np.lexsort([ratios[-1], ties[possible], *(np.round(8 * each) for each in ratios[1::-1])])
    ]
    offset = random.random()
    spots = np.sort(np.arange(count // 2)[:, None] + [offset, 1 - offset]).ravel() / (count // 2)
    chosen = order[np.minimum(np.searchsorted(chances[order].cumsum(), spots), len(order) - 1)]
    expected = count * chances[chosen]
    return chosen, 1 / np.where(expected >= 2, np.bincount(chosen)[chosen], expected)
