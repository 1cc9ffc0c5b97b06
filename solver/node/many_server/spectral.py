"""A node of many servers in a reversible environment, by spectral expansion.

An arrival that finds level n waits for n completions at the line's speed, and is then served. Every figure is
therefore a sum over the roots of `Line` of a geometric series, and so is the transform of the response time.
"""

import math
from functools import cached_property

import numpy as np

from solver.arrays import Floats
from solver.node.environment import ArrivalGradient, Blend, Environment, Flows
from solver.node.general import solve_general
from solver.node.many_server.blocking import Blocking
from solver.node.many_server.line import Line
from solver.node.many_server.rules import Rules
from solver.node.spectral import SymmetricPhases, symmetric_phases
from solver.qbd.algebra import Complexes
from solver.qbd.laplace import TailInverter
from solver.system import Node

_VALUES, _ALL = slice(1), slice(None)


def stays_symmetric(node: Node, *, receives_when_down: bool) -> bool:
    """Whether the node's own outages leave the equations of a reversible environment symmetric."""
    keeps_its_line = node.on_failure in ("keep", "lose_current") and node.queue_limit is None
    return not receives_when_down or (keeps_its_line and node.repair_cv == 1)


class ManyServerSpectrum:
    """Arrivals are of up to two kinds: while the node is up, and while it is down."""

    def __init__(self, node: Node, environment: Environment, *, transients: bool) -> None:
        self._node, self._environment = node, environment
        self._rules = rules = Rules(node)
        size = environment.size
        self._phases = phases = self._own_phases()
        is_up = np.arange(len(phases.stationary)) < size
        self._blocking = Blocking(node.usable_servers, rules.server_rate, environment.arrivals_up)
        blocking = np.eye(len(is_up))
        blocking[:size, :size] = self._blocking.matrix
        if transients:
            blocking[:size, :size] += self._blocking.transient(environment.full_generator())
            blocking[size:] /= rules.free_servers(environment.arrivals_up[0, 0])
        self._line = Line(
            phases.factor,
            phases.arrivals,
            np.where(is_up, rules.speed, 0.0),
            phases.stationary,
            blocking,
            rules.places,
        )
        arriving = phases.arrivals @ phases.stationary
        self._kinds = [is_up] if is_up.all() else [is_up, ~is_up]
        self._arriving = np.array([arriving * kind for kind in self._kinds])
        self._offered, self._masses = self._arriving @ phases.stationary, self._line.masses(self._arriving)
        self._repair_waits = [0.0] if is_up.all() else [0.0, 1 / node.repair_rate]

        roots, leaving = self._line.roots, rules.speed + rules.waiting_loss
        surviving, ahead = roots.below_top(-math.log1p(rules.waiting_loss / rules.speed))
        self._waits = roots.gaps * surviving * ahead * (rules.stretch / leaving)
        self._refusals = roots.gaps * roots.last
        self._lengths = (1 - roots.gaps) * roots.below_top()[0] if rules.waiting_loss else 0 * self._waits

    def _own_phases(self) -> SymmetricPhases:
        node, environment, rules = self._node, self._environment, self._rules
        if node.fails and len(environment.arrivals_down):
            return symmetric_phases(node, environment)
        decays, stationary = rules.waiting_discount(-environment.generator), np.zeros(environment.size)
        stationary[0] = math.sqrt(node.availability)
        factor = np.diag(np.sqrt(decays))[:, 0 if rules.waiting_loss else 1 :]
        return SymmetricPhases(factor, environment.arrivals_up, stationary, stationary, np.zeros((0, 0)))

    @cached_property
    def flows(self) -> Flows:
        rules, masses = self._rules, self._masses.sum(axis=0)
        refused = max(float(masses @ self._refusals[0]), 0.0)
        doomed = max(float(self._line.masses(self._phases.stationary) @ self._lengths[0]), 0.0)
        waiting = max(float(masses @ self._waits[0] + self._offered @ self._repair_waits), 0.0)
        started = max(float(self._offered.sum()) - refused - rules.waiting_loss * doomed, 0.0)
        serving = started * rules.service_time
        return Flows(
            mean_jobs=(doomed if rules.waiting_loss else waiting) + serving,
            completing_jobs=rules.survival * (waiting + serving),
            throughput=rules.survival * started,
            lost_to_limit=refused,
            lost_to_failure=rules.waiting_loss * doomed + rules.serving_loss * serving,
        )

    @property
    def rounding(self) -> float:
        return self._line.rounding(self._masses.sum(axis=0) * self._waits[0], self.flows.completing_jobs)

    def _factors(self, points: Complexes) -> tuple[Complexes, Complexes]:
        """The discounts for `Roots.discounted`, and for each kind the transform of all but that wait."""
        rules, discounts = self._rules, self._rules.waiting_discount(points)
        rest = rules.service_transform(points, discounts) / (1 + np.outer(self._repair_waits, points))
        return discounts / rules.speed, rest

    @cached_property
    def _inverter(self) -> TailInverter:
        def transform(points: Complexes) -> Complexes:
            discounts, rest = self._factors(points)
            waits = self._masses @ self._line.roots.discounted(discounts, _VALUES)[0]
            return (rest * (self._offered[:, None] + waits)).sum(axis=0)

        return TailInverter(transform, self.flows.throughput)

    def late_rate(self, deadline: float) -> float:
        return self._inverter.tail(deadline)

    def queue_lengths(self, count: int) -> Floats:
        """These need every level."""
        return solve_general(self._node, self._environment).queue_lengths(count)

    def _terms(self, blend: Blend) -> tuple[Floats, list[tuple[Floats, Floats]]]:
        """The value of each kind of arrival if it finds a free server, and the terms of `Line.gradient`."""
        rules, line, stationary = self._rules, self._line, self._phases.stationary
        per_throughput, per_wait = blend.throughput, blend.completing_jobs * rules.survival
        direct = per_wait * np.array(self._repair_waits)
        by_root = np.array([per_wait * self._waits] * len(direct))
        if blend.late:
            points, weights = self._inverter.rule(blend.deadline)
            per_throughput += blend.late * weights[-1].real
            discounts, rest = self._factors(points[:-1])
            rest *= blend.late * weights[:-1]
            direct += rest.sum(axis=1).real
            by_root += np.moveaxis((line.roots.discounted(discounts, _ALL) @ rest.T).real, -1, 0)
        per_start = per_throughput * rules.survival
        per_start += (per_wait + blend.lost * rules.serving_loss) * rules.service_time
        by_root += (blend.lost - per_start) * self._refusals
        terms = list(zip(self._arriving, by_root, strict=True))
        if rules.waiting_loss:
            terms.append((stationary, (blend.lost - per_start) * rules.waiting_loss * self._lengths))
        return direct + per_start, terms

    def generator_gradient(self, blend: Blend) -> Floats:
        """Derivatives by each entry of the environment's full generator. It must have no `down_support`."""
        return self._phases.by_generator(self._line.motion_gradient(self._terms(blend)[1]))

    def gradient(self, blend: Blend) -> ArrivalGradient:
        line, stationary = self._line, self._phases.stationary
        values, terms = self._terms(blend)
        total, by_blocking = line.gradient(terms)
        for kind, value, (_, function) in zip(self._kinds, values, terms, strict=False):
            total += np.outer(kind * (value * stationary + line.phases(function)), stationary)
        size, scale = self._environment.size, self._phases.scale
        total[:size, :size] += self._blocking.pull_back(by_blocking[:size, :size])
        total = (total + total.T) / 2
        down = scale @ total[size:, size:] @ scale.T
        return ArrivalGradient(
            total[:size, :size], down if len(scale) else 0 * self._environment.arrivals_down
        )
