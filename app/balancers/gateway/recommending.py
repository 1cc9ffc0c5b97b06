"""`recommend` for a route: its weights beside the usual ones, with the safety check."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from typing import Any

from app.balancers.destination import Destination
from app.balancers.gateway.advice import (
    MOST_MORE_LOSS,
    Row,
    allowed_rows,
    approximations,
    candidates,
    loses_more,
)
from app.balancers.gateway.route import Route
from optimise.recommendation import Alternative, Performance, Recommendation
from optimise.recommendation.request import SafeRequest
from optimise.request import Request
from optimise.simulated.samples import Unmeasured
from solver.report import Report

_MOST_SLOWDOWN, _WORTH_A_CHANGE = 1.1, 0.02
_OVERLOADED = Unmeasured("overloaded", "A Service is sent more than it can serve.")
_WEIGHTS = {
    "equal": "equal weights for the Services",
    "capacity": "weights in proportion to each Service's capacity",
    "current": "the current weights",
    "best": "these weights",
}

Case = tuple[str | None, Performance | None]


def recommend(destination: Destination, *, warnings: Sequence[str], **options: Any) -> Recommendation:
    """The best weights that are at most 10% slower than capacity weights under each stress."""
    request = SafeRequest.from_arguments(options)
    asked, percentiles = request.reported_percentiles, (*request.reported_percentiles, 99)
    route = Route(destination.system, destination.target, replace(request, percentiles=percentiles))
    capacity, *blends = candidates(route)
    rows = [Row.exactly(route, "equal", [1] * len(route.services)), capacity]
    if (stage := route.system.stages[0]).has_weights and all(stage.weights):
        totals = [sum(stage.nodes[at].weight or 0.0 for at in service.pods) for service in route.services]
        rows.append(Row.exactly(route, "current", totals))
    cases = {row: _cases(row, request) for row in rows}
    for blend in sorted(blends, key=lambda row: row.value):
        found = _cases(blend, request)
        if blend.is_within_limits and not (loses_more(blend, capacity) or _failed(found, cases[capacity])):
            cases[blend] = found
            break
    failed = {row: _failed(found, cases[capacity]) for row, found in cases.items()}
    allowed = allowed_rows(list(cases), request)
    running = [row for row in allowed if not (failed[row] or loses_more(row, capacity))] or allowed
    best = min(row.value for row in running)
    order = ("current", "equal", "capacity", "best")
    as_good = (row for row in running if best >= (1 - _WORTH_A_CHANGE) * row.value)
    chosen = min(as_good, key=lambda row: order.index(row.weighting))
    final = chosen.final_report()
    report = {part.name: getattr(final, part.name) for part in fields(Report)}
    report["warnings"] = [*warnings, *final.warnings, *approximations(route)]
    report["percentiles"] = report["percentiles"] if asked else None
    return Recommendation(
        **report,
        dispatch="random",
        advice=_advice(chosen, list(cases), request),
        is_stock=chosen.weighting in ("equal", "current"),
        surge=request.surge,
        slow_node=request.slow_node,
        alternatives=[_alternative(row, chosen, cases[row], failed[row]) for row in cases],
    )


def _cases(row: Row, request: SafeRequest) -> dict[str, list[Case]]:
    route, shares = row.route, row.shares
    return {
        "surge": [(None, route.in_surge(shares, request.surge))],
        "outage": list(route.in_outages(shares)),
        "slow": list(route.with_slow_pods(shares, request.slow_node)) if request.slow_node < 1 else [],
    }


def _failed(cases: dict[str, list[Case]], reference: dict[str, list[Case]]) -> list[str]:
    def is_worse(own: Performance | None, other: Performance | None) -> bool:
        return other is not None and (
            own is None
            or own.mean_response_time > _MOST_SLOWDOWN * other.mean_response_time
            or own.loss_probability > MOST_MORE_LOSS * other.loss_probability + 1e-9
        )

    return [
        stress
        for stress, found in cases.items()
        if any(is_worse(own, other) for (_, own), (_, other) in zip(found, reference[stress], strict=True))
    ]


def _worst(cases: Iterable[Case]) -> Case:
    def harm(case: Case) -> tuple[float, float]:
        return (round(case[1].loss_probability, 2), case[1].mean_response_time) if case[1] else (math.inf, 0)

    return max(cases, key=harm, default=(None, None))


def _alternative(row: Row, chosen: Row, cases: dict[str, list[Case]], failed: list[str]) -> Alternative:
    report, worst = row.report, {stress: _worst(found) for stress, found in cases.items()}
    missing = [stress for stress, (_, figures) in worst.items() if cases[stress] and figures is None]
    return Alternative(
        dispatch="random",
        weighting=row.weighting,
        weights=row.weights,
        recommended=row is chosen,
        safe=report is not None and not failed,
        unsafe_in=failed,
        within_limits=row.is_within_limits,
        method=report.method if report else None,
        error_estimate=report.error_estimate if report else None,
        mean_response_time=report.mean_response_time if report else None,
        half_width_95=report.half_width_95 if report else None,
        p99=(report.percentiles or {})["p99"] if report else None,
        loss_probability=report.loss_probability if report else None,
        objective_value=row.value if report else None,
        cost=report.cost if report else None,
        gain=(1 - chosen.value / row.value if row.value else 0.0) if report else None,
        gain_half_width_95=None,
        margin=row.route.margin(row.shares),
        surge=worst["surge"][1],
        worst_outage=worst["outage"][0],
        outage=worst["outage"][1],
        slowest_case=worst["slow"][0],
        slow=worst["slow"][1],
        unmeasured=dict.fromkeys([*([] if report else ["usual"]), *missing], _OVERLOADED),
    )


def _advice(chosen: Row, rows: list[Row], request: Request) -> str:
    assert chosen.report
    default = next(row for name in ("current", "equal") for row in rows if row.weighting == name)
    parts = [f"{'Keep' if chosen.weighting == 'current' else 'Use'} {_WEIGHTS[chosen.weighting]}"]
    if default.report is None:
        parts.append(f"a Service is overloaded at {_WEIGHTS[default.weighting]}")
    elif default is not chosen and default.value:
        gain, figure = (
            1 - chosen.value / default.value,
            request.objective.replace("mean", "mean response time"),
        )
        side = "below" if gain >= 0 else "above"
        parts.append(f"the {figure} is {abs(gain):.1%} {side} that at {_WEIGHTS[default.weighting]}")
    if (loss := chosen.report.loss_probability) >= 1e-9:
        parts.append(f"{loss:.2g} of the jobs are lost, with no failover between Services")
    return "; ".join(parts) + "."
