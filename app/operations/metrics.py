"""`fit --prometheus`. It connects to an address that the user gives, so it is no operation of the service."""

import json
from dataclasses import replace

import numpy as np

from app.operations.base import Context, Document
from app.options.metrics import MetricsOptions
from app.reading import read_system, system_document
from app.reading.metrics.check import check_pool
from app.reading.metrics.client import Prometheus
from app.reading.metrics.history import read_history, read_period
from app.reading.metrics.pool import Pool
from app.reading.metrics.sources import select
from app.reading.requests.answer import Fit
from app.reading.requests.check import service_cv, simulated
from app.reading.requests.statistics.latency import mean_times
from app.reading.requests.writing import heading, system_yaml
from solver.model.dispatch import rule_of
from solver.progress import Progress
from solver.report import as_json
from solver.system import System

# The share of crowding that a rule leaves is found by simulation, in at most so many rounds.
_ROUNDS, _SETTLED, _LEAST_SHARE = 4, 0.1, 0.05


def fit_metrics(options: MetricsOptions, context: Context) -> Document:
    """The system that the metrics describe, checked against them. The answer is that of `fit`."""
    start, end = read_period(options.since, options.until)
    context.progress(Progress("Querying Prometheus", 0, 1))
    with Prometheus(options.prometheus or "") as prometheus:
        selection = select(
            prometheus, options.metrics, options.match, options.node_label, until=end, seconds=end - start
        )
        history = read_history(prometheus, selection, start, end)
    pool, share = Pool(history, selection.source, options.servers, options.dispatch), 1.0
    for _ in range(_ROUNDS):
        draft = pool.draft(share)
        draft.fill(draft.pool, "balancer", options.balancer, "given", "the option balancer")
        system = read_system(json.dumps(draft.document).encode()).system
        found = _crowding_share(system, context)
        if abs(found / share - 1) < _SETTLED:
            break
        share = found
    origins = draft.origins
    text = system_yaml(system, origins, "the metrics")
    # The file's figures are rounded, and the answer must be the very system that the file holds.
    system = read_system(text.encode()).system
    report, refusals = simulated(system, context.mapper, context.progress)
    check, remarks = check_pool(pool, system, report, origins)
    warnings = [*refusals, *remarks, *draft.warnings, *prometheus.warnings]
    answer = Fit(
        system=system_document(system),
        check=check,
        warnings=warnings,
        yaml=heading(check, warnings, "the metrics") + text,
    )
    return dict(as_json(answer))


def _crowding_share(system: System, context: Context) -> float:
    """Of the time that crowding adds under random arrivals, the share that the rule leaves at the peak."""
    if len(system.nodes) == 1 or rule_of(system.stages[0]).is_memoryless:
        return 1.0
    peak = system.arrival_rate * max((period.factor for period in system.load_profile), default=1.0)
    peak = min(peak, 0.9 * sum(node.speed for node in system.nodes))
    report, _ = simulated(
        replace(system, arrival_rate=peak, load_profile=()), context.mapper, context.progress
    )
    under_rule = under_random = 0.0
    for node, its in zip(system.nodes, report.nodes if report else (), strict=False):
        if its.mean_response_time and 0 < its.throughput < 0.98 * node.speed:
            random = float(mean_times(node, np.array([its.throughput]), service_cv(node))[0])
            under_rule += its.throughput * (its.mean_response_time - 1 / node.service_rate)
            under_random += its.throughput * (random - 1 / node.service_rate)
    return float(np.clip(under_rule / under_random, _LEAST_SHARE, 1)) if under_random > 0 else 1.0
