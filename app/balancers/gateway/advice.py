"""The weights to export for a route, where only the Services' weights can be chosen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.balancers.answer import Export
from app.balancers.destination import NewFile
from app.balancers.gateway.route import Route
from app.balancers.rounding.choice import Rounded
from optimise.recommendation.answer import Weighting
from optimise.request import Request, value_in
from solver.arrays import Floats
from solver.errors import Infeasible, Unstable
from solver.report import Report

# A pod's weight is at most this, so that a Service of 1,000 pods stays within the limit of a million.
_HEAVIEST_POD = 1_000
# How far from the capacity weights towards the best ones each candidate goes.
_BLENDS = (1.0, 0.75, 0.5, 0.25)
MOST_MORE_LOSS = 1.1


@dataclass(frozen=True, eq=False)
class Row:
    route: Route
    weighting: Weighting
    weights: list[float]
    """For each pod. A Service is given the sum of its pods'."""

    @classmethod
    def near(cls, route: Route, weighting: Weighting, shares: Floats) -> "Row":
        """At whole weights."""
        sizes = np.array([len(service.pods) for service in route.services])
        scale = min(_HEAVIEST_POD, 1_000_000 // sizes.max()) / (shares / sizes).max()
        weights = np.zeros(len(route.system.nodes))
        for service, weight in zip(
            route.services, np.maximum(np.rint(scale * shares / sizes), 1), strict=True
        ):
            weights[service.pods] = weight
        return cls(route, weighting, (weights / math.gcd(*weights.astype(int))).tolist())

    @classmethod
    def exactly(cls, route: Route, weighting: Weighting, totals: Sequence[float]) -> "Row":
        """At whole weights that give the Services just these shares, if there are any."""
        scale = math.lcm(*(len(service.pods) for service in route.services))
        weights = np.zeros(len(route.system.nodes))
        for service, total in zip(route.services, totals, strict=True):
            weights[service.pods] = round(total * scale / len(service.pods), 6)
        if (weights % 1).any() or max(totals) * scale > 1_000_000:
            return cls.near(route, weighting, np.array(totals) / sum(totals))
        return cls(route, weighting, (weights / math.gcd(*weights.astype(int))).tolist())

    @cached_property
    def shares(self) -> Floats:
        totals = np.array([sum(self.weights[at] for at in service.pods) for service in self.route.services])
        return np.asarray(totals / totals.sum())

    @cached_property
    def report(self) -> Report | None:
        return self.route.report(self.shares)

    def final_report(self) -> Report:
        if (report := self.route.report(self.shares, is_final=True)) is None:
            raise Unstable("A Service is overloaded at the best weights that were found. Add pods.")
        return report

    @property
    def value(self) -> float:
        return value_in(self.report, self.route.request.measure) if self.report else math.inf

    @property
    def is_within_limits(self) -> bool:
        (lowest, highest), bound = self.route.bounds(), self.route.request.max_loss
        # Whole weights may miss a bound by one part in the heaviest.
        slack = 1 / _HEAVIEST_POD
        loses_more = bound is not None and self.report and self.report.loss_probability > bound
        return bool(
            (self.shares >= lowest - slack).all()
            and (self.shares <= highest + slack).all()
            and not loses_more
        )


def export(destination: NewFile, request: Request, warnings: Sequence[str]) -> Export:
    """The weights that do best by the objective, and that lose about as little as the capacity weights."""
    route = Route(destination.system, destination.target, request)
    capacity, *others = candidates(route)
    rows = allowed_rows([capacity, *(row for row in others if not loses_more(row, capacity))], request)
    chosen = min(rows, key=lambda row: row.value)
    report = chosen.final_report()
    said = [*warnings, *report.warnings, *approximations(route)]
    return destination.write(route.system, Rounded([list(map(int, chosen.weights))], report), said)


def candidates(route: Route) -> list[Row]:
    """The capacity weights first."""
    capacity = route.by_capacity()
    best = route.best_shares() if route.request.search != "capacity" else None
    blends = () if best is None else (part * best + (1 - part) * capacity for part in _BLENDS)
    return [Row.near(route, "capacity", capacity), *(Row.near(route, "best", each) for each in blends)]


def allowed_rows(rows: list[Row], request: Request) -> list[Row]:
    if not (stable := [row for row in rows if row.report]):
        raise Unstable("A Service is overloaded at all the weights that were tried. Add pods.")
    if allowed := [row for row in stable if row.is_within_limits]:
        return allowed
    least = min(row.report.loss_probability for row in stable if row.report)
    raise Infeasible(
        f"The weights that were tried lose {least:.3g} of the jobs or more, which is above max_loss. A "
        "route has no failover between Services, so give each more pods.",
        field="max_loss",
        nearest=least,
    )


def loses_more(row: Row, capacity: Row) -> bool:
    """Unless the user has said how much may be lost."""
    if row.route.request.max_loss is not None or not (row.report and capacity.report):
        return False
    return row.report.loss_probability > MOST_MORE_LOSS * capacity.report.loss_probability + 1e-9


def approximations(route: Route) -> list[str]:
    said = [
        "A route has no failover between Services, so a Service with no pod up loses its share, and the "
        "figures count that."
    ]
    if any(len(service.pods) > 1 for service in route.services):
        said.append(
            "A node with a count is one Service, whose weight is that of all its pods. Among those the "
            f"figures take the rule to be {route.system.stages[0].dispatch}; set dispatch to what your "
            "gateway does."
        )
    if not isinstance(route.request.measure, str):
        said.append(
            "The weights are the best by the percentile among several from capacity weights to the best "
            "for the mean."
        )
    return said
