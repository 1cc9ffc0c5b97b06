"""Linear conditions that any fleet must meet, and the lower bound on the cost that they give.

Kind k has n_k nodes, each of which may be sent c_k: its capacity times `max_load`, or its quota if less.
The c_k n_k must cover the peak in the surge, under `survive` without those that any one outage stops. The
flows f_k <= c_k n_k carry the usual traffic, and the cost is the sum of cost_k n_k + cost_per_job_k f_k.
No job is quicker than its own service, which gives one more linear condition on the flows.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from optimise.fleets.goal import Goal
from optimise.fleets.kinds import Catalogue
from solver.arrays import Flags, Floats, Indices
from solver.balanced.shapes import shape_of
from solver.margin import peak_rates
from solver.model.arrivals import mean_factor, sustained_factor

# The programme stops this close to its optimum, or after so many nodes of its tree. Its bound holds anyway.
_MILP_OPTIONS = {"mip_rel_gap": 1e-3, "node_limit": 2_000}
_SLACK = 1 + 1e-9


@dataclass(frozen=True)
class Ranges:
    least: Indices
    most: Indices


class Bounds:
    def __init__(self, catalogue: Catalogue, goal: Goal) -> None:
        self.catalogue, self.goal = catalogue, goal
        system, limits, kinds = catalogue.system, goal.request.limits, catalogue.kinds
        self.costs, self.prices = (catalogue.figures(name, "min") for name in ("cost", "cost_per_job"))
        self.speeds, quotas = catalogue.figures("capacity_when_up"), catalogue.figures("max_rate")
        self.caps: Floats = np.minimum(limits.highest_load * self.speeds, quotas)
        self.carries: Floats = np.minimum(catalogue.figures("capacity"), self.caps)
        self.in_stage: Flags = catalogue.stages == np.arange(len(system.stages))[:, None]
        self.peaks: Floats = goal.surge * peak_rates(system)
        can_lose = any(
            stage.timeout or stage.detection_delay or any(node.drops_jobs for node in nodes)
            or (not any(node.accepts_when_down for node in nodes)
            and (catalogue.failures or any(node.fails for node in nodes)))
            for stage in system.stages
            for nodes in [(*stage.nodes, *stage.spare_kinds)]
        )  # fmt: skip
        self.kept = 1 - goal.max_loss if can_lose else 1.0
        self.flows: Floats = self.kept * mean_factor(system) / sustained_factor(system) * peak_rates(system)
        stopped = [
            [all(failure in member.exposure for member in kind.members) for kind in kinds]
            for failure in range(len(catalogue.failures) * limits.survive)
        ]
        self.up: Flags = ~np.array([[False] * len(kinds), *stopped])
        """All the kinds, and then those that each shared failure spares."""
        self.fails: Flags = limits.survive & (catalogue.figures("failure_rate", "min") > 0)
        # A node that can take the whole peak alone needs no finer figure.
        self.caps = np.minimum(self.caps, 2 * self.peaks[catalogue.stages])

    def loads(self, counts: Indices) -> Floats:
        """For each row of counts and each stage: what is needed over what there is, at its worst."""
        loads = np.empty((len(counts), len(self.in_stage)))
        for stage, inside in enumerate(self.in_stage):
            own, caps = counts[:, inside], self.caps[inside]
            left = (own @ (caps * self.up[:, inside]).T).min(axis=1)
            left = np.minimum(left, own @ caps - ((own > 0) * caps * self.fails[inside]).max(axis=1))
            lasting = self.goal.surge * self.flows[stage] / np.maximum(own @ self.carries[inside], 1e-300)
            loads[:, stage] = np.maximum(lasting, self.peaks[stage] / np.maximum(left, 1e-300))
        return loads

    def allow(self, counts: Indices) -> Flags:
        return self.loads(counts).max(axis=1) <= _SLACK

    def least_costs(self, counts: Indices) -> Floats:
        """For each row of counts, with the jobs sent to the lowest prices first."""
        costs = counts @ self.costs
        for flow, inside in zip(self.flows, self.in_stage, strict=True):
            if self.prices[inside].any():
                order = np.flatnonzero(inside)[np.argsort(self.prices[inside])]
                filled = np.minimum((counts[:, order] * self.carries[order]).cumsum(axis=1), flow)
                costs = costs + np.diff(filled, axis=1, prepend=0.0) @ self.prices[order]
        return costs

    def solve(
        self, ranges: Ranges, *, spare: float = 1.0, whole: bool = False
    ) -> tuple[Indices, float] | None:
        """The cheapest counts with `spare` times the capacity that is needed, and a bound on their cost.

        Unless they are `whole`, fractional counts are found and rounded up. None if there are none.
        """
        size, stages = len(self.costs), self.catalogue.stages
        none, each = np.zeros((size, size)), np.eye(size)
        # The unknowns are the counts, each kind's share of its stage's flow, and whether it is used at all.
        rows = [
            (np.c_[np.diag(self.carries / self.flows[stages]), -each, none], 0.0),
            (np.c_[-each, none, np.diag(ranges.most)], 0.0),
        ]
        for stage, inside in enumerate(self.in_stage):
            caps, nothing = inside * self.caps / self.peaks[stage], np.zeros(size)
            rows.append((np.r_[nothing, inside, nothing], 1.0))
            lasting = inside * self.carries / (self.goal.surge * self.flows[stage])
            rows += [(np.r_[part, nothing, nothing], spare) for part in (lasting, *(caps * self.up))]
            rows += [
                (np.r_[caps, nothing, -caps * each[k]], spare) for k in np.flatnonzero(self.fails & inside)
            ]
        if (slowness := self._slowness()) is not None:
            rows.append((np.r_[np.zeros(size), -slowness, np.zeros(size)], -_SLACK))
        costs = np.r_[self.costs, self.prices * self.flows[stages], np.zeros(size)]
        scale = float(costs.max())
        result = scipy.optimize.milp(
            costs / scale,
            constraints=scipy.optimize.LinearConstraint(
                np.vstack([row for row, _ in rows]),
                np.concatenate([np.full(len(np.atleast_2d(row)), least) for row, least in rows]),
            ),
            integrality=np.repeat([whole, False, whole], size),
            bounds=scipy.optimize.Bounds(
                np.r_[ranges.least, np.zeros(2 * size)], np.r_[ranges.most, np.ones(2 * size)]
            ),
            options=_MILP_OPTIONS,  # type: ignore[arg-type]
        )
        if result.x is None:
            return None
        bound = result.mip_dual_bound if whole and result.mip_dual_bound is not None else result.fun
        return np.ceil(result.x[:size] - 1e-6).astype(np.intp), scale * float(bound or 0.0)

    def _slowness(self) -> Floats | None:
        """For each kind, what its service alone uses of the target. Lost jobs would leave it unbounded."""
        measure, target, kinds = self.goal.request.measure, self.goal.target, self.catalogue.kinds
        if self.kept < 1 or measure == "loss" or not self.catalogue.system.is_pool:
            return None
        if measure == "mean":
            return 1 / (self.catalogue.rates * target)
        tails = (
            min(
                shape_of(each.node).tail(np.asarray(target * each.node.service_rate)) for each in kind.members
            )
            for kind in kinds
        )
        # The tails are interpolated, so a little is taken off.
        return 0.99 * np.fromiter(tails, float) / (1 - float(measure) / 100)
