"""The levels at which a server is free, merged into one.

With c servers of rate mu and a steady arrival rate lambda, the levels below c hold a Poisson distribution
with mean a = lambda / mu, cut off at c - 1. Its top level has the share B(c - 1, a), Erlang's loss formula.
So the queue is one server of rate c mu, whose lowest level is left at the rate lambda B(c - 1, a). In an
environment, a is the matrix `arrivals_up` / mu, and B is taken of its eigenvalues.

That assumes that those levels settle at once when the environment changes. They take a few service times. To
first order in the environment's generator Q, written in the same eigenvectors, the matrix gains

    -Q[j, i] * sum over n < c - 1 of F(n, a_j) B(c - 1, a_i) / (lambda_i B(n, a_i))

in row i and column j, where F is the cut-off distribution function. The sum is how long phase i takes to fill
the servers that phase j left free. It follows from the balance of flows across the cut above each level n.
"""

import numpy as np
import scipy

from solver.arrays import Floats

# Past this many standard deviations of overload the Poisson distribution nears underflow. There each term of
# Legendre's continued fraction for it gains two digits.
_FAR_OVERLOAD, _FRACTION_TERMS = 15.0, 8
_LEAST_LOAD = 1e-30
# The sum over levels is taken on so many intervals, narrowest at the top. It is then good to about 1%.
_INTERVALS = 48
# Eigenvalues nearer than this, relatively, share a derivative: their difference would be mostly rounding.
_CLOSE = 1e-7


class Blocking:
    """`matrix` times the probabilities of the merged level, as a column, gives those of its top level."""

    def __init__(self, servers: int, service_rate: float, arrivals: Floats) -> None:
        self._top, self._service_rate = servers - 1, service_rate
        rates, self._vectors = np.linalg.eigh(arrivals)
        self._loads = np.maximum(rates / service_rate, _LEAST_LOAD)
        self._log_chances, self._log_total = _erlang_logs(np.array(float(self._top)), self._loads)
        self._chances = np.exp(self._log_chances)
        self.matrix: Floats = (self._vectors * self._chances) @ self._vectors.T

    def transient(self, generator: Floats) -> Floats:
        """What `matrix` gains, to first order, in an environment with this full generator."""
        edges = np.unique(np.round(self._top * (1 - np.linspace(0, 1, _INTERVALS + 1) ** 3)))
        levels = (edges[1:] + edges[:-1] - 1) / 2
        log_chances, log_totals = _erlang_logs(levels[:, None], self._loads)
        filling = np.exp(self._log_chances - log_chances) / (self._loads * self._service_rate)
        delays = (filling.T * np.diff(edges)) @ np.exp(log_totals - self._log_total)
        vectors = self._vectors
        return -vectors @ (delays * (vectors.T @ generator.T @ vectors)) @ vectors.T

    def pull_back(self, by_matrix: Floats) -> Floats:
        """Derivatives by the arrivals, given those by `matrix`: the formula of Daleckii and Krein."""
        loads, chances, vectors = self._loads, self._chances, self._vectors
        slopes = chances * (self._top / loads - 1 + chances)
        apart = loads[:, None] - loads
        close = np.abs(apart) <= _CLOSE * loads
        apart[close] = 1.0
        divided = np.where(close, slopes, (chances[:, None] - chances) / apart)
        return vectors @ (divided * (vectors.T @ by_matrix @ vectors)) @ vectors.T / self._service_rate


def erlang_loss(servers: int | Floats, loads: Floats) -> Floats:
    """B(servers, load) for each load, in units of one server."""
    return np.exp(_erlang_logs(np.asarray(servers, dtype=float), np.maximum(loads, _LEAST_LOAD))[0])


def _erlang_logs(levels: Floats, loads: Floats) -> tuple[Floats, Floats]:
    """The logarithms of B(level, load), and of the chance that a Poisson number is at most the level."""
    log_mass = levels * np.log(loads) - loads - scipy.special.gammaln(levels + 1)
    log_chances = log_mass - np.log(np.maximum(scipy.special.gammaincc(levels + 1, loads), 1e-300))
    far = loads - levels > _FAR_OVERLOAD * np.sqrt(loads)
    if far.any():
        level, load = (np.broadcast_to(each, far.shape)[far] for each in (levels, loads))
        fraction = load - level + 2 * _FRACTION_TERMS
        for term in range(_FRACTION_TERMS, 0, -1):
            fraction = load - level + 2 * (term - 1) + term * (level + 1 - term) / fraction
        log_chances[far] = np.log(fraction / load)
    return log_chances, log_mass - log_chances
