"""Turns a solved network into a report."""

import numpy as np

from solver.arrays import Floats
from solver.network.solution import COMPLETING, JOBS, THROUGHPUT, NetworkSolution, stage_starts
from solver.network.traffic import has_feedback
from solver.pool.reporting import table_entries
from solver.pool.stability import traffic_shares
from solver.report import NodeReport, Report, StageReport


def network_report(solution: NetworkSolution) -> Report:
    system = solution.system
    by_node = np.split(solution.figures, stage_starts(system)[1:-1])
    nodes = [
        NodeReport(
            name=node.name,
            stage=stage.name,
            weight=float(weight),
            traffic_share=float(share),
            utilisation=float(figures[THROUGHPUT]) / node.capacity,
            mean_jobs=float(figures[JOBS]),
            mean_response_time=_mean_time(figures),
            throughput=float(figures[THROUGHPUT]),
            availability=node.availability,
        )
        for stage, rows in zip(system.stages, by_node, strict=True)
        for node, weight, share, figures in zip(
            stage.nodes, stage.weights, traffic_shares(stage), rows, strict=True
        )
    ]
    stages = [
        StageReport(
            name=stage.name,
            arrival_rate=float(rate),
            throughput=float(figures[THROUGHPUT]),
            mean_jobs=float(figures[JOBS]),
            mean_response_time=_mean_time(figures),
            routing_table=table_entries(stage),
        )
        for stage, rate, figures in zip(system.stages, solution.rates, solution.by_stage, strict=True)
    ]
    return Report(
        mean_response_time=solution.mean_response_time,
        throughput=solution.throughput,
        loss_probability=solution.loss_probability,
        loss_by_cause=solution.losses,
        time_unit=system.time_unit,
        method=solution.method,
        error_estimate=solution.error_estimate,
        warnings=list(solution.warnings),
        nodes=nodes,
        stages=stages,
        iteration=solution.iteration if has_feedback(system) else None,
    )


def _mean_time(figures: Floats) -> float | None:
    completes = figures[COMPLETING] > 0 and figures[THROUGHPUT] > 0
    return float(figures[COMPLETING] / figures[THROUGHPUT]) if completes else None
