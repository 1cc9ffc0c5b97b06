"""The method `many_server`: the error of merging each node's levels below `servers`, and how it is reduced.

A node is solved twice: with the merged levels settling at once, and with the first-order allowance for the
time t that they take (`solver.node.many_server.blocking`). The second is reported. With d the difference in
a figure, and w the part of the figure that comes from jobs finding no free server, the error left is taken as

    d (1/20 + r t)  +  w (failure_rate) t  +  the part of d that arrivals while down can explain.

The first term is the next order, for outages that end at the rate r. The second is the refilling after a
failure that empties the servers, which is left out. Where w r t is negligible anyway, the second solution is
skipped. Nodes are then solved level by level, the worst first, until the pool is within the tolerance or the
time allowed is spent.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from solver.arrays import Floats
from solver.budgets import PATIENT_SECONDS, Cost
from solver.errors import Unsupported
from solver.node.environment import Environment, NodeQueue
from solver.node.many_server.rules import Rules, down_arrivals
from solver.pool.solution import LOSS_LEEWAY, SMALL_LOSS, PoolSolution, Solved
from solver.progress import OnProgress, Progress
from solver.system import Node
from solver.wording import name_some

# Five times the error of the sum over levels in `Blocking.transient`.
_OF_THE_ALLOWANCE = 0.05
# A job that comes while the node is down also delays others. This many covers loads up to 0.9; above that,
# the backlog of a single outage outweighs it.
_DELAYED_BY_ONE = 10
# A backlog may need this many outages at once, and then ends that much sooner.
_OVERLAPPING = 3
# Nodes are refined down to this share of what is allowed, since the error is only an estimate.
_SAFETY = 0.5


def settling_time(node: Node) -> float:
    """How long the servers take to fill: the distance to the last one falls by e each service time, from
    about all c of them to the root of c, which chance covers."""
    return (1 + math.log(node.usable_servers) / 2) / node.service_rate


def with_transients(
    solved: Solved, tolerance: float, percentiles: Sequence[float], progress: OnProgress
) -> Solved:
    """The method's answer, from one whose merged levels settle at once and whose error leaves that out."""
    steady, groups = solved.solution, solved.solution.groups
    errors = _Errors(steady, percentiles)
    queues, solvers = list(steady.queues), list(steady.solvers)
    shares, allowed = np.zeros((len(groups), 2)), np.array([tolerance, LOSS_LEEWAY * tolerance])
    for group, node in enumerate(groups.nodes):
        progress(Progress("Filling servers", group, len(groups)))
        if solvers[group].merges(node):
            queue, shares[group] = errors.corrected(group, allowed / (10 * len(groups)))
            solvers[group] = replace(solvers[group], transients=queue is not queues[group])
            queues[group] = queue

    # What the environments have left of the tolerance, unless they have missed it themselves.
    room = np.maximum(allowed - [solved.error_estimate or 0.0, 0.0], allowed / 100)
    spent = Cost()
    for done, group in enumerate(np.argsort(-(shares / room).max(axis=1)).tolist()):
        if (shares.sum(axis=0) <= _SAFETY * room).all() or not shares[group].any():
            break
        progress(Progress("Solving every level", done, len(groups)))
        node, environment = groups.nodes[group], steady.environment(group)
        solver = replace(solvers[group], many_server=False)
        rank = len(environment.arrivals_down)
        cost = solver.cost(node, environment.size, reversible=environment.is_reversible, down_rank=rank)
        if not (spent + cost).is_within(PATIENT_SECONDS):
            continue
        spent += cost
        try:
            queues[group] = solver.solve(node, environment)
        except Unsupported:
            continue
        solvers[group], shares[group] = solver, 0.0

    error, loss_error = shares.sum(axis=0).tolist()
    parts = (shares / allowed).max(axis=1)
    worst = [repr(groups.nodes[group].name) for group in np.flatnonzero(parts >= parts.max() / 10)]
    return Solved(
        steady.with_queues(queues, solvers),
        "many_server",
        None if solved.error_estimate is None else solved.error_estimate + error,
        (*solved.warnings, *_shortfalls(error, loss_error, tolerance, worst)),
        solved.seconds + spent.seconds,
    )


def _shortfalls(error: float, loss_error: float, tolerance: float, names: list[str]) -> Iterator[str]:
    for figure, found, allowed in (
        ("response times", error, tolerance),
        ("loss probability", loss_error, LOSS_LEEWAY * tolerance),
    ):
        if found > allowed:
            yield (
                f"The method many_server may be out by {100 * found:.2g}% in the {figure}: outages are too "
                f"short beside a service time at {name_some('node', names)}, and each queue length could "
                "not be solved in turn. Check the answer with verify or simulate."
            )


def _lump_time(rules: Rules, environment: Environment) -> float:
    """Under `lose_current` a failure takes c jobs at once, and `Rules` spreads them out. Relatively, that
    changes a line of length n by min(n, c) failures a service time. In an outage, n is at least about the
    root of c."""
    if rules.effect != "lose_current":
        return 0.0
    servers, spare = rules.node.usable_servers, abs(1 - environment.arrivals_up[0, 0] / rules.speed)
    return float(min(1 / max(spare, 1 / servers) + math.sqrt(servers), servers) / rules.server_rate)


class _Errors:
    """A node's figures here are its completing jobs, its lost jobs, and its late jobs at each percentile."""

    def __init__(self, steady: PoolSolution, percentiles: Sequence[float]) -> None:
        self._steady, groups = steady, steady.groups
        blends = [steady.blend(each) for each in percentiles]
        self._deadlines = np.array([blend.deadline for blend in blends])
        self._per_late = np.array([blend.late / blend.deadline for blend in blends])
        ending = (groups.each("repair_rate") + groups.each("failure_rate"))[groups.switching]
        self._ending_rate = float(ending.max(initial=0.0))

    def corrected(self, group: int, negligible: Floats) -> tuple[NodeQueue, Floats]:
        """The better of the two queues, and the group's part in the errors of the times and the loss."""
        steady = self._steady
        node, before, environment = (
            steady.groups.nodes[group],
            steady.queues[group],
            steady.environment(group),
        )
        rules, settling = Rules(node), settling_time(node)
        queued = np.abs(figures := rules.queued_figures(before, self._deadlines))
        from_down = self._from_down_arrivals(node, environment)
        from_failures = node.failure_rate * (settling + _lump_time(rules, environment))
        at_most = queued * (_OVERLAPPING * self._ending_rate * settling + from_failures) + from_down
        if ((shares := self._shares(group, at_most)) <= negligible).all():
            return before, shares
        try:
            after = replace(steady.solvers[group], transients=True).solve(node, environment)
            change = np.abs(rules.queued_figures(after, self._deadlines) - figures)
        except Unsupported:
            return before, self._shares(group, queued)
        order = _OF_THE_ALLOWANCE + self._ending_rate * settling
        if order >= 1 and change[0] > queued[0] / 2:
            return before, self._shares(group, np.maximum(change, queued))  # The series does not converge.
        # Where the two solutions happen to agree, they may still both misjudge one job in each outage.
        one_job = node.repair_rate / (
            _DELAYED_BY_ONE * max(environment.arrivals_up[0, 0], node.repair_rate, 1e-300)
        )
        left = change * min(order, 1.0) + queued * min(from_failures, 1.0)
        return after, self._shares(group, left + np.minimum(change + one_job * from_down, from_down))

    def _from_down_arrivals(self, node: Node, environment: Environment) -> Floats:
        if not node.fails:
            return np.zeros(1)
        wait = (1 + node.repair_cv**2) / node.repair_rate + 1 / node.service_rate
        lost = 1.0 if node.queue_limit else node.drops_jobs * min(node.failure_rate * wait, 1.0)
        each = np.array([wait, lost, *np.ones(len(self._deadlines))])
        return _DELAYED_BY_ONE * down_arrivals(node, environment) * each

    def _shares(self, group: int, errors: Floats) -> Floats:
        steady = self._steady
        jobs, lost, late = errors[0], errors[1], errors[2:]
        in_mean = (jobs / steady.mean_response_time + lost) / steady.throughput
        in_loss = lost / steady.arrival_rate / max(steady.loss_probability, SMALL_LOSS)
        return steady.groups.counts[group] * np.array([(late * self._per_late).max(initial=in_mean), in_loss])
