"""The isolated stages' exact figures, corrected for the troughs and bursts that outages send downstream.

The flow equations are followed through one sequence of outages twice: for the network, and for its
stages fed steadily at the same mean rates. The difference is what the stages do to each other: in outline,

    jobs = jobs when isolated + (jobs in the network's run - jobs in the steady run)

Most of the equations' own error, and most of the luck of the sequence, is in both runs and cancels.
This carries the backlog of Thomas (1997, section 7.5.2) through any number of stages and loops.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from solver.arrays import Flags, Floats
from solver.errors import Unsupported
from solver.model import routing
from solver.network import traffic
from solver.network.flow_model import FlowModel, disconnected, flow_model
from solver.network.isolated import StageSolver
from solver.network.outage_sequence import frequency, stretches
from solver.network.solution import (
    COMPLETING,
    JOBS,
    LOST_TO_FAILURE,
    LOST_TO_LIMIT,
    THROUGHPUT,
    NetworkSolution,
    stage_starts,
)
from solver.network.time_scales import bands
from solver.pool.groups import Groups
from solver.pool.stability import HIGHEST_LOAD
from solver.progress import OnProgress, Progress, ignore_progress
from solver.system import System

# Steps of the flow equations at an effort of 1. The cost is this times the number of nodes.
_STEPS = 400_000
# Guards on the work, not tuned.
_MOST_NODE_STEPS = 2e8
_FEWEST_OUTAGES = 500
# The first stretch is a warm-up, and the spread of the rest measures the sampling error.
_STRETCHES = 21
_LOST = [LOST_TO_LIMIT, LOST_TO_FAILURE]


@dataclass(frozen=True)
class _Effect:
    """One band's `node_figures` in the network and alone."""

    joined: Floats
    alone: Floats
    variance: float
    """Of the correction to the number of jobs, from the spread between stretches."""


def solve_backlog(
    isolated: NetworkSolution,
    solver: StageSolver,
    effort: float = 1.0,
    progress: OnProgress = ignore_progress,
) -> tuple[NetworkSolution, float]:
    """The solution, and the relative standard error that the sequence's length leaves in its mean."""
    system, starts = isolated.system, stage_starts(isolated.system)
    _check_loops(system)
    disturbed = np.repeat(traffic.disturbed_stages(system), np.diff(starts))
    effects = [_effect(band, isolated, effort, disturbed, progress) for band in bands(system)]
    solution = _corrected(isolated, effects)
    if traffic.drops_midway(system):
        # Bursts change the losses, and so the load on the stages that follow.
        pairs = list(zip(system.stages, solution.rates.tolist(), strict=True))
        if all(rate > 0 and rate * traffic.unit_loads(stage).max() < HIGHEST_LOAD for stage, rate in pairs):
            figures = np.vstack([solver(stage, rate).figures for stage, rate in pairs])
            solution = _corrected(replace(isolated, rates=solution.rates, figures=figures), effects)
    variance = sum(effect.variance for effect in effects)
    return solution, math.sqrt(variance) / solution.figures[:, JOBS].sum()


def _check_loops(system: System) -> None:
    if traffic.has_long_loops(system):
        visits = traffic.repeat_visits(system)
        raise Unsupported(
            f"{system.stages[visits.argmax()].label} is visited {visits.max():,.0f} times by each job that "
            f"reaches it, and the method backlog follows loops of at most {traffic.MOST_VISITS}. "
            "Use auto, or isolated for a rough figure that runs high.",
            field="method",
        )


def _outage_count(system: System, effort: float) -> int:
    """As many as the steps allow: following a backlog takes steps in proportion to its logarithm."""
    failing = [node for node in system.nodes if node.fails]
    logs = [math.log1p(node.capacity / node.repair_rate) for node in failing]
    steps_each = 2 + 2 * np.average(logs, weights=[frequency(node) for node in failing])
    return max(int(min(effort * _STEPS, _MOST_NODE_STEPS / len(system.nodes)) / steps_each), _FEWEST_OUTAGES)


def _effect(
    band: System, isolated: NetworkSolution, effort: float, disturbed: Flags, progress: OnProgress
) -> _Effect:
    outages, starts = _outage_count(band, effort), stage_starts(band)[:-1]
    model, jobs = flow_model(band, isolated.rates), isolated.figures[:, JOBS]
    # A stage alone counts every return of a job as a new arrival, so it overstates a loop's backlog.
    visits = np.maximum(isolated.rates / band.outside_rates.sum(), 1.0)
    joined, lengths = _follow(band, model, outages, jobs / visits[model.stage_of], progress)
    if traffic.drops_midway(band):
        completed = np.add.reduceat(joined[..., THROUGHPUT].sum(axis=0), starts) / lengths.sum()
        rates = band.outside_rates + completed @ band.transfers
    else:
        rates = traffic.visit_rates(band, np.array(list(map(traffic.sure_survival, band.stages))))
    alone, _ = _follow(band, disconnected(model, rates), outages, jobs, progress)
    # Without the losses of other bands a stage may be overloaded, and then it tells nothing.
    loads = np.concatenate(
        [rate * traffic.unit_loads(stage) for stage, rate in zip(band.stages, rates, strict=True)]
    )
    ignored = ~disturbed | (loads >= 1)
    joined[:, ignored] = alone[:, ignored]
    means = joined.sum(axis=0) / lengths.sum(), alone.sum(axis=0) / lengths.sum()
    cancelling = np.minimum(_ratio(*means)[:, JOBS], 1.0)
    gaps = (joined[..., JOBS] - cancelling * alone[..., JOBS]).sum(axis=1)
    gaps -= lengths * gaps.sum() / lengths.sum()
    return _Effect(*means, float(gaps.var(ddof=1) * len(gaps) / lengths.sum() ** 2))


def _follow(
    system: System, model: FlowModel, outages: int, jobs: Floats, progress: OnProgress
) -> tuple[Floats, Floats]:
    """The integrals of `node_figures` over each stretch, and the stretches' lengths."""
    from solver.network.flow_equations import QUEUE, SHARE, SPREAD, STATE_ROWS, integrate

    state, up = np.zeros((STATE_ROWS, len(jobs))), np.ones(len(jobs), dtype=bool)
    state[QUEUE] = np.minimum(jobs, model.limits)
    state[SPREAD] = state[QUEUE] ** 2
    state[SHARE] = np.concatenate(
        [routing.shares(stage, up[None, : len(stage.nodes)])[0] for stage in system.stages]
    )
    outflows = np.zeros(len(system.stages))
    totals, lengths = np.zeros((_STRETCHES, len(jobs), LOST_TO_FAILURE + 1)), np.zeros(_STRETCHES)
    for index, stretch in enumerate(stretches(system, outages, _STRETCHES)):
        progress(Progress("Following backlogs", index, _STRETCHES))
        integrate(model, stretch.waits, stretch.switched, stretch.shares, state, up, outflows, totals[index])
        lengths[index] = stretch.waits.sum()
    return totals[1:], lengths[1:]


def _corrected(isolated: NetworkSolution, effects: list[_Effect]) -> NetworkSolution:
    system, exact = isolated.system, isolated.figures
    figures = exact.copy()
    for effect in effects:
        joined, alone = (_averaged_over_twins(system, each) for each in (effect.joined, effect.alone))
        # A rise is added. A fall is taken in proportion, so that nothing goes below 0.
        scale = _ratio(figures, alone)
        if len(effects) > 1:
            scale = np.minimum(scale, 1.0)
        figures += (joined - alone) * np.where(joined > alone, 1.0, scale)
    # Extra losses take at most half of what a node would complete.
    extra = figures[:, _LOST] - exact[:, _LOST]
    extra *= np.minimum(_ratio(exact[:, THROUGHPUT], 2 * np.abs(extra).sum(axis=1)), 1.0)[:, None]
    figures[:, _LOST] = exact[:, _LOST] + extra
    figures[:, THROUGHPUT] = exact[:, THROUGHPUT] - extra.sum(axis=1)
    figures[:, COMPLETING] = exact[:, COMPLETING] * _ratio(figures[:, JOBS], exact[:, JOBS])
    solution = replace(isolated, figures=figures, method="backlog")
    rates = traffic.visit_rates(system, solution.survival)
    balance = np.repeat(rates / isolated.rates, np.diff(stage_starts(system)))
    return replace(solution, rates=rates, figures=figures * balance[:, None])


def _averaged_over_twins(system: System, figures: Floats) -> Floats:
    """Identical nodes differ only by the luck of the sequence."""
    averaged = []
    for stage, part in zip(system.stages, np.split(figures, stage_starts(system)[1:-1]), strict=True):
        groups = Groups.of(stage)
        sums = np.zeros((len(groups), part.shape[1]))
        np.add.at(sums, groups.membership, part)
        averaged.append((sums / groups.counts[:, None])[groups.membership])
    return np.vstack(averaged)


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.ones_like(above), where=below > 1e-200)
