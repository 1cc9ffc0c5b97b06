"""What the best weights gain over the obvious ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from optimise.request import value_in
from optimise.search.starts import capacity_weights
from solver.arrays import Floats
from solver.errors import Unstable
from solver.margin import margin
from solver.pool.solution import Measure
from solver.report import Baseline, Report
from solver.system import System


@dataclass(frozen=True, eq=False)
class Figures:
    mean_response_time: float
    loss_probability: float
    objective_value: float
    loss_half_width_95: float = 0.0
    replicates: Floats | None = None
    """The objective in each replication of a simulation. Figures to be compared share their seeds."""

    @classmethod
    def of_report(cls, report: Report, measure: Measure) -> "Figures":
        return cls(report.mean_response_time, report.loss_probability, value_in(report, measure))


@dataclass(frozen=True)
class Measured:
    system: System
    figures: Figures | None
    """None if the system's weights overload a node."""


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


def measure(system: System, figures: Callable[[System], Figures]) -> Measured:
    try:
        return Measured(system, figures(system))
    except Unstable:
        return Measured(system, None)


def with_gains(baselines: dict[str, Measured], best: Figures) -> dict[str, Baseline]:
    return {name: _entry(each, best) for name, each in baselines.items()}


def _entry(baseline: Measured, best: Figures) -> Baseline:
    figures = baseline.figures
    if figures is None:
        unmeasured = Baseline(mean_response_time=None, loss_probability=None, objective_value=None, gain=None)
        return replace(unmeasured, margin=margin(baseline.system))
    return Baseline(
        mean_response_time=figures.mean_response_time,
        loss_probability=figures.loss_probability,
        objective_value=figures.objective_value,
        gain=1 - best.objective_value / figures.objective_value if figures.objective_value else 0.0,
        gain_half_width_95=_gain_half_width(figures, best),
        margin=margin(baseline.system),
    )


def _gain_half_width(baseline: Figures, best: Figures) -> float | None:
    """Student's interval for a ratio of paired means, by the delta method."""
    if baseline.replicates is None or best.replicates is None or not baseline.objective_value:
        return None
    residuals = best.replicates - best.objective_value / baseline.objective_value * baseline.replicates
    error = residuals.std(ddof=1) / np.sqrt(len(residuals)) / baseline.objective_value
    return float(scipy.special.stdtrit(len(residuals) - 1, 0.975) * error)
