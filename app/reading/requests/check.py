"""The log's own figures beside those of the system that was fitted to it."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

import solver.simulation
from app.reading.requests.answer import Check, Figures, NodeCheck
from app.reading.requests.log import RequestLog
from app.reading.requests.measuring import Measurement
from app.reading.requests.node_fit import NodeFit
from app.reading.requests.writing import Origins
from app.reading.units import format_time
from solver.arrays import Flags, Floats
from solver.errors import ApportionError
from solver.progress import Mapper, OnProgress
from solver.report import Report
from solver.system import Node, System

MEAN_TOLERANCE, P99_TOLERANCE = 0.10, 0.25
# Enough to judge by those tolerances, in a second or two.
_PRECISION, _MOST_JOBS = 0.02, 6_000_000
# With Student's t for 19 degrees of freedom.
_BATCHES, _STUDENT_95 = 20, 2.093
_BLOCK = 2**18


def check_fit(
    measured: Measurement,
    system: System,
    codes: Mapping[str, int],
    fits: Mapping[int, NodeFit],
    origins: Origins,
    mapper: Mapper,
    progress: OnProgress,
) -> tuple[Check, list[str]]:
    """The check, and its warnings. The system is simulated with no outages, as few logs hold any.

    Args:
        measured: The log.
        system: One pool, in seconds.
        codes: The log's node for each of the system's that it has, by name.
        fits: By the log's node.
        origins: Where each field came from.
        mapper: Runs the simulation's pieces.
        progress: Called as it goes on.
    """
    log = measured.log
    logged = _logged(log, ~log.failed)
    report, warnings = simulated(system, mapper, progress) if measured.has_times else (None, [])
    fitted = figures_of(report)
    agrees = None
    if logged.mean_response_time and logged.p99 and fitted.mean_response_time and fitted.p99:
        gaps = fitted.mean_response_time / logged.mean_response_time - 1, fitted.p99 / logged.p99 - 1
        agrees = abs(gaps[0]) <= MEAN_TOLERANCE and abs(gaps[1]) <= P99_TOLERANCE
        if not agrees:
            warnings.append(
                f"The fitted system does not reproduce the log: its mean is "
                f"{format_time(fitted.mean_response_time, 's')} ({gaps[0]:+.0%}) and its p99 "
                f"{format_time(fitted.p99, 's')} ({gaps[1]:+.0%}). Expect errors as large in its "
                f"predictions. The usual causes are a short log, an outage in it, the wrong dispatch, or "
                f"traffic that it does not show."
            )
    counts, totals = _counts_and_totals(measured)
    predicted = {node.name: node.mean_response_time for node in report.nodes} if report else {}

    def node_check(node: Node) -> NodeCheck:
        code = codes.get(node.name)
        requests = 0 if code is None else int(measured.requests[code])
        return replace(
            describe(node, None if code is None else fits.get(code), origins),
            requests=requests,
            errors=0 if code is None else int(measured.errors[code]),
            share=requests / max(int(measured.requests.sum()), 1),
            response_time=_tidy(totals[code] / counts[code]) if code is not None and counts[code] else None,
            fitted_response_time=predicted.get(node.name),
            points=[] if code is None else measured.points.get(code, []),
        )

    names = {code: name for name, code in codes.items()}
    check = Check(
        log=logged if log.reported is None else _logged(log, ~log.failed & log.reported),
        fitted=fitted,
        agrees=agrees,
        format=log.format,
        requests=len(log.stamp),
        errors=int(log.failed.sum()),
        retried=int(log.retried.sum()),
        skipped_lines=log.skipped_lines,
        duration=measured.timeline.span,
        arrival_rate=measured.rate,
        arrival_cv=measured.arrival_cv,
        nodes=[node_check(node) for node in system.nodes],
        replaced={
            measured.names[old]: names.get(new, measured.names[new]) for old, new in measured.retired.items()
        },
    )
    return check, warnings


def describe(node: Node, fit: NodeFit | None, origins: Origins) -> NodeCheck:
    """What the fit says of one of the system's nodes, with nothing yet of its traffic."""
    parallelism = max(round(node.speed / node.service_rate), 1)
    basis = fit.capacity_basis if fit else "guess"
    high = max(fit.quickest.speed, node.speed) if fit and fit.quickest else None
    return NodeCheck(
        name=node.name,
        requests=0,
        errors=0,
        share=0.0,
        response_time=None,
        fitted_response_time=None,
        service_time=1 / node.service_rate,
        service_cv=service_cv(node),
        servers=parallelism if node.has_unlimited_servers else node.servers,
        servers_basis=origins.get((node.name, "servers"), basis),
        kind=node.kind,
        model=fit.model if fit else "slots",
        capacity=_tidy(node.speed),
        capacity_basis=basis,
        capacity_range=(_tidy(min(fit.slowest.speed, node.speed)) if fit else 0.0, high and _tidy(high)),
        measured_up_to=node.measured_up_to,
        curve=fit.curve if fit else [],
    )


def simulated(system: System, mapper: Mapper, progress: OnProgress) -> tuple[Report | None, list[str]]:
    """The report on a fitted pool with no outages; or a warning that says why there is none."""
    steady = tuple(replace(node, failure_rate=0.0) for node in system.nodes)
    system = replace(system, stages=(replace(system.stages[0], nodes=steady),))
    try:
        report = solver.simulation.simulate(
            system,
            precision=_PRECISION,
            percentiles=(99,),
            max_jobs=_MOST_JOBS,
            mapper=mapper,
            progress=progress,
        )
    except ApportionError as refusal:
        return None, [f"The fitted system could not be checked, so do not rely on it. {refusal.detail}"]
    return report, []


def figures_of(report: Report | None) -> Figures:
    if report is None:
        return Figures(mean_response_time=None, p99=None)
    p99 = (report.percentiles or {})["p99"]
    return Figures(mean_response_time=report.mean_response_time, p99=p99, half_width_95=report.half_width_95)


def _counts_and_totals(measured: Measurement) -> Floats:
    """Of each node's timed, reported successes. In blocks, since `bincount` widens what it is given."""
    log, sums = measured.log, np.zeros((2, len(measured.requests) + 1))
    for first in range(0, len(log.node), _BLOCK):
        block = slice(first, first + _BLOCK)
        nodes, times = log.node[block], log.response[block]
        timed = np.logical_and(np.isfinite(times), ~log.failed[block])
        if log.reported is not None:
            timed &= log.reported[block]
        sums += [np.bincount(nodes[timed] + 1, each, sums.shape[1]) for each in (None, times[timed])]
    return sums[:, 1:]


def _logged(log: RequestLog, chosen: Flags) -> Figures:
    times = log.response[np.isfinite(log.response) & chosen]
    if not len(times):
        return Figures(mean_response_time=None, p99=None)
    half_width = None
    if len(times) >= 5 * _BATCHES:
        means = [batch.mean(dtype=float) for batch in np.array_split(times, _BATCHES)]
        half_width = _STUDENT_95 * float(np.std(means, ddof=1)) / math.sqrt(_BATCHES)
    mean, p99 = times.mean(dtype=float), np.quantile(times, 0.99, overwrite_input=True)
    return Figures(mean_response_time=_tidy(mean), p99=_tidy(p99), half_width_95=half_width)


def service_cv(node: Node) -> float:
    shape = node.service_shape
    return float(np.std(shape) / np.mean(shape)) if isinstance(shape, tuple) else node.service_cv


def _tidy(value: float | np.floating) -> float:
    """Durations are held to seven digits."""
    return float(f"{value:.7g}")
