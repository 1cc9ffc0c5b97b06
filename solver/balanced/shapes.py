"""What the analysis needs of a service time S of mean 1, whose tail is G(t) = P(S > t)."""

from functools import cached_property, lru_cache

import numpy as np

from solver.arrays import Floats
from solver.model.distributions import Distribution, Exponential, Lognormal, service_distribution, with_cv
from solver.system import Node

_HAZARDS = np.concatenate(
    [np.geomspace(1e-7, 0.1, 40, endpoint=False), np.arange(0.1, 6, 0.05), np.arange(6, 36, 0.25)]
)
# The mean waits that are tabulated, by their logarithms.
_LEAST_WAIT, _WAIT_STEP, _WAITS = -8.0, 0.2, 160


class Shape:
    def __init__(self, distribution: Distribution) -> None:
        self.variance, self._is_exponential = distribution.cv**2, isinstance(distribution, Exponential)
        # The small slope keeps the times distinct where the distribution has atoms.
        quantiles = np.maximum.accumulate(distribution.at_hazard(_HAZARDS)) * (1 + 1e-7 * _HAZARDS)
        quantiles += 1e-12 * _HAZARDS
        self.times: Floats = np.union1d(np.append(0.0, quantiles), np.geomspace(1e-3, 1e12, 400))
        beyond = np.maximum(self.times / quantiles[-1] - 1, 0.0)
        self.hazards: Floats = np.interp(self.times, quantiles, _HAZARDS, left=0.0) + 1e3 * beyond
        self._tails = np.exp(-self.hazards)
        self.peakedness = float(np.trapezoid(self._tails**2, self.times))
        """The integral of G squared. It is the share of the variance of the busy servers that comes from
        the arrivals (Whitt, Heavy-traffic approximations for service systems with blocking, 1984)."""
        second, third = (np.trapezoid(k * self.times ** (k - 1) * self._tails, self.times) for k in (2, 3))
        self.residual_variance = float(4 * third / (3 * second**2) - 1)
        """The cv^2 of what is left of a service when a job arrives."""

    def light_factor(self, servers: int) -> float:
        """The mean wait in light traffic, over that with exponential service.

        A job then waits for the first of c residual times, so it is c times the integral of (1 - G_e)^c,
        where G_e is the integral of G (Burman and Smith, 1983).
        """
        if servers == 1 or self._is_exponential:
            return (1 + self.variance) / 2
        times = np.union1d(self.times, np.linspace(0, 8 / servers, 100))
        tails = self.tail(times)
        residual = np.append(0.0, np.cumsum(np.diff(times) * (tails[1:] + tails[:-1]) / 2))
        return servers * float(np.trapezoid((1 - residual / residual[-1]) ** servers, times))

    def tail(self, times: Floats) -> Floats:
        return np.exp(-np.interp(times, self.times, self.hazards))

    def made_late(self, times: Floats, waits: Floats) -> Floats:
        """P(S <= t < S + W), for exponential waits W of these means."""
        row = np.minimum(np.interp(times, self.times, self._rows), len(self.times) - 1.001)
        column = np.clip((np.log(waits + 1e-300) - _LEAST_WAIT) / _WAIT_STEP, 0, _WAITS - 1.001)
        i, j = row.astype(np.intp), column.astype(np.intp)
        down, across, at, table = row - i, column - j, i * _WAITS + j, self._log_made_late
        near = table[at] + across * (table[at + 1] - table[at])
        far = table[at + _WAITS] + across * (table[at + _WAITS + 1] - table[at + _WAITS])
        return np.exp(near + down * (far - near))

    @cached_property
    def _rows(self) -> Floats:
        return np.arange(len(self.times), dtype=float)

    @cached_property
    def _log_made_late(self) -> Floats:
        """From one time to the next, earlier mass decays by exp(-step / w) and the mass between is added."""
        steps = np.diff(self.times)[:, None] / np.exp(_LEAST_WAIT + _WAIT_STEP * np.arange(_WAITS))
        decays, added = np.exp(-steps), np.diff(self._tails)[:, None] * np.expm1(-steps) / steps
        table = np.zeros((len(self.times), _WAITS))
        for row in range(len(steps)):
            table[row + 1] = table[row] * decays[row] + added[row]
        return np.log(table + 1e-40).ravel()


def shape_of(node: Node) -> Shape:
    """A `service_cv` is rounded to three digits, so that nodes share their tables."""
    if isinstance(node.service_shape, tuple):
        return _shape(service_distribution(node))
    cv = float(f"{node.service_cv:.3g}")
    return _shape(Lognormal(cv) if isinstance(service_distribution(node), Lognormal) else with_cv(cv))


_shape = lru_cache(maxsize=128)(Shape)
