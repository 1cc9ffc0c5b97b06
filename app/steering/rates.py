"""Rates that drift and sometimes jump, each estimated as a count of events over an exposure.

Old evidence fades. A jump is found by a likelihood-ratio test of the last few windows against all before them
(Lorden 1971), scaled for counts that vary more than Poisson counts do (quasi-likelihood; Wedderburn 1974).
The evidence from before a jump is dropped.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from solver.arrays import Floats, Indices

# The samples to give for an exposure that was measured, not sampled.
EXACT = 1e12
_RECENT_WINDOWS = 15
# Older evidence is kept for about this many events, within this range of windows.
_EVENTS_REMEMBERED = 1_000
_WINDOWS_REMEMBERED = (15, 300)
# A jump must be this many standard deviations, and this factor, in size.
_JUMP_DEVIATIONS = 4.5
_JUMP_FACTOR = 1.15
# How quickly the scatter of the counts is learnt, and the most that one window may add to it.
_SCATTER_GAIN = 0.01
_LARGEST_SQUARED_RESIDUAL = 9.0
_TINY = 1e-12


@dataclass(frozen=True)
class Evidence:
    """For each series, scaled so that `events` varies as a Poisson count would."""

    events: Floats
    exposure: Floats


@dataclass(frozen=True)
class Speeds:
    rates: Floats
    deviations: Floats
    """The standard error of the logarithm of each rate."""


class Rates:
    """Each series keeps several measures of its exposure, so that the choice among them can wait."""

    def __init__(self, series: int, measures: int = 1) -> None:
        # Newest first, and the last row holds all older windows. Columns: events, samples, each measure.
        self._rows = np.zeros((_RECENT_WINDOWS + 1, series, 2 + measures))
        self._scatter = 1.0

    def rearrange(self, origins: Indices) -> None:
        """Series k continues the series `origins[k]`, or is new if that is -1."""
        blank = np.zeros((len(self._rows), 1, self._rows.shape[2]))
        self._rows = np.concatenate([self._rows, blank], axis=1)[:, origins]

    def update(
        self, events: Floats, samples: Floats, exposures: Floats, chosen: Indices, dispersion: Floats
    ) -> Evidence:
        """Add a window, and return the evidence since each series last jumped.

        Args:
            events: The window's count for each series.
            samples: The count that the exposure itself rests on. Its error is 1 / sqrt(samples).
            exposures: Series by measures.
            chosen: The measure to use for each series.
            dispersion: The least variance of a count, over its mean.
        """
        rows = self._rows
        shortest, longest = _WINDOWS_REMEMBERED
        fading = np.clip(events / _EVENTS_REMEMBERED, 1 / longest, 1 / shortest)
        rows[-1] = (rows[-1] + rows[-2]) * (1 - fading)[:, None]
        rows[1:-1] = rows[:-2]
        rows[0, :, 0], rows[0, :, 1], rows[0, :, 2:] = events, samples, exposures

        def accumulated() -> tuple[Floats, Floats]:
            """Row m covers the last m + 1 windows."""
            counts, sampled = rows[:, :, 0].cumsum(axis=0), rows[:, :, 1].sum(axis=0)
            exposure = rows[:, np.arange(len(chosen)), 2 + chosen].cumsum(axis=0)
            variance = self._scatter * (dispersion + counts[-1] / np.maximum(sampled, 1))
            return counts / variance, exposure / variance

        counts, exposure = accumulated()
        self._learn_scatter(counts, exposure)
        if jumps := _jumps(counts, exposure):
            for series, last_kept in jumps.items():
                rows[last_kept + 1 :, series] = 0
            counts, exposure = accumulated()
        return Evidence(counts[-1], exposure[-1])

    def _learn_scatter(self, counts: Floats, exposure: Floats) -> None:
        expected = exposure[0] * counts[-1] / np.maximum(exposure[-1], _TINY)
        if (is_telling := expected > 1).any():
            squares = (counts[0] - expected)[is_telling] ** 2 / expected[is_telling]
            excess = np.minimum(squares, _LARGEST_SQUARED_RESIDUAL).mean() - 1
            self._scatter = max(self._scatter * (1 + _SCATTER_GAIN * excess), 1.0)


def jump_deviances(counts: Floats, exposure: Floats) -> Floats:
    """Twice the log-likelihood ratio for a jump in the rate after each row but the last; 0 for a small one.

    Both arguments are summed along their first axis, which is time.
    """
    after, exposed_after = counts[:-1], np.maximum(exposure[:-1], _TINY)
    before, exposed_before = counts[-1] - after, np.maximum(exposure[-1] - exposure[:-1], _TINY)
    rate_after, rate_before = after / exposed_after, before / exposed_before
    overall = np.maximum(counts[-1], _TINY) / (exposed_after + exposed_before)
    deviance = 2 * (xlogy(after, rate_after / overall) + xlogy(before, rate_before / overall))
    is_large = np.maximum(rate_after, rate_before) > _JUMP_FACTOR * np.minimum(rate_after, rate_before)
    return deviance * (is_large & (exposed_after > _TINY) & (exposed_before > _TINY))


def _jumps(counts: Floats, exposure: Floats) -> dict[int, int]:
    """The series that have jumped, each with the oldest row that is after its jump."""
    deviance = jump_deviances(counts, exposure)
    if deviance.max() < _JUMP_DEVIATIONS**2:
        return {}
    rows = deviance.argmax(axis=0)
    jumps = {int(k): int(rows[k]) for k in np.flatnonzero(deviance.max(axis=0) >= _JUMP_DEVIATIONS**2)}

    # A change to all the series shows first in the busiest, and must not pass for a change in that one alone.
    row, first = np.unravel_index(deviance.argmax(), deviance.shape)
    after, exposed_before = counts[row], exposure[-1] - exposure[row]
    rate_before = (counts[-1] - after) / np.maximum(exposed_before, _TINY)
    unchanged = np.where(exposed_before > _TINY, rate_before * exposure[row], 0.0)
    factor = np.clip(after[first] / max(unchanged[first], _TINY), 0.1, 10)
    support = np.delete((after * np.log(factor) + unchanged * (1 - factor)) * (unchanged > 0), first)
    if support.size and support.sum() > 1 and support.min() > -3:
        return dict.fromkeys(range(len(rows)), int(row))
    return jumps
