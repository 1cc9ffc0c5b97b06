"""The method `slow_profile`: a `load_profile` as a mixture of steady answers, and the error of that.

After each step of the profile a figure F lags behind its steady value for a settling time tau. So over a
cycle of length T, its mean is out by at most tau (sum over steps of |change in F|) / T. As F is convex in the
load, the mixture errs high, and so by no more than the mean of F itself. Two parts of a node's waiting are
taken apart, since their settling times differ by orders of magnitude:

- With all nodes up, at a load rho and a speed s, the line settles in (1 + rho) / (s (1 - rho)^2).
- The rest is put down to outages and slow spells. A backlog lasts for what is left of one, and then while it
  drains.

Beyond a dozen distinct factors, the highest is kept and the rest become a Gauss rule for their distribution
(Golub and Welsch, 1969). A coarser rule on the same figures gives the error of that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from solver.arrays import Floats
from solver.margin import SingleOutages, all_up, unit_loads
from solver.node.many_server.blocking import erlang_loss
from solver.node.many_server.rules import Rules
from solver.node.mixture import MixedQueue, Mixture
from solver.node.slots import with_fixed_servers
from solver.pool.many_server import settling_time
from solver.pool.sharing import waiting_factor
from solver.pool.solution import SMALL_LOSS, PoolSolution, Solved
from solver.system import Node, System

# A Gauss rule of one fewer is exact to degree 21: for 1 / (1 - load), to 1e-6 at a peak load of 0.9.
MOST_LEVELS = 12
# A full line of K places empties in K / (s |1 - load|). This is that time in K / s at a load of 0.95 or 1.05.
_CROSSINGS = 20


@dataclass(frozen=True)
class Profile:
    """Factors here are over the mean factor, and times are in cycles."""

    factors: Floats
    durations: Floats
    cycle: float
    mean_rate: float

    @classmethod
    def of(cls, system: System) -> "Profile":
        periods = [(period.duration, period.factor) for period in system.load_profile] or [(1.0, 1.0)]
        durations, factors = np.array(periods, dtype=float).T
        cycle = float(durations.sum())
        mean = float(durations @ factors) / cycle
        return cls(factors / mean, durations / cycle, cycle, mean * float(system.outside_rates[0]))

    @property
    def peak_rate(self) -> float:
        return self.mean_rate * float(self.factors.max())

    def mixture(self, most_levels: int = MOST_LEVELS) -> Mixture:
        busy = self.factors > 0
        factors, level = np.unique(self.factors[busy], return_inverse=True)
        shares = np.bincount(level, self.durations[busy]).astype(float)
        if len(factors) > most_levels:
            points, weights = _gauss_rule(factors[:-1], shares[:-1], most_levels - 1)
            factors, shares = np.append(points, factors[-1]), np.append(weights, shares[-1])
        return Mixture(tuple(factors.tolist()), tuple(shares.tolist()))


def _gauss_rule(points: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """The eigenvalues of diag(points) on the polynomials of degree below `count`, by Lanczos's process."""
    centred = points - points.mean()
    rows = np.sqrt(weights / weights.sum())[None]
    while len(rows) < count:
        row = centred * rows[-1]
        for _ in range(2):  # Once leaves the rounding of the first.
            row -= (rows @ row) @ rows
        rows = np.vstack([rows, row / np.linalg.norm(row)])
    values, vectors = np.linalg.eigh(rows * points @ rows.T)
    return np.clip(values, points[0], points[-1]), weights.sum() * vectors[0] ** 2


def with_lag(solved: Solved, system: System, percentiles: Sequence[float], allowed: float) -> Solved:
    """Adds the mixture's own error to that of its steady answers, and warns if it is above `allowed`."""
    error, loss_error = mixture_errors(solved.solution, system, percentiles)
    warnings = [
        "The method slow_profile takes every queue to settle at once when the load changes, and may be out "
        f"by {100 * found:.2g}% in the {figure}: the periods are too short for that. Use simulation."
        for figure, found in (("response times", error), ("loss probability", loss_error))
        if found > allowed
    ]
    estimate = None if solved.error_estimate is None else solved.error_estimate + error
    return replace(
        solved, method="slow_profile", error_estimate=estimate, warnings=(*solved.warnings, *warnings)
    )


def mixture_errors(
    solution: PoolSolution, system: System, percentiles: Sequence[float]
) -> tuple[float, float]:
    """Estimated and relative: the worst of the mean and the percentiles, and that of the loss."""
    lags, groups = _Lags(solution, system, percentiles), solution.groups
    jobs, lost, *late = groups.counts @ np.array([lags.errors(group) for group in range(len(groups))])
    in_mean = (jobs / solution.mean_response_time + lost) / solution.throughput
    in_times = [each * blend.late / blend.deadline for each, blend in zip(late, lags.blends, strict=True)]
    in_loss = lost / solution.arrival_rate / max(solution.loss_probability, SMALL_LOSS)
    return float(max(in_mean, *in_times, 0.0)), float(in_loss)


class _Lags:
    def __init__(self, solution: PoolSolution, system: System, percentiles: Sequence[float]) -> None:
        self._solution, self._profile = solution, Profile.of(system)
        self.blends = [solution.blend(each) for each in percentiles]
        mixture, stage = solution.solvers[0].mixture, solution.groups.stage
        assert mixture is not None
        self._levels, self._shares = np.array(mixture.factors), np.array(mixture.shares)
        # A figure is taken to be linear between levels, so a cycle's steps amount to so many crossings of
        # each gap.
        edges = np.append(0.0, self._levels)
        held = np.clip(self._profile.factors, edges[:-1, None], edges[1:, None])
        self._crossings = np.abs(held - np.roll(held, 1, axis=1)).sum(axis=1) / np.maximum(
            np.diff(edges), 1e-300
        )
        is_complete = np.isin(self._profile.factors, edges).all()
        self._coarser = None if is_complete else self._profile.mixture(len(self._levels) * 2 // 3)
        self._usual = solution.arrival_rate * unit_loads(stage, all_up(stage))[0]
        during = unit_loads(stage, SingleOutages.of(system, stage).up)
        self._worst = solution.arrival_rate * during.max(axis=0, initial=0.0)
        failing = [node for node in stage.nodes if node.fails]
        self._repair = max(((1 + node.repair_cv**2) / 2 / node.repair_rate for node in failing), default=0.0)
        self._time_down = sum(node.unavailability for node in failing)
        for spells in (node.degraded for node in stage.nodes if node.degraded):
            self._repair = max(self._repair, 1 / spells.recovery_rate)
            self._time_down += spells.share_of_time

    def errors(self, group: int) -> Floats:
        """In one node's completing jobs, its lost jobs, and its late jobs at each percentile."""
        groups, queue = self._solution.groups, self._solution.queues[group]
        assert isinstance(queue, MixedQueue)
        given, member = groups.nodes[group], groups.first_members[group]
        node = with_fixed_servers(given)
        loads = self._usual[member] * self._levels
        rules, deadlines = Rules(node), np.array([blend.deadline for blend in self.blends])
        waiting, lost, *late = np.maximum(
            [rules.queued_figures(each, deadlines) for each in queue.levels], 0.0
        ).T
        quick = np.minimum(waiting, _erlang_waiting(node, loads))
        worst = self._worst[member] * self._levels
        if node.degraded:
            worst = np.maximum(worst, loads) / node.degraded.speed
        quickly, slowly, stretch = self._settling_times(node, loads, worst)
        if given.shares_processors:
            # Variable jobs settle more slowly. So does a batch, which holds more jobs at the same load.
            quickly = quickly * max(waiting_factor(given), 1.0) * (node.servers if given.slowdown else 1)
            slowly = np.maximum(slowly, quickly)
        backlog = self._lag(waiting - quick, slowly)
        share = backlog / max(float(self._shares @ (waiting - quick)), 1e-300)
        # Only the jobs that come in an outage, or while its backlog drains, are slow to settle.
        exposed = min(self._time_down * stretch, 1.0) * queue.flows.throughput
        errors = [
            self._lag(quick, quickly) + backlog,
            self._lag(lost, slowly),
            *(self._lag(each, quickly) + share * min(float(self._shares @ each), exposed) for each in late),
        ]
        return np.array(errors) + [self._rule_error(each) for each in (waiting, lost, *late)]

    def _settling_times(self, node: Node, loads: Floats, worst: Floats) -> tuple[Floats, Floats, float]:
        """At each level: with all up, and for a backlog. Then a backlog's longest life, in repairs."""
        spare = np.maximum(np.abs(1 - loads), 1e-9)
        quickly = (1 + loads) / (node.speed * spare**2)
        # A node that takes jobs while down builds a backlog at its whole load.
        excess = np.maximum(worst - 1, loads if node.fails and node.accepts_when_down else 0.0)
        stretch = 1 + np.maximum(excess, 0.0) / spare
        slowly = self._repair * stretch
        if (places := Rules(node).places) is None:
            quickly = np.where(loads < 1, quickly, np.inf)
        else:
            quickly = np.minimum(quickly, np.minimum(places / spare, places**2) / node.speed)
            slowly = np.minimum(slowly, places * min(places, _CROSSINGS) / node.speed)
        quickly = quickly + settling_time(node)
        return quickly, np.maximum(slowly, quickly), float(stretch.max())

    def _lag(self, figure: Floats, settling: Floats) -> float:
        """Each gap between levels takes the longer of the settling times at its ends."""
        longer = np.minimum(np.maximum(settling, np.append(0.0, settling[:-1])), 1e100)
        lag = float(self._crossings @ (np.abs(np.diff(figure, prepend=0.0)) * longer)) / self._profile.cycle
        return min(lag, float(self._shares @ figure))

    def _rule_error(self, figure: Floats) -> float:
        """Between the levels, a figure's logarithm is taken to be linear."""
        if self._coarser is None or not figure.any():
            return 0.0
        floor = 1e-9 * figure.max()
        between = np.exp(np.interp(self._coarser.factors, self._levels, np.log(figure + floor))) - floor
        return abs(float(between @ self._coarser.shares - figure @ self._shares))


def _erlang_waiting(node: Node, loads: Floats) -> Floats:
    """The mean number waiting at a steady node with no limit, by Erlang's delay formula."""
    held = np.minimum(loads, 1 - 1e-12)
    loss = erlang_loss(node.usable_servers, held * node.usable_servers)
    return loss / (1 - held * (1 - loss)) * held / (1 - held)
