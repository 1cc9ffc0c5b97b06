"""The metrics' own figures beside those of the system that was fitted to them."""

from dataclasses import replace

import numpy as np

from app.reading.metrics.points import Points
from app.reading.metrics.pool import Pool
from app.reading.metrics.shapes import quantiles
from app.reading.requests.answer import Check, Figures, LoadPoint, NodeCheck
from app.reading.requests.check import MEAN_TOLERANCE, describe, figures_of
from app.reading.requests.writing import Origins
from app.reading.units import format_time
from solver.report import Report
from solver.system import Node, System


def check_pool(
    pool: Pool, system: System, report: Report | None, origins: Origins
) -> tuple[Check, list[str]]:
    """The check, and its warnings. Only the means are judged, since buckets give a rough p99."""
    history, fitted = pool.history, figures_of(report)
    known = np.isfinite(history.timed + history.in_flight)
    timed, in_flight = (np.where(known, each, 0).sum(axis=1) for each in (history.timed, history.in_flight))
    requests, errors = (np.nansum(each, axis=1) * history.step for each in (history.requests, history.errors))
    mean, p99, agrees, warnings = float(in_flight.sum() / timed.sum()), None, None, []
    if histograms := history.histograms:
        p99 = quantiles(histograms.edges, histograms.counts.sum(axis=(0, 1)), np.array([0.99]))
    if fitted.mean_response_time:
        gap = fitted.mean_response_time / mean - 1
        if not (agrees := bool(abs(gap) <= MEAN_TOLERANCE)):
            warnings.append(
                f"The fitted system does not reproduce the metrics: its mean is "
                f"{format_time(fitted.mean_response_time, 's')} ({gap:+.0%}). Expect errors as large in its "
                "predictions. The usual causes are an overload or a deployment in the period, or the wrong "
                "dispatch."
            )
    predicted = {node.name: node.mean_response_time for node in report.nodes} if report else {}
    rows = {name: row for row, name in enumerate(history.names)}

    def node_check(node: Node) -> NodeCheck:
        row = rows[node.name]
        return replace(
            describe(node, pool.fits.get(row), origins),
            requests=round(requests[row]),
            errors=round(errors[row]),
            share=float(requests[row] / requests.sum()),
            response_time=float(in_flight[row] / timed[row]) if timed[row] else None,
            fitted_response_time=predicted.get(node.name),
            points=_load_points(Points.of(pool.stretches[row])) if row in pool.stretches else [],
        )

    check = Check(
        log=Figures(mean_response_time=mean, p99=None if p99 is None else float(p99[0])),
        fitted=fitted,
        agrees=agrees,
        format=f"{pool.source.title} metrics",
        requests=round(requests.sum()),
        errors=round(errors.sum()),
        retried=0,
        skipped_lines=0,
        duration=history.step * int(np.isfinite(history.requests).any(axis=0).sum()),
        arrival_rate=pool.traffic.rate,
        arrival_cv=None,
        nodes=[node_check(node) for node in system.nodes],
    )
    return check, warnings


def _load_points(points: Points) -> list[LoadPoint]:
    return [
        LoadPoint(rate=float(f"{rate:.5g}"), response_time=float(f"{time:.5g}"), requests=round(requests))
        for rate, time, requests in zip(points.rates, points.times, points.requests, strict=True)
    ]
