"""The functions on which `reduced` projects, from coarse to fine.

Every function is exp(a sum over nodes of a tilt that depends on the node's phase). Squared and
normalised, it is the distribution of a pool whose nodes are down more often, so it stands for a
region of configurations. There are two families:

- Paths. A node's tilt is t * weight / (1 + rate * horizon): how much of its outage a queue that
  remembers `horizon` still feels. It levels off for nodes that fail often within that time. Along each
  path, t is spaced by equal distances between those distributions, which suits rare failures and
  unequal weights alike.
- Particular outages: one, two or more of the most disruptive nodes being down.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from solver.arrays import Floats
from solver.model.failures import OutageChains, is_reversible
from solver.pool.groups import Groups


@dataclass(frozen=True)
class Resolution:
    spacing: float
    """The angle between neighbours on a path."""
    horizon_ratio: float
    rarity: float
    """Paths end where probability times the longest backlog, in service times, falls to exp(-rarity)."""
    outages: int
    least_weight: float
    """Where there are too many nodes for a function each, those with less of the weight get none."""
    all_down_rank: int
    """Under steady repairs, the directions in which jobs come with every node down."""


RESOLUTIONS = (
    Resolution(1.0, 40, 7, 0, 1, 1),
    Resolution(0.72, 14, 8, 10, 0.04, 2),
    Resolution(0.52, 7, 10, 20, 0.025, 3),
    Resolution(0.38, 4.5, 12, 40, 0.012, 4),
    Resolution(0.29, 3.2, 16, 80, 0.005, 6),
    Resolution(0.22, 2.6, 22, 160, 0, 8),
)
_STEEPEST_TILT = 30.0
_MOST_HORIZONS = 16


def basis_values(groups: Groups, weights: Floats, chains: OutageChains, resolution: Resolution) -> Floats:
    """Each function's factor in each phase of each group's nodes: shape (groups, functions, phases)."""
    weights = weights / (groups.counts @ weights)
    # A standby's state matters only once the others are down, like that of a node of very small weight.
    weights = np.where(weights > 0, weights, weights[weights > 0].min() / 10)
    tilts = [np.zeros((1, *chains.stationary.shape))]
    if groups.switching.any():
        speed = groups.each("speed").max()
        rarest = resolution.rarity + np.log1p(speed / chains.slowest_rate)
        for index, horizon in enumerate(_horizons(chains, resolution.horizon_ratio)):
            direction = weights[:, None] * _felt(chains, horizon)
            steepest = _steepest(groups, horizon)
            # Staggered, so that paths which nearly coincide fill each other's gaps.
            offset = (0.5, 0.25, 0.75)[index % 3]
            tilts.append(_path(groups, chains, direction, steepest, resolution.spacing, offset, rarest))
        tilts.append(_particular_outages(groups, weights, chains, resolution))
    return np.exp(np.concatenate(tilts)).transpose(1, 0, 2)


def _horizons(chains: OutageChains, ratio: float) -> Floats:
    longest, shortest = 2 / chains.slowest_rate, 1 / chains.rates.max()
    count = min(int(np.ceil(np.log(longest / shortest) / np.log(ratio))), _MOST_HORIZONS)
    return np.concatenate([[0.0], np.geomspace(longest, shortest, count + 1)[:-1]])


def _felt(chains: OutageChains, horizon: float) -> Floats:
    """How much likelier a node is to be down after an exponential time, from each phase than from up."""
    among_down = chains.generators[:, 1:, 1:] - chains.generators[:, :1, 1:]
    size = among_down.shape[1]
    felt = np.linalg.solve(np.eye(size) - horizon * among_down, np.ones((len(among_down), size, 1)))
    return np.pad(felt[..., 0], ((0, 0), (1, 0))) * (chains.stationary > 0)


def _steepest(groups: Groups, horizon: float) -> Floats:
    """However heavy a node is, its being down now says little once it has had time to fail anyway."""
    failures = np.maximum(horizon * groups.each("failure_rate"), 1e-100)
    return np.minimum(np.log1p(10 / failures), _STEEPEST_TILT)[:, None]


def _path(
    groups: Groups,
    chains: OutageChains,
    direction: Floats,
    steepest: Floats,
    spacing: float,
    offset: float,
    rarest: float,
) -> Floats:
    """Multiples of `direction`, from nearly constant to the rarest configurations that matter."""

    def tilted(multiples: Floats) -> Floats:
        return steepest * np.tanh(multiples[:, None, None] * direction / steepest)

    sizes = direction[direction > 0]
    ends = 1e-3 / sizes.max(), _STEEPEST_TILT / max(sizes.min(), 1e-100 * sizes.max())
    multiples = np.concatenate([[0.0], np.geomspace(*ends, int(6 * np.log(ends[1] / ends[0])))])
    tilts = tilted(multiples)
    roots = np.sqrt(chains.stationary) * np.exp(tilts)
    norms = np.sqrt(np.einsum("tgp,tgp->tg", roots, roots))
    roots /= norms[..., None]
    steps = np.diff(roots, axis=0)
    distance = np.concatenate(
        [[0.0], np.sqrt(np.einsum("tgp,tgp->tg", steps, steps) @ groups.counts).cumsum()]
    )
    rarity = 2 * (np.einsum("tgp,tgp,tgp->tg", roots, roots, tilts) - np.log(norms)) @ groups.counts
    length = np.interp(rarest, np.maximum.accumulate(rarity), distance)
    stops = np.concatenate([[0.05], np.arange(offset * spacing, length + 0.3 * spacing, spacing)])
    return tilted(np.interp(np.minimum(stops, distance[-1] - 1e-3), distance, multiples))


def _particular_outages(
    groups: Groups, weights: Floats, chains: OutageChains, resolution: Resolution
) -> Floats:
    down, repair = groups.counts * groups.each("unavailability"), groups.each("repair_rate")

    def disruption(outage: tuple[int, ...]) -> float:
        members = list(outage)
        moved = weights[members]
        return float(down[members].prod() * moved.sum() * moved.min() / repair[members].sum())

    least_weight = resolution.least_weight if groups.switching.sum() > resolution.outages else 0.0
    heavy = np.flatnonzero(groups.switching & (groups.counts * weights >= least_weight))
    outages: list[tuple[int, ...]] = [(group,) for group in heavy.tolist()]
    outages.sort(key=disruption, reverse=True)
    if len(outages) < resolution.outages:
        leading = [group for (group,) in outages[:12]]
        several = [*combinations(leading, 2), *combinations(leading[:8], 3)]
        outages += sorted(several, key=disruption, reverse=True)
    outages = outages[: resolution.outages]
    tilts = np.zeros((len(outages), *chains.stationary.shape))
    for tilt, outage in zip(tilts, outages, strict=True):
        for group in outage:
            tilt[group, 1:] = min(np.log1p(1.5 / np.sqrt(down[group])), _STEEPEST_TILT)
    alone = [(outage[0], tilt) for outage, tilt in zip(outages, tilts, strict=True) if len(outage) == 1]
    steady = [(group, tilt) for group, tilt in alone if not is_reversible(groups.nodes[group])]
    degree = max(resolution.outages // max(len(steady), 1), 1)
    return np.concatenate(
        [tilts, *(tilt + _progress_of_repair(chains, group, degree) for group, tilt in steady)]
    )


def _progress_of_repair(chains: OutageChains, group: int, degree: int) -> Floats:
    """Tilts by Chebyshev polynomials of the steps left in one group's repair, raised to be positive.

    The first is linear in the mean time left, which is all that a mean backlog depends on.
    """
    steps = int(np.count_nonzero(chains.stationary[group])) - 1
    angles = np.arccos(np.linspace(1, -1, steps))
    orders = np.arange(1, min(degree, steps - 1) + 1)
    tilts = np.zeros((len(orders), *chains.stationary.shape))
    tilts[:, group, 1 : steps + 1] = np.log1p(0.9 * np.cos(np.outer(orders, angles)))
    return tilts
