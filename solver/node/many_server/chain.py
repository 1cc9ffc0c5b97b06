"""A node of many servers in any environment, by the level solvers of `solver.qbd`.

Level 0 has a free server, and is left at the arrival rates times `Blocking.matrix`. The levels above are
those of one fast server. A job that finds level n takes position n, and position 0 is on a server.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from solver.arrays import Floats
from solver.model.failures import outage_chain
from solver.node.environment import ArrivalGradient, Blend, Environment, Flows
from solver.node.general import solve_general
from solver.node.general_phases import cross
from solver.node.general_rules import tagged_job
from solver.node.many_server.blocking import Blocking
from solver.node.many_server.rules import Rules
from solver.qbd.algebra import EPSILON
from solver.qbd.chain import Level, LevelChain
from solver.qbd.stationary import LinearFigure, Stationary
from solver.qbd.tagged import ResponseTimes, TaggedJob
from solver.system import Node


def simplest_node(node: Node, *, receives_when_down: bool) -> Node:
    """The node with the fewest phases whose line moves in the same way.

    If no job comes while the node is down, a flushed line is empty however long the repair, and a line that
    is kept stands still. The second is solved in the time for which the node is up.
    """
    if receives_when_down or not node.fails or node.on_failure == "lose_current":
        return node
    if node.on_failure == "keep":
        return replace(node, failure_rate=0.0)
    return replace(node, on_failure="flush", repair_cv=1.0)


class ManyServerChain:
    def __init__(self, node: Node, environment: Environment, *, transients: bool) -> None:
        self._asked, self._size = (node, environment), environment.size
        self._rules = rules = Rules(node)
        self._node = simple = simplest_node(node, receives_when_down=bool(len(environment.arrivals_down)))
        in_time_up = node.fails and not simple.fails
        self._time_up = node.availability if in_time_up else 1.0
        if in_time_up:
            environment = replace(
                environment, generator=rules.censored_generator(environment.full_generator())
            )
        self._phases = phases = cross(simple, environment)
        self._ones = phases.ones.sum(axis=1)
        self._entry = phases.arrivals @ phases.ones

        count = len(self._ones)
        self._serving = serving = slice(count if simple.serves_when_down else self._size)
        self._blocking = Blocking(node.usable_servers, rules.server_rate, phases.arrivals[serving, serving])
        self._top_share = np.eye(count) / (rules.free_servers(phases.arrivals[0, 0]) if transients else 1.0)
        self._top_share[serving, serving] = self._blocking.matrix
        if transients:
            changes = phases.generator if simple.serves_when_down else environment.full_generator()
            self._top_share[serving, serving] += self._blocking.transient(changes)
        self._levels = Stationary(self._chain())
        clock = rules.waiting_discount if in_time_up else None
        self._times = ResponseTimes(self._levels, self._job(), self._entry, clock)

    def _chain(self) -> LevelChain:
        phases, rules = self._phases, self._rules
        service = np.zeros_like(phases.generator)
        np.fill_diagonal(service[self._serving, self._serving], rules.speed)
        merged = Level(phases.generator, self._top_share.T @ phases.arrivals, 0 * service)
        busy = Level(phases.generator, phases.arrivals, service)
        return LevelChain(
            level=lambda level: busy if level else merged,
            repeats_from=1,
            top=rules.places,
            resets={int(self._node.serves_when_down): phases.failures} if rules.waiting_loss else {},
            phases=phases.stationary,
            ones=self._ones,
        )

    def _job(self) -> TaggedJob:
        effect = self._rules.effect
        if effect != "lose_current":
            return replace(tagged_job(replace(self._node, on_failure=effect)), offset=0)
        served = tagged_job(replace(self._node, on_failure="flush")).positions[0]
        fast = replace(self._node, on_failure="keep", service_rate=self._rules.server_rate)
        return TaggedJob([served, tagged_job(fast).positions[1]])

    def _figure(self, waiting: Floats, refused: float) -> LinearFigure:
        """`waiting` for each job in line, by phase, and `refused` times the rate of refusals."""
        figure = self._levels.new_figure()
        figure.at_least[2:] = figure.beyond = waiting
        figure.top = refused * self._entry.sum(axis=1)
        return figure

    @cached_property
    def flows(self) -> Flows:
        rules, levels, share = self._rules, self._levels, self._time_up
        refused = share * max(levels.value(self._figure(0 * self._ones, 1.0)), 0.0)
        flushed = rules.waiting_loss * max(levels.value(self._figure(self._phases.ones[:, 0], 0.0)), 0.0)
        started = max(
            share * float(self._phases.stationary @ self._entry.sum(axis=1)) - refused - flushed, 0.0
        )
        # In the time up, both the rate of jobs and the time of each are out by the availability, and cancel.
        jobs = completing = max(self._times.completing_jobs, 0.0)
        serving = started * rules.service_time
        if rules.effect != "keep":
            jobs = max(levels.value(self._figure(self._ones, 0.0)), 0.0) + serving + self._awaiting_repair()
        lost = flushed + rules.serving_loss * serving
        return Flows(max(jobs, completing), completing, rules.survival * started, refused, lost)

    def _awaiting_repair(self) -> float:
        """The mean number of jobs that came while the node was down and found a server free."""
        if self._node.serves_when_down:
            return 0.0
        among_down = outage_chain(self._node).generator[1:, 1:]
        time_left = np.linalg.solve(-among_down, np.ones(len(among_down)))
        return float(self._levels.probabilities(1)[0] @ self._entry[:, 1:] @ time_left)

    @cached_property
    def rounding(self) -> float:
        """How far two ways to the throughput differ, and what the backlog makes of one digit."""
        if self.flows.throughput <= 0:
            return 0.0
        disagreement = abs(self._time_up * self._times.throughput / self.flows.throughput - 1)
        return disagreement + EPSILON * self.flows.mean_jobs

    def late_rate(self, deadline: float) -> float:
        return self._time_up * self._times.late_rate(deadline)

    def queue_lengths(self, count: int) -> Floats:
        """These need every level."""
        return solve_general(*self._asked).queue_lengths(count)

    def gradient(self, blend: Blend) -> ArrivalGradient:
        rules, phases, share = self._rules, self._phases, self._time_up
        per_start = blend.throughput * rules.survival + blend.lost * rules.serving_loss * rules.service_time
        per_loss = share * (blend.lost - per_start)
        figure = self._figure(per_loss * rules.waiting_loss * phases.ones[:, 0], per_loss)
        by_entry = np.zeros_like(self._entry)
        if blend.completing_jobs:
            by_entry += self._times.add_completing_jobs(figure, blend.completing_jobs)
        if blend.late:
            by_entry += self._times.add_late_rate(figure, share * blend.late, blend.deadline)
        merged, slope = self._levels.up_slopes(figure)
        slope += self._top_share @ merged + by_entry @ phases.ones.T
        slope += np.outer(share * per_start * phases.stationary + per_loss * self._levels.top, self._ones)
        serving = self._serving
        slope[serving, serving] += self._blocking.pull_back((phases.arrivals @ merged.T)[serving, serving])
        return phases.by_environment(slope)
