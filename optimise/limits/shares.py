"""What the limits mean for each stage: a cap on every node's share of the jobs, and a floor.

A stage whose peak arrival rate is r may send node k the share min(max_load c_k, max_rate_k) / r,
where c_k is the node's `capacity_when_up`. That holds with all nodes up and, under `survive`, for
the nodes that are up during any one outage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from optimise.search.share_bounds import SLACK, ShareBounds
from optimise.search.starts import COMFORTABLE_LOAD
from solver.arrays import Flags, Floats, Indices
from solver.errors import Invalid
from solver.margin import SingleOutages, all_up, follows_weights, speeds
from solver.model import routing
from solver.pool.stability import loads
from solver.system import Stage, System, TableRow

# What `survive` takes for `max_load` if none is given: a node that is exactly full never catches up.
NEARLY_FULL = 0.999
# The linear programme covers this many configurations: in a large pool only the heaviest outages bind.
_MOST_CONFIGURATIONS = 64
_MOST_LEVELLINGS = 30


@dataclass(frozen=True, kw_only=True)
class Limits:
    max_load: float | None = None
    survive: bool = False
    min_share: float | None = None

    def __post_init__(self) -> None:
        if self.max_load is not None and not 0 < self.max_load <= 1:
            raise Invalid(
                f"max_load must be above 0 and at most 1, as in 0.8, not {self.max_load:g}.", field="max_load"
            )
        if self.min_share is not None and not 0 <= self.min_share <= 1:
            raise Invalid(f"min_share must be from 0 to 1, not {self.min_share:g}.", field="min_share")

    @property
    def highest_load(self) -> float:
        return self.max_load or (NEARLY_FULL if self.survive else np.inf)


@dataclass(frozen=True)
class StageLimits:
    stage: Stage
    caps: Floats
    """The most of the stage's jobs that each node may be sent; above 1 or infinite where that is no limit."""
    floor: float
    up: Flags
    """The configurations in which the caps hold. The first has all nodes up."""

    @classmethod
    def of(cls, system: System, stage: Stage, peak_rate: float, limits: Limits) -> "StageLimits":
        quotas = [node.max_rate or np.inf for node in stage.nodes]
        up = all_up(stage)
        if limits.survive:
            up = np.vstack([up, SingleOutages.of(system, stage).up])
        caps = np.minimum(limits.highest_load * speeds(stage), quotas) / max(peak_rate, 1e-300)
        return cls(stage, caps, limits.min_share or 0.0, up)

    @property
    def caps_weights(self) -> bool:
        """Under a rule that looks at the jobs in flight only a simulation can tell what a node is sent."""
        return follows_weights(self.stage) and bool((self.caps < 1).any())

    @property
    def binds(self) -> bool:
        """Whether any weights are ruled out."""
        return self.floor > 0 or self.caps_weights

    def hold(self, weighted: Stage) -> bool:
        """For this stage at other weights, or with another routing table."""
        if not self.binds:
            return True
        shares = self.up * routing.shares(weighted, self.up)
        is_capped = not self.caps_weights or (shares <= self.caps * (1 + SLACK)).all()
        return bool(is_capped and shares[0].min() >= self.floor * (1 - SLACK))

    def nearest(self, weighted: Stage) -> Stage:
        """The stage itself if it meets the limits; else the nearest weights, or table, that do."""
        if self.hold(weighted):
            return weighted
        if weighted.strategy != "table":
            bounds = self.bounds()
            assert bounds is not None
            return weighted.with_weights(bounds.nearest(weighted.weights))
        names = np.array([node.name for node in weighted.nodes], dtype=object)
        shares = clipped(routing.shares(weighted, self.up), *self.by_configuration(self.up))
        rows = {frozenset(row.down): row for row in weighted.routing_table}
        for up, row in zip(self.up, shares, strict=True):
            rows[frozenset(names[~up])] = TableRow(
                tuple(names[~up]), dict(zip(names, row.tolist(), strict=True))
            )
        return replace(weighted.with_weights(shares[0]), routing_table=tuple(rows.values()))

    def stable_near(self, weights: Floats, arrival_rate: float) -> Floats:
        """Weights near these that meet the limits and, if they can, overload no node in the long run.

        It alternates a step of `levelling` with a return to the limits.
        """
        if (bounds := self.bounds()) is None:
            return weights
        best, least = weights, np.inf
        for _ in range(_MOST_LEVELLINGS):
            weights = bounds.nearest(weights)
            load = loads(self.stage.with_weights(weights), arrival_rate)
            if load.max() > least * (1 - 1e-5):
                break
            best, least = weights, load.max()
            if least < COMFORTABLE_LOAD:
                break
            weights = weights / np.maximum(load / least, 0.1)
        return best

    def by_configuration(self, up: Flags) -> tuple[Floats, Floats]:
        """The lowest and the highest shares in each row of a routing table."""
        limited = {row.tobytes() for row in self.up}
        is_limited = np.array([row.tobytes() in limited for row in up])[:, None]
        lowest = self.floor * up * up.all(axis=1, keepdims=True)
        # Jobs that wait at a node which is down are not being served, so they are no way to survive.
        return lowest, np.where(
            is_limited, up * np.minimum(self.caps, 1.0), up | self.stage.accepts_when_down
        )

    def bounds(self, membership: Indices | None = None, inside: Floats | None = None) -> ShareBounds | None:
        """For weights that run over groups of nodes with equal caps; by default, over the nodes.

        `inside` runs over the nodes, and replaces `levellest` as the weights to fall back on.
        """
        if not self.binds:
            return None
        inside = self.levellest if inside is None else inside
        assert inside is not None
        eligible, bounds, signs = self._rows
        if membership is None:
            return ShareBounds(eligible, bounds, signs, np.ones((1, len(inside))), inside)
        order, counts = np.argsort(membership, kind="stable"), np.bincount(membership)
        firsts = counts.cumsum() - counts
        grouped = np.add.reduceat(eligible[:, order], firsts, axis=1)
        tightest = np.fmin.reduceat(bounds[:, order], firsts, axis=1)
        # The outages of a group's members are all alike.
        _, distinct = np.unique(np.c_[grouped, np.nan_to_num(tightest), signs], axis=0, return_index=True)
        mean_inside = np.bincount(membership, inside) / counts
        return ShareBounds(
            grouped[distinct], tightest[distinct], signs[distinct], counts[None].astype(float), mean_inside
        )

    @cached_property
    def _rows(self) -> tuple[Floats, Floats, Floats]:
        """As `ShareBounds` has them. The floor comes last."""
        up = self.up if self.caps_weights else self.up[:0]
        eligible = routing.eligible(self.stage.strategy, up, self.stage.accepts_when_down)
        caps = np.where(up & (self.caps < 1), self.caps, np.nan)
        floor = np.full(len(self.caps), self.floor or np.nan)
        return (
            np.vstack([1.0 * eligible, np.ones(len(floor))]),
            np.vstack([caps, floor]),
            np.append(np.ones(len(up)), -1),
        )

    @cached_property
    def levellest(self) -> Floats | None:
        """Weights, all above 0, that keep well inside the limits; None if none meet them.

        Weights in proportion to the caps fill every configuration evenly, so they fail only if all do.
        """
        caps, count = np.minimum(self.caps, 1.0), len(self.caps)
        eligible = routing.eligible(self.stage.strategy, self.up, self.stage.accepts_when_down)
        if (
            not self.up.any(axis=1).all()
            or (eligible @ caps).min() < 1 - SLACK / 4
            or self.floor > min(caps.min(), 1 / count) * (1 + SLACK / 4)
        ):
            return None
        even = caps / caps.sum()
        weights = clipped(even[None], np.full((1, count), self.floor), caps[None])[0]
        if not self.binds or self.stage.strategy == "table" or self.hold(self.stage.with_weights(weights)):
            return weights
        found = self._by_linear_programme(even)
        return found if found is not None and self.hold(self.stage.with_weights(found)) else None

    def _by_linear_programme(self, even: Floats) -> Floats | None:
        """Maximises t, where (w_k + t even_k) / cap_k <= T_j and every w_k is at least the floor."""
        eligible, bounds, _ = (part[:-1] for part in self._rows)
        heaviest = np.argsort(eligible @ even)[:_MOST_CONFIGURATIONS]
        eligible, bounds, count = eligible[heaviest], bounds[heaviest], len(even)
        rows, nodes = np.nonzero(np.isfinite(bounds))
        # The unknowns are the weights, each configuration's total T_j, and t.
        columns = np.concatenate([nodes, count + rows, np.full(len(rows), count + len(eligible))])
        entries = np.concatenate([np.ones(len(rows)), -bounds[rows, nodes], even[nodes]])
        totals = np.block(
            [
                [eligible, -np.eye(len(eligible), len(eligible) + 1)],
                [np.ones(count), np.zeros(len(eligible) + 1)],
            ]
        )
        result = scipy.optimize.linprog(  # type: ignore[call-overload]  # The stubs leave out sparse matrices.
            -np.eye(totals.shape[1])[-1],
            A_ub=scipy.sparse.csr_array((entries, (np.tile(np.arange(len(rows)), 3), columns))),
            b_ub=np.zeros(len(rows)),
            A_eq=totals,
            b_eq=np.eye(len(totals))[-1],
            bounds=[(self.floor, 1.0)] * count + [(0.0, 1.0)] * (len(eligible) + 1),
        )
        return None if result.x is None else np.array(result.x[:count])


def clipped(shares: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Each row brought within its bounds, what that adds or removes being made up where there is room."""
    inside = np.clip(shares, lowest, highest)
    missing = shares.sum(axis=1, keepdims=True) - inside.sum(axis=1, keepdims=True)
    room = np.where(missing > 0, highest - inside, inside - lowest)
    return inside + room * np.clip(missing / np.maximum(room.sum(axis=1, keepdims=True), 1e-300), -1, 1)


def hold(limits: Sequence[StageLimits], system: System) -> bool:
    """Whether the system's own weights meet the limits of each of its stages."""
    return all(each.hold(stage) for each, stage in zip(limits, system.stages, strict=True))


def nearest_within(limits: Sequence[StageLimits], system: System) -> System:
    """The system at the weights nearest to its own that meet the limits."""
    pairs = zip(limits, system.stages, strict=True)
    return replace(system, stages=tuple(each.nearest(stage) for each, stage in pairs))
