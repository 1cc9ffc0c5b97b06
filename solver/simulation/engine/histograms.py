"""Response times counted in bins of nearly equal relative width.

A time's bin is the leading bits of its floating-point form, so no logarithm is taken.
"""

from typing import NamedTuple, Self

import numpy as np

from solver.arrays import Floats

MANTISSA_BITS = 52


class Bins(NamedTuple):
    """A time with bits b falls in bin `(b >> shift) - lowest`, or in the nearer end bin."""

    shift: int
    lowest: int
    size: int

    @classmethod
    def covering(cls, shortest: float, longest: float, *, most: int, finest_bits: int) -> Self:
        """At most `most` bins, and at most `2**finest_bits` of them for each doubling of time."""
        low, high = (int(bits) for bits in np.array([shortest, longest]).view(np.int64))
        shift = MANTISSA_BITS - finest_bits
        while (size := (high >> shift) - (low >> shift) + 1) > most:
            shift += 1
        return cls(shift, low >> shift, size)

    @property
    def relative_width(self) -> float:
        return 2.0 ** (self.shift - MANTISSA_BITS)

    def edges(self) -> Floats:
        return ((self.lowest + np.arange(self.size + 1)) << self.shift).view(np.float64)

    def quantiles(self, counts: np.ndarray, shares: Floats) -> Floats:
        """The times below which these shares of the counts lie, interpolated inside a bin."""
        below = np.cumsum(counts)
        wanted = np.clip(shares, 1e-15, 1) * below[-1]
        index = np.searchsorted(below, wanted)
        edges = self.edges()
        return edges[index + 1] - (below[index] - wanted) / counts[index] * (edges[index + 1] - edges[index])


NO_BINS = Bins(0, 0, 0)
