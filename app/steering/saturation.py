"""Which counts of servers make a node's speed seem to jump when only its load has changed.

Given too many servers, a node seems to slow down whenever it fills, and to recover once its share is cut. A
real change of speed is a jump under every count. So the likely counts need the fewest jumps.
"""

import numpy as np

from app.steering.rates import jump_deviances
from solver.arrays import Floats, Indices

_WINDOWS_COMPARED = 15
_WINDOWS_REMEMBERED = 1_800
# A deviance counts for nothing below the first, and as a whole jump above the second.
_DEVIANCES = (8.0, 20.0)


class ApparentJumps:
    def __init__(self, candidates: int) -> None:
        # Newest first. Columns: completions, and the exposure under each candidate.
        self._windows = np.zeros((_WINDOWS_COMPARED, 0, 1 + candidates))
        self._jumps = np.zeros((0, candidates))

    def rearrange(self, origins: Indices) -> None:
        """As `Rates.rearrange`."""
        self._windows = np.pad(self._windows, ((0, 0), (0, 1), (0, 0)))[:, origins]
        self._jumps = np.pad(self._jumps, ((0, 1), (0, 0)))[origins]

    def update(self, completions: Floats, exposures: Floats, variances: Floats) -> Floats:
        """Add a window, and return about how many jumps each node has made, under each candidate.

        `variances` is that of each node's completions, over their mean.
        """
        self._windows[1:] = self._windows[:-1]
        self._windows[0] = np.column_stack([completions, exposures]) / variances[:, None]
        sums = self._windows.cumsum(axis=0)
        clarity = np.interp(jump_deviances(sums[..., :1], sums[..., 1:]).max(axis=0), _DEVIANCES, (0, 1))
        # A jump stays in view for all the windows that are compared.
        self._jumps = self._jumps * (1 - 1 / _WINDOWS_REMEMBERED) + clarity / _WINDOWS_COMPARED
        return self._jumps
