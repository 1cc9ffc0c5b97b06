"""The log's own figures beside those of the system that was fitted to it."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

import solver.simulation
from app.reading.requests.answer import Basis, Check, Figures, NodeCheck
from app.reading.requests.measuring import Measurement
from app.reading.units import format_time
from solver.arrays import Floats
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
    bases: Mapping[str, Basis],
    mapper: Mapper,
    progress: OnProgress,
) -> tuple[Check, list[str]]:
    """The check, and its warnings. The system is simulated with no outages, as few logs hold any.

    Args:
        measured: The log.
        system: One pool, in seconds.
        codes: The log's node for each of the system's that it has, by name.
        bases: Where each node's servers came from, by name.
        mapper: Runs the simulation's pieces.
        progress: Called as it goes on.
    """
    log = measured.log
    logged, fitted, report, warnings = _logged(measured), Figures(mean_response_time=None, p99=None), None, []
    if measured.has_times:
        try:
            report = _simulated(system, mapper, progress)
            p99 = (report.percentiles or {})["p99"]
            fitted = Figures(
                mean_response_time=report.mean_response_time, p99=p99, half_width_95=report.half_width_95
            )
        except ApportionError as refusal:
            warnings.append(f"The fitted system could not be checked, so do not rely on it. {refusal.detail}")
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
        return NodeCheck(
            name=node.name,
            requests=requests,
            errors=0 if code is None else int(measured.errors[code]),
            share=requests / max(int(measured.requests.sum()), 1),
            response_time=_tidy(totals[code] / counts[code]) if code is not None and counts[code] else None,
            fitted_response_time=predicted.get(node.name),
            service_time=1 / node.service_rate,
            service_cv=_cv(node),
            servers=node.servers,
            servers_basis=bases[node.name],
        )

    check = Check(
        log=logged,
        fitted=fitted,
        agrees=agrees,
        format=log.format,
        requests=len(log.stamp),
        errors=int(log.failed.sum()),
        retried=int(log.retried.sum()),
        skipped_lines=log.skipped_lines,
        duration=measured.timeline.span,
        arrival_rate=measured.timeline.rate,
        arrival_cv=measured.arrival_cv,
        nodes=[node_check(node) for node in system.nodes],
    )
    return check, warnings


def _counts_and_totals(measured: Measurement) -> Floats:
    """Of each node's timed successes. In blocks, since `bincount` widens what it is given."""
    log, sums = measured.log, np.zeros((2, len(measured.requests) + 1))
    for first in range(0, len(log.node), _BLOCK):
        block = slice(first, first + _BLOCK)
        nodes, times = log.node[block], log.response[block]
        timed = np.logical_and(np.isfinite(times), ~log.failed[block])
        sums += [np.bincount(nodes[timed] + 1, each, sums.shape[1]) for each in (None, times[timed])]
    return sums[:, 1:]


def _logged(measured: Measurement) -> Figures:
    log = measured.log
    times = log.response[np.isfinite(log.response) & ~log.failed]
    if not len(times):
        return Figures(mean_response_time=None, p99=None)
    half_width = None
    if len(times) >= 5 * _BATCHES:
        means = [batch.mean(dtype=float) for batch in np.array_split(times, _BATCHES)]
        half_width = _STUDENT_95 * float(np.std(means, ddof=1)) / math.sqrt(_BATCHES)
    mean, p99 = times.mean(dtype=float), np.quantile(times, 0.99, overwrite_input=True)
    return Figures(mean_response_time=_tidy(mean), p99=_tidy(p99), half_width_95=half_width)


def _simulated(system: System, mapper: Mapper, progress: OnProgress) -> Report:
    steady = tuple(replace(node, failure_rate=0.0) for node in system.nodes)
    system = replace(system, stages=(replace(system.stages[0], nodes=steady),))
    return solver.simulation.simulate(
        system, precision=_PRECISION, percentiles=(99,), max_jobs=_MOST_JOBS, mapper=mapper, progress=progress
    )


def _cv(node: Node) -> float:
    shape = node.service_shape
    return float(np.std(shape) / np.mean(shape)) if isinstance(shape, tuple) else node.service_cv


def _tidy(value: float | np.floating) -> float:
    """Durations are held to seven digits."""
    return float(f"{value:.7g}")
