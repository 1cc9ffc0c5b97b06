"""The queue of a node whose jobs share its processors, with exponential service and no job lost to a failure.

With n jobs present the node completes `node.throughput(n)` a unit of time, so their number is a birth-death
process, modulated by any outages and slow spells. Little's law gives the mean response time. Its distribution
also depends on the jobs that arrive later and on the shape of the service time, and is left to simulation.
"""

import math

import numpy as np

from solver.arrays import Floats
from solver.budgets import MOST_NODE_BYTES, OUT_OF_REACH, Cost
from solver.errors import Unsupported
from solver.node.environment import ArrivalGradient, Blend, Environment, Flows, NodeQueue
from solver.node.general_cost import backlog_joins, chain_phases, product_seconds
from solver.node.general_phases import cross
from solver.node.sharing.rates import banded_curve, has_reached_speed
from solver.qbd.algebra import EPSILON
from solver.qbd.bands import BandedLevels
from solver.system import Node

# A larger record of joins is built again when needed, since a pool holds one for each kind of node.
_MOST_KEPT_ENTRIES = 2_000_000
# A birth-death process is followed over this many levels at first, and then over eight times as many.
_FIRST_LEVELS, _MOST_LEVELS = 128, 1 << 22
_NEGLIGIBLE = 1e-17
_BIRTH_DEATH_COST = Cost(1e-4, 4_000)


def percentiles_refusal(node: Node) -> Unsupported:
    return Unsupported(
        f"Analysis gives no percentiles where jobs share processors, as in node {node.name!r}. "
        "Use simulation or auto.",
        field="method",
    )


def is_steady(node: Node, environment_size: int) -> bool:
    """Whether neither the node's speed nor its arrival rate ever changes."""
    return environment_size == 1 and not node.fails and node.degraded is None


def solve_sharing(node: Node, environment: Environment) -> NodeQueue:
    """The node must be stable in this environment."""
    if node.fails and node.on_failure != "keep":
        raise Unsupported(
            f"Node {node.name!r}: analysis cannot model an on_failure that loses jobs which share "
            "processors. Use simulation or auto.",
            field="method",
        )
    if is_steady(node, environment.size):
        return BirthDeathQueue(node, environment)
    if sharing_cost(node, environment.size, len(environment.arrivals_down)) is OUT_OF_REACH:
        raise Unsupported(
            f"Node {node.name!r}: its analysis would need too much memory. Give it a lower number of "
            "servers, or use simulation.",
            field="method",
        )
    return ModulatedSharingQueue(node, environment)


def sharing_cost(node: Node, environment_size: int, down_rank: int) -> Cost:
    """Of `solve_sharing`, in an environment of this size whose `arrivals_down` has the size `down_rank`."""
    if is_steady(node, environment_size):
        return _BIRTH_DEATH_COST
    phases = chain_phases(node, environment_size, down_rank)
    joins = banded_curve(node).joins + (0 if node.queue_limit else backlog_joins(node))
    entries = 11 * joins * phases**2
    if 8 * entries > MOST_NODE_BYTES:
        return OUT_OF_REACH
    return Cost(5e-4 + 15 * joins * product_seconds(phases), 8 * min(entries, _MOST_KEPT_ENTRIES))


class BirthDeathQueue:
    """Under a steady arrival rate lambda, p(n) is in proportion to the product of lambda / X(k) for k <= n.

    So lambda times the derivative of any mean by lambda is its covariance with n. Past the levels that are
    listed, the distribution is geometric with the ratio lambda / speed.
    """

    def __init__(self, node: Node, environment: Environment) -> None:
        self._node, self._down_shape = node, environment.arrivals_down.shape
        self._rate = rate = max(float(environment.arrivals_up[0, 0]), 0.0)
        self._ratio = ratio = 0.0 if node.queue_limit else rate / node.speed
        chances = self._listed_levels()
        last, jobs = len(chances) - 1, np.arange(len(chances))
        beyond, mean_beyond = chances[-1] * ratio / (1 - ratio), last + 1 / (1 - ratio)
        total = chances.sum() + beyond
        self._chances, beyond = chances / total, beyond / total
        mean = float(self._chances @ jobs + beyond * mean_beyond)
        spread_beyond = (mean_beyond - mean) ** 2 + ratio / (1 - ratio) ** 2
        self._variance = float(self._chances @ (jobs - mean) ** 2 + beyond * spread_beyond)
        self._refused = float(self._chances[-1]) if node.queue_limit else 0.0
        admitted = float(self._chances[:-1].sum()) if node.queue_limit else 1.0
        self.flows = Flows(mean, mean, rate * admitted, rate * self._refused)
        unreached = abs(float(node.throughput(last)) / node.speed - 1)
        self.rounding = (EPSILON * (1 + mean) + float(beyond) * unreached) / (1 - ratio)

    def _listed_levels(self) -> Floats:
        """Their probabilities, at any scale."""
        node, corner = self._node, math.ceil(self._node.curve_points[0][-1])
        count = node.queue_limit or max(_FIRST_LEVELS, min(corner, node.servers))
        while True:
            ratios = np.maximum(self._rate / node.throughput(np.arange(1, count + 1)), 1e-300)
            logs = np.append(0.0, np.log(ratios).cumsum())
            chances: Floats = np.exp(logs - logs.max())
            if node.queue_limit or chances[-1] < _NEGLIGIBLE or has_reached_speed(node, count):
                return chances
            if count == _MOST_LEVELS:
                return chances
            count = min(8 * count, _MOST_LEVELS)

    def late_rate(self, deadline: float) -> float:
        raise percentiles_refusal(self._node)

    def queue_lengths(self, count: int) -> Floats:
        beyond = self._chances[-1] * self._ratio ** np.arange(1, max(count - len(self._chances), 0) + 1)
        return np.append(self._chances, beyond)[:count]

    def gradient(self, blend: Blend) -> ArrivalGradient:
        if blend.late:
            raise percentiles_refusal(self._node)
        is_idle = self.flows.mean_jobs < _NEGLIGIBLE
        jobs = 1 / self._node.service_rate if is_idle else self._variance / self._rate
        refusals = self._refused * (len(self._chances) - self.flows.mean_jobs)
        slope = blend.completing_jobs * jobs + blend.throughput * (1 - refusals) + blend.lost * refusals
        return ArrivalGradient(np.array([[slope]]), np.zeros(self._down_shape))


class ModulatedSharingQueue:
    """Its phases are the environment's, crossed with the node's own outages and slow spells."""

    def __init__(self, node: Node, environment: Environment) -> None:
        self._node, self._phases = node, cross(node, environment)
        self._ones = self._phases.ones.sum(axis=1)
        self._arriving = self._phases.arrivals @ self._ones
        levels = self._solve()
        self._kept = levels if levels.entries <= _MOST_KEPT_ENTRIES else None
        offered = max(float(self._phases.stationary @ self._arriving), 0.0)
        refused = min(max(float(levels.top @ self._arriving), 0.0), offered)
        jobs = max(levels.mean_level, 0.0)
        self.flows = Flows(jobs, jobs, offered - refused, refused)
        spare = abs(1 - offered / node.capacity) + 1 / (1 + jobs)
        self.rounding = EPSILON * (100 + jobs + 1 / spare)

    def _solve(self) -> BandedLevels:
        phases, rates = self._phases, banded_curve(self._node).rates
        return BandedLevels(
            phases.generator, phases.arrivals, np.diag(phases.speeds), phases.stationary, self._ones, rates
        )

    def late_rate(self, deadline: float) -> float:
        raise percentiles_refusal(self._node)

    def queue_lengths(self, count: int) -> Floats:
        return np.clip(-np.diff((self._kept or self._solve()).at_least(count + 1)), 0.0, 1.0)

    def gradient(self, blend: Blend) -> ArrivalGradient:
        if blend.late:
            raise percentiles_refusal(self._node)
        levels, per_refusal = self._kept or self._solve(), blend.lost - blend.throughput
        slope = levels.up_slope(blend.completing_jobs, per_refusal * self._arriving)
        slope += np.outer(blend.throughput * self._phases.stationary + per_refusal * levels.top, self._ones)
        return self._phases.by_environment(slope)
