"""A route's Services, each a pool of its own that is sent a fixed share of the jobs.

A route draws a Service at random by weight, whatever that Service's health. So each has Poisson arrivals,
and the route's figures are a mixture of theirs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import scipy

from app.balancers.subsets import with_only
from optimise.reporting import bounded_report
from optimise.request import Request
from solver.arrays import Floats
from solver.balanced.method import report_of
from solver.errors import Unstable, Unsupported
from solver.margin import margin, with_margin
from solver.methods import choose_method
from solver.prices import with_costs
from solver.report import Losses, Margin, Report, percentile_name
from solver.simulation.method import SIMULATION
from solver.system import Stage, System

# Each Service's distribution is interpolated between these percentiles, in the logarithm of its tail.
_GRID = (1, 10, 30, 50, 70, 85, 95, 98, 99, 99.5, 99.9, 99.99)


@dataclass(frozen=True)
class Service:
    name: str
    pods: list[int]
    """Their positions among the nodes."""

    @classmethod
    def all_of(cls, stage: Stage) -> list[Self]:
        found: dict[str, list[int]] = {}
        for position, node in enumerate(stage.nodes):
            found.setdefault(node.kind or node.name, []).append(position)
        return [cls(name, pods) for name, pods in found.items()]

    def pool(self, system: System, share: float) -> System:
        """Its pods alone, at equal weights, with this share of the system's jobs."""
        return with_only(system, 0, self.pods).with_weights(np.ones(len(self.pods))).with_traffic(share)


def service_report(pool: System, request: Request, seconds: float | None = None) -> Report | None:
    """None if the Service is overloaded. Its percentiles are those that `mixed` needs.

    With `seconds` for it, a simulation is run where the method asks for one. Otherwise the approximate
    analysis stands in, wherever it can.
    """
    from solver.balanced.analysis import estimate, obstacle  # Other formats are spared loading it.

    percents = tuple(dict.fromkeys((*_GRID, *request.percentiles))) if request.percentiles else ()
    request = replace(request, percentiles=percents, objective="mean")
    question = request.question
    try:
        if seconds is None and choose_method(pool, question) is SIMULATION and not obstacle(pool):
            answer = estimate(pool, percents)
            return with_margin(pool, report_of(pool, answer)) if answer.is_stable else None
        return with_margin(pool, bounded_report(pool, request, seconds=seconds or 0.0))
    except Unstable:
        return None


def percentiles_of(reports: Sequence[Report], percents: Sequence[float]) -> dict[str, float]:
    """Of the completed jobs of all these Services together."""
    shares = np.array([report.throughput for report in reports]) / sum(each.throughput for each in reports)
    curves = []
    for report in reports:
        points = sorted((float(name[1:]), time) for name, time in (report.percentiles or {}).items())
        curves.append(
            (np.array([0, *(time for _, time in points)]), np.log1p([0, *(-p / 100 for p, _ in points)]))
        )

    def excess(time: float, percent: float) -> float:
        tails = [np.exp(np.interp(time, times, logs, right=-np.inf)) for times, logs in curves]
        return float(shares @ tails - (1 - percent / 100))

    longest = max(times[-1] for times, _ in curves) * (1 + 1e-9)
    return {
        percentile_name(each): float(
            scipy.optimize.brentq(excess, 0, longest, args=(each,), xtol=1e-9 * longest)
        )
        for each in percents
    }


def route_margin(pools: Sequence[System], shares: Floats) -> Margin:
    margins = [margin(pool) for pool in pools]

    def least(name: str) -> float | None:
        rates = [getattr(each, name) for each in margins]
        return min(
            (rate / share for rate, share in zip(rates, shares, strict=True) if rate is not None),
            default=None,
        )

    return Margin(**{part.name: least(part.name) for part in fields(Margin)})


def mixed(
    system: System,
    services: Sequence[Service],
    shares: Floats,
    reports: Sequence[Report],
    percents: Sequence[float],
) -> Report:
    """The report on the route, but for its margin."""
    done = np.array([report.throughput for report in reports])
    if not done.any():
        raise Unsupported("No Service completes any job.")
    done /= done.sum()
    nodes = {
        at: replace(
            node, weight=node.weight * share, traffic_share=node.traffic_share * share, percentiles=None
        )
        for service, share, report in zip(services, shares.tolist(), reports, strict=True)
        for at, node in zip(service.pods, report.nodes, strict=True)
    }
    losses = {
        part.name: float(shares @ [getattr(report.loss_by_cause, part.name) or 0 for report in reports])
        for part in fields(Losses)
    }
    widths = [report.half_width_95 for report in reports]
    errors = [report.error_estimate for report in reports]
    methods = sorted(
        {report.method for report in reports}, key=lambda name: (name == "simulation", name != "exact")
    )
    report = Report(
        mean_response_time=float(done @ [report.mean_response_time for report in reports]),
        # The runs share their random numbers, so their errors are added in full.
        half_width_95=float(done @ [each or 0 for each in widths]) if any(widths) else None,
        percentiles=percentiles_of(reports, percents) if percents else None,
        throughput=sum(report.throughput for report in reports),
        loss_probability=float(shares @ [report.loss_probability for report in reports]),
        loss_by_cause=Losses(**losses),
        time_unit=system.time_unit,
        method=methods[-1],
        error_estimate=None if None in errors else max(filter(None, errors), default=0.0),
        warnings=[
            f"Service {service.name}: {warning}"
            for service, report in zip(services, reports, strict=True)
            for warning in report.warnings
        ],
        nodes=[nodes[at] for at in sorted(nodes)],
    )
    return with_costs(system, report)
