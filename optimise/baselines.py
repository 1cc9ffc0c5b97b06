"""What the best weights gain over the obvious ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optimise.request import value_in
from optimise.search.starts import capacity_weights
from solver.errors import Unstable
from solver.pool.solution import Measure
from solver.report import Baseline, Report
from solver.system import System


@dataclass(frozen=True)
class Figures:
    mean_response_time: float
    loss_probability: float
    objective_value: float

    @classmethod
    def of_report(cls, report: Report, measure: Measure) -> "Figures":
        return cls(report.mean_response_time, report.loss_probability, value_in(report, measure))


def baseline_systems(system: System) -> dict[str, System]:
    """Equal and capacity weights have no routing table: they are routed as under `selective`."""
    plain = replace(system, stages=tuple(replace(stage, routing_table=()) for stage in system.stages))
    systems = {
        "equal": plain.with_weights(np.ones(len(system.nodes))),
        "capacity": plain.with_weights(np.concatenate([capacity_weights(stage) for stage in system.stages])),
    }
    if any(stage.has_weights or stage.routing_table for stage in system.stages):
        systems["current"] = system
    return systems


def measure_baselines(system: System, measure: Callable[[System], Figures]) -> dict[str, Figures | None]:
    """None where the baseline overloads a node."""
    figures: dict[str, Figures | None] = {}
    for name, weighted in baseline_systems(system).items():
        try:
            figures[name] = measure(weighted)
        except Unstable:
            figures[name] = None
    return figures


def with_gains(baselines: dict[str, Figures | None], best_value: float) -> dict[str, Baseline]:
    def entry(figures: Figures | None) -> Baseline:
        if figures is None:
            return Baseline(mean_response_time=None, loss_probability=None, objective_value=None, gain=None)
        return Baseline(
            mean_response_time=figures.mean_response_time,
            loss_probability=figures.loss_probability,
            objective_value=figures.objective_value,
            gain=1 - best_value / figures.objective_value if figures.objective_value else 0.0,
        )

    return {name: entry(figures) for name, figures in baselines.items()}
