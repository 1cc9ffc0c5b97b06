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
from solver.prices import cost_of
from solver.report import Baseline, Report
from solver.system import System


class Undecided(Exception):
    """A run gave up before it had figures, which says nothing against the weights."""


@dataclass(frozen=True, eq=False)
class Figures:
    mean_response_time: float
    loss_probability: float
    objective_value: float
    loss_half_width_95: float = 0.0
    replicates: Floats | None = None
    """The objective in each replication of a simulation. Figures to be compared share their seeds."""
    throughputs: Floats | None = None
    """Each node's, for the cost."""

    @classmethod
    def of_report(cls, report: Report, measure: Measure) -> "Figures":
        throughputs = np.array([node.throughput for node in report.nodes])
        value = value_in(report, measure)
        return cls(report.mean_response_time, report.loss_probability, value, throughputs=throughputs)


@dataclass(frozen=True)
class Measured:
    system: System
    figures: Figures | None
    """None if the system's weights overload a node, or if that is undecided."""
    is_undecided: bool = False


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
    except Undecided:
        return Measured(system, None, is_undecided=True)


def with_gains(baselines: dict[str, Measured], best: Figures) -> dict[str, Baseline]:
    """A baseline with no figures reads as overloaded, so one that is undecided is left out."""
    return {name: _entry(each, best) for name, each in baselines.items() if not each.is_undecided}


def _entry(baseline: Measured, best: Figures) -> Baseline:
    figures = baseline.figures
    if figures is None:
        unmeasured = Baseline(mean_response_time=None, loss_probability=None, objective_value=None, gain=None)
        return replace(unmeasured, margin=margin(baseline.system))
    gain, half_width = gain_of(figures, best)
    return Baseline(
        mean_response_time=figures.mean_response_time,
        loss_probability=figures.loss_probability,
        objective_value=figures.objective_value,
        gain=gain,
        gain_half_width_95=half_width,
        margin=margin(baseline.system),
        cost=None if figures.throughputs is None else cost_of(baseline.system, figures.throughputs.tolist()),
    )


def gain_of(baseline: Figures, best: Figures) -> tuple[float, float | None]:
    """The share of the baseline's objective that `best` saves, with its half-width if it is simulated."""
    gain = 1 - best.objective_value / baseline.objective_value if baseline.objective_value else 0.0
    return gain, _gain_half_width(baseline, best)


def _gain_half_width(baseline: Figures, best: Figures) -> float | None:
    """Student's interval for a ratio of paired means, by the delta method."""
    if baseline.replicates is None or best.replicates is None or not baseline.objective_value:
        return None
    residuals = best.replicates - best.objective_value / baseline.objective_value * baseline.replicates
    error = residuals.std(ddof=1) / np.sqrt(len(residuals)) / baseline.objective_value
    return float(scipy.special.stdtrit(len(residuals) - 1, 0.975) * error)
