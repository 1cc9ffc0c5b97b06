"""What analysis can say of a pool whose nodes share processors, and how far off it may be.

Where every job present is served at the same rate and arrivals are Poisson, the number of jobs does not
depend on the shape of the service time (Kelly 1979, section 3.3). So exponential service gives the exact mean
and loss for any shape. Two things break that insensitivity, and each is measured to estimate the error:

- Jobs that wait for one of the `servers`. The distribution gives their mean number.
- Outages and slow spells that leave a backlog, or that end before the queue has settled. Their part is the
  change in the answer when they are all made twice as long and half as frequent.

By the Pollaczek-Khinchine formula, a shape moves such parts by about (cv^2 - 1) / 2 of themselves. The
estimate takes twice that, and at least the whole part.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from solver.node.environment import NodeQueue
from solver.pool.groups import Groups
from solver.pool.solution import SMALL_LOSS, PoolSolution, Solved
from solver.system import Node, Stage

# The mean number of jobs past a length is a difference, so less than this share of all jobs is rounding.
_ROUNDING = 1e-12


def shares_processors(stage: Stage) -> bool:
    return any(node.shares_processors for node in stage.nodes)


def analysed_percentiles(stage: Stage, wanted: Sequence[float]) -> Sequence[float]:
    """None where jobs share processors: those are left to simulation."""
    return () if shares_processors(stage) else wanted


def has_shape(node: Node) -> bool:
    """Whether its service times are other than exponential."""
    return node.service_cv != 1 or node.service_shape is not None


def waiting_factor(node: Node) -> float:
    """(1 + cv^2) / 2: how many times longer jobs wait in line than they would with exponential service."""
    if isinstance(node.service_shape, tuple):
        times = np.array(node.service_shape) / max(node.service_shape)
        return float((times**2).mean() / times.mean() ** 2 / 2)
    return (1 + node.service_cv**2) / 2


def has_waiting_room(node: Node) -> bool:
    return not node.has_unlimited_servers and (node.queue_limit is None or node.queue_limit > node.servers)


def is_insensitive(stage: Stage) -> bool:
    """Whether, under steady Poisson arrivals, no shape of service time changes the mean or the loss."""
    shaped = [node for node in stage.nodes if has_shape(node)]
    if not shaped:
        return True
    from solver.node.sharing.queues import is_steady

    if not all(
        node.shares_processors and is_steady(node, 1) and not has_waiting_room(node) for node in shaped
    ):
        return False
    return not any(node.fails for node in stage.nodes) or Groups.of(stage).are_independent


def with_sharing_errors(solved: Solved, allowed: float) -> Solved:
    """Adds the errors of banded service rates and of ignoring a shape. Warns if the second is not allowed."""
    error, warnings = _banding_error(solved.solution), list(solved.warnings)
    if not is_insensitive(solved.solution.groups.stage):
        in_mean, in_loss = shape_errors(solved.solution)
        error += in_mean
        warnings += [
            "The analysis takes service times as exponential. Here their shape matters, because jobs wait "
            f"for a server or pile up in outages, so the {figure} may be out by {100 * found:.2g}%. "
            "Use simulation."
            for figure, found in (("mean response time", in_mean), ("loss probability", in_loss))
            if found > allowed
        ]
        solved = replace(solved, method="insensitive", seconds=2 * solved.seconds)
    estimate = None if solved.error_estimate is None else solved.error_estimate + error
    return replace(solved, error_estimate=estimate, warnings=tuple(warnings))


def shape_errors(solution: PoolSolution) -> tuple[float, float]:
    """Estimated and relative: what the shapes of service times may do to the mean, and to the loss."""
    groups, jobs, lost = solution.groups, 0.0, 0.0
    for group, (node, queue) in enumerate(zip(groups.nodes, solution.queues, strict=True)):
        if not (node.shares_processors and has_shape(node)):
            continue
        environment, flows = solution.environment(group), queue.flows
        slower = replace(environment, generator=environment.generator / 2)
        other = solution.solvers[group].solve(_with_slower_changes(node), slower).flows
        scale = groups.counts[group] * max(2 * abs(waiting_factor(node) - 1), 1.0)
        jobs += scale * abs(other.mean_jobs - flows.mean_jobs)
        lost += scale * abs(other.lost_to_limit - flows.lost_to_limit)
        if has_waiting_room(node):
            jobs += scale * _jobs_beyond(queue, node.servers)
            lost += scale * flows.lost_to_limit
    in_mean = (jobs / solution.mean_response_time + lost) / solution.throughput
    return float(in_mean), float(lost / solution.arrival_rate / max(solution.loss_probability, SMALL_LOSS))


def _with_slower_changes(node: Node) -> Node:
    spells = node.degraded
    if spells is not None:
        spells = replace(spells, onset_rate=spells.onset_rate / 2, recovery_rate=spells.recovery_rate / 2)
    return replace(
        node, failure_rate=node.failure_rate / 2, repair_rate=node.repair_rate / 2, degraded=spells
    )


def _banding_error(solution: PoolSolution) -> float:
    groups, jobs = solution.groups, 0.0
    if not shares_processors(groups.stage):
        return 0.0
    from solver.node.sharing.queues import is_steady
    from solver.node.sharing.rates import BAND_ERROR, banded_curve

    for group, (node, queue) in enumerate(zip(groups.nodes, solution.queues, strict=True)):
        if node.shares_processors and not is_steady(node, solution.environment(group).size):
            level = banded_curve(node).exact_up_to
            jobs += 0.0 if level is None else groups.counts[group] * _jobs_beyond(queue, level)
    return float(BAND_ERROR * jobs / solution.total("mean_jobs"))


def _jobs_beyond(queue: NodeQueue, length: int) -> float:
    """The mean of max(n - length, 0)."""
    up_to_length = float(np.sum(1 - queue.queue_lengths(length).cumsum()))
    beyond = queue.flows.mean_jobs - up_to_length
    return beyond if beyond > _ROUNDING * max(queue.flows.mean_jobs, length) else 0.0
