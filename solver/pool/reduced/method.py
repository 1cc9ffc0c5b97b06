"""Large pools: the other nodes' 2^N configurations are projected on a few dozen functions of them.

Each function is a product over nodes, so every entry of the projected generator and arrival matrices
is a product or a sum over nodes (a Galerkin projection). It is formed once over all nodes, and the
node being solved is divided out. Symmetric matrices are held as their upper triangles, called pairs.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.model.failures import OutageChains
from solver.node.environment import ArrivalGradient, Environment
from solver.pool.groups import Groups
from solver.pool.share_integral import LastResort, ShareIntegral
from solver.qbd.algebra import solve

# Combinations of the functions with a squared norm below this are rounding noise.
_SMALLEST_NORM = 1e-11
# By the formula in `quadrature`, this leaves a relative error of 1e-9.
_QUADRATURE_STEP = 0.42


@dataclass(frozen=True)
class _Projection:
    basis: Floats
    """(functions, m): orthonormal combinations of the functions, the constant first."""
    generator: Floats
    all_down: Floats
    """(m, r): columns whose outer products sum to the projected indicator of all other nodes being down."""


class Reduced:
    """The functions stay fixed as the weights move, so gradients are exact for this projection."""

    def __init__(
        self, groups: Groups, chains: OutageChains, values: Floats, all_down_rank: int | None = None
    ) -> None:
        """`values` (groups, functions, phases) are positive: each function's factor in a node's each phase.

        The first function is the constant. Jobs that come with every node down are given at most
        `all_down_rank` directions, each of which costs a phase for each phase of a repair.
        """
        self.groups, self._chains = groups, chains
        self._size = values.shape[1]
        self._all_down_rank = self._size if all_down_rank is None else all_down_rank
        self._pairs = np.triu_indices(self._size)
        self._unpacking = np.zeros((self._size, self._size), dtype=np.intp)
        self._unpacking[self._pairs] = self._unpacking.T[self._pairs] = np.arange(len(self._pairs[0]))
        self._values = values / np.sqrt(values**2 @ chains.stationary[:, :, None])
        factors = self._values * np.sqrt(chains.stationary[:, None])
        first, second = self._pairs
        self.up = factors[:, first, 0] * factors[:, second, 0]
        self.down = np.zeros_like(self.up)
        for phase in range(1, factors.shape[2]):
            self.down += factors[:, first, phase] * factors[:, second, phase]
        self._overlap = np.prod((self.up + self.down) ** groups.counts[:, None], axis=0)
        self._motion = sum(groups.counts[group] * self._own_motion(group) for group in range(len(groups)))
        self._all_down = np.prod(self.down ** groups.counts[:, None], axis=0)
        self.projections = [self._project(group) for group in range(len(groups))]

    def _own_motion(self, group: int) -> Floats:
        """One node's term of the generator, over its term of the overlap. Differences avoid cancellation."""
        source, target, flow = self._chains.flows(group)
        values = self._values[group]
        steps = values[:, target] - values[:, source]
        motion = -(steps * flow) @ steps.T / 2
        if not self._chains.reversible:
            circulation = (values[:, source] * flow) @ values[:, target].T
            motion += (circulation - circulation.T) / 2
        return motion / (self.up[group] + self.down[group])[self._unpacking]

    def _project(self, group: int) -> _Projection:
        overlap = (self._overlap / (self.up[group] + self.down[group]))[self._unpacking]
        means = overlap[0, 1:]
        norms, combinations = np.linalg.eigh(overlap[1:, 1:] - np.outer(means, means))
        kept = norms > _SMALLEST_NORM
        rest = combinations[:, kept] / np.sqrt(norms[kept])
        generator = rest.T @ (overlap * (self._motion - self._own_motion(group)))[1:, 1:] @ rest
        if self._chains.reversible:
            decay, rotation = np.linalg.eigh(generator)
            rest = rest @ rotation
            generator = np.concatenate([[0.0], np.minimum(decay, -self._chains.slowest_rate)])
        else:
            generator = np.pad(generator, (1, 0))
        basis = np.zeros((self._size, rest.shape[1] + 1))
        basis[0, 0], basis[0, 1:], basis[1:, 1:] = 1.0, -means @ rest, rest
        return _Projection(basis, generator, self._project_all_down(group, basis, generator))

    def _project_all_down(self, group: int, basis: Floats, generator: Floats) -> Floats:
        nowhere = np.zeros((basis.shape[1], 0))
        if not (self._all_down_rank and self.groups.switching.all() and self.groups.accepts_when_down[group]):
            return nowhere
        mass = self._all_down / self.down[group]
        if self.groups.stage.strategy == "fixed" or mass[0] < 1e-30:
            return nowhere
        if self._values.shape[2] == 2:  # One repair phase, so all down is a single configuration.
            return (basis.T @ mass[: self._size] / np.sqrt(mass[0]))[:, None]
        indicator = self.projected(mass, basis)
        if self._all_down_rank < len(indicator) and not self._chains.reversible:
            indicator = _low_rank(indicator, generator, self._all_down_rank)
        sizes, directions = np.linalg.eigh(indicator)
        kept = sizes > 1e-13 * sizes[-1]
        return directions[:, kept] * np.sqrt(sizes[kept])

    def projected(self, pairs: Floats, basis: Floats) -> Floats:
        return basis.T @ pairs[self._unpacking] @ basis

    def by_pair(self, by_projected: Floats, basis: Floats) -> Floats:
        """Carries a derivative back through `projected`."""
        return np.bincount(self._unpacking.ravel(), (basis @ by_projected @ basis.T).ravel()).astype(float)

    def outage_slopes(self, by_overlap: Floats, by_generator: Floats, by_all_down: Floats) -> Floats:
        """Rows of derivatives by one node's log odds of being up, and by the log of how often it fails.

        The arguments are derivatives by each group's pairs. Repairs must be exponential.
        """
        counts, mass, pairs = self.groups.counts[:, None], self.up + self.down, self._pairs

        def on_others(slopes: Floats) -> Floats:
            return slopes.sum(axis=0) - slopes / counts

        own_motion = np.array([self._own_motion(group)[pairs] for group in range(len(self.groups))])
        overlap, motion = self._overlap / mass, np.asarray(self._motion)[pairs] - own_motion
        by_motion = on_others(by_generator * overlap) * own_motion
        by_log_mass = on_others((by_overlap + by_generator * motion) * overlap) - by_motion
        up_growth, down_growth = self.odds_growth
        growth = (up_growth[:, None] * self.up + down_growth[:, None] * self.down) / mass
        by_odds = (by_log_mass * growth).sum(axis=1)
        if by_all_down.any():
            by_odds += down_growth * on_others(by_all_down * self._all_down / self.down).sum(axis=1)
        return np.array([by_odds, by_motion.sum(axis=1)])

    @property
    def odds_growth(self) -> tuple[Floats, Floats]:
        """The relative growth of a node's masses `up` and `down` with its log odds of being up."""
        return self._chains.stationary[:, 1:].sum(axis=1), -self._chains.stationary[:, 0]

    def at(self, weights: Floats) -> "ReducedShares":
        return ReducedShares(self, weights)


def _low_rank(indicator: Floats, generator: Floats, rank: int) -> Floats:
    """Nystrom's approximation. It is exact on the constant, so the chance that all are down is kept, and then
    on the time to come with all down, on the mean of that to come, and so on."""
    left, tested = indicator.copy(), np.eye(len(indicator))[0]
    for _ in range(rank):
        image = left @ tested
        if not tested @ image > 1e-10 * (tested @ indicator @ tested):
            break
        left -= np.outer(image, image) / (tested @ image)
        tested = np.append(0.0, solve(generator[1:, 1:], image[1:] / np.linalg.norm(image)))
    return indicator - left


class ReducedShares:
    def __init__(self, method: Reduced, weights: Floats) -> None:
        self._method = method
        self._integral = ShareIntegral(method.groups, weights, method.up, method.down, _QUADRATURE_STEP)
        self._last_resort = LastResort(method.groups, weights)

    def environment(self, group: int) -> Environment:
        projection = self._method.projections[group]
        up = self._method.projected(self._integral.while_eligible[group], projection.basis)
        if not self._method.groups.switching[group]:
            return Environment(projection.generator, up, up)
        down = self._last_resort.shares[group] * np.eye(projection.all_down.shape[1])
        return Environment(projection.generator, up, down, projection.all_down)

    def pull_back(self, gradients: Iterable[ArrivalGradient]) -> Floats:
        method = self._method
        by_pair, by_last_resort = np.zeros_like(method.up), np.zeros(len(method.groups))
        for group, gradient in enumerate(gradients):
            by_share = gradient.up
            if method.groups.switching[group]:
                by_last_resort[group] = gradient.down.trace()
            else:
                by_share = by_share + gradient.down
            by_pair[group] = method.by_pair(by_share, method.projections[group].basis)
        return self._integral.pull_back(by_pair) + self._last_resort.pull_back(by_last_resort)

    def outage_slopes(self, gradients: Iterable[tuple[ArrivalGradient, Floats]]) -> Floats:
        """As `Reduced.outage_slopes`: what a node's outages do through the other nodes' environments.

        Each group gives its derivatives by its full arrival matrices, and by its full generator.
        """
        method = self._method
        by_share, by_overlap, by_generator, by_all_down = (np.zeros_like(method.up) for _ in range(4))
        for group, (arrivals, generator) in enumerate(gradients):
            environment, basis = self.environment(group), method.projections[group].basis
            # As the overlap moves, the basis is sheared to stay orthonormal with the constant first.
            by_shear = environment.full_generator() @ generator + environment.arrivals_up @ arrivals.up
            by_shear += environment.full_arrivals_down() @ arrivals.down
            by_shear[0] *= 2
            by_shear[:, 0] = 0.0
            by_overlap[group] = method.by_pair(-by_shear, basis)
            by_generator[group] = method.by_pair(generator, basis)
            switching = method.groups.switching[group]
            by_share[group] = method.by_pair(arrivals.up if switching else arrivals.up + arrivals.down, basis)
            if switching and len(environment.arrivals_down):
                by_all_down[group] = self._last_resort.shares[group] * method.by_pair(arrivals.down, basis)
        slopes = method.outage_slopes(by_overlap, by_generator, by_all_down)
        slopes[0] += self._integral.mass_slopes(by_share, *method.odds_growth)
        return slopes
