"""Each node as a birth-death process: p(n + 1) / p(n) = a(n) / X(n + 1), for arrival rates a, throughputs X.

The groups' states lie end to end in one array. A group's last state stands for all those from there to its
room, over which the rates are taken as constant, so that p is geometric.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver.arrays import Floats, Indices
from solver.balanced.steady.state import Situation, Steady

_TINY = 1e-200
_MOST_STATES = 40_000


class Chains:
    def __init__(self, situation: Situation, lasts: Floats) -> None:
        """`lasts` is the number of jobs in each group's last state."""
        self.groups = groups = situation.groups
        last = np.maximum(np.minimum(np.ceil(lasts), np.minimum(situation.room, _MOST_STATES)), 1)
        self.sizes: Indices = last.astype(np.intp) + 1
        self.ends: Indices = self.sizes.cumsum() - 1
        self.starts: Indices = self.ends + 1 - self.sizes
        self.jobs: Floats = np.arange(self.ends[-1] + 1.0) - self.spread(self.starts)
        self.beyond = situation.room - last
        self.serving = np.minimum(self.jobs, self.spread(groups.servers))
        self.deaths = self.serving * self.spread(groups.rates)
        for index in groups.curves:
            part = slice(self.starts[index], self.ends[index] + 1)
            self.deaths[part] = groups.nodes[index].throughput(self.jobs[part])
        self._log_deaths = np.log(self.deaths + _TINY)

    def spread(self, values: Floats | Indices) -> Floats:
        """From one value for each group to one for each state."""
        return np.repeat(values, self.sizes)

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts)

    def above(self, chances: Floats) -> Floats:
        """The chance of more jobs than in each state."""
        running = chances.cumsum()
        return np.maximum(self.spread(running[self.ends]) - running, 0.0)

    def solve(self, log_births: Floats) -> "Occupancy":
        steps = np.empty_like(log_births)
        steps[1:] = log_births[:-1] - self._log_deaths[1:]
        steps[self.starts] = 0.0
        logs = steps.cumsum()
        ratios = log_births[self.ends] - self._log_deaths[self.ends]
        # The geometric sum is taken from its larger end, so that it cannot overflow.
        decays = np.maximum(np.abs(ratios), 1e-3 / (self.beyond + 1))
        terms = np.expm1(-decays * (self.beyond + 1)) / np.expm1(-decays)
        logs[self.ends] += np.log(terms) + np.minimum(np.maximum(ratios, 0) * self.beyond, 500)
        chances = np.exp(logs - self.spread(np.maximum.reduceat(logs, self.starts)))
        chances /= self.spread(self.sums(chances))
        return Occupancy(self, chances, log_births, ratios > 0, decays, terms)


@dataclass(frozen=True)
class Occupancy:
    """The solved chains. The last three fields describe each group's geometric tail."""

    chains: Chains
    chances: Floats
    log_births: Floats
    rises: np.ndarray
    decays: Floats
    terms: Floats

    @cached_property
    def births(self) -> Floats:
        return np.exp(self.log_births)

    def steady(self) -> Steady:
        """For exponential service, with no allowance for doubt."""
        chains, chances, groups = self.chains, self.chances, self.chains.groups
        ends, beyond, decays = chains.ends, chains.beyond, self.decays
        from_end = 1 / np.expm1(np.minimum(decays, 500))
        from_end -= (beyond + 1) / np.expm1(np.minimum(decays * (beyond + 1), 500))
        further = chances[ends] * np.maximum(np.where(self.rises, beyond - from_end, from_end), 0.0)
        full = chances[ends] * np.where(self.rises, 1.0, np.exp(-decays * beyond)) / self.terms
        overflows = full * self.births[ends]
        throughputs = chains.sums(chances * chains.deaths) + _TINY
        is_queue = chains.jobs[ends] >= groups.servers
        in_service = chains.sums(chances * chains.serving) + further * ~is_queue
        waiting = chains.sums(chances * (chains.jobs - chains.serving)) + further * is_queue
        held_up = chains.sums(chances * self.births * (chains.jobs >= chains.spread(groups.servers)))
        spreads = np.zeros(len(groups))
        if groups.curves.size:
            squares = chains.sums(chances * chains.serving**2 / (chains.deaths + _TINY))
            tail = 2 * further * ~is_queue * (chains.jobs[ends] + further / (chances[ends] + _TINY))
            squares += tail / chains.deaths[ends]
            spreads = np.sqrt(np.maximum(squares * throughputs / (in_service**2 + _TINY) - 1, 0.0))
        return Steady(
            throughputs=throughputs,
            overflows=overflows,
            in_service=in_service,
            waiting=waiting,
            wait_chances=np.clip((held_up - overflows * is_queue) / throughputs, 0.0, 1.0),
            wait_variances=np.ones(len(groups)),
            spreads=spreads * groups.has_curve,
            doubts=np.zeros(len(groups)),
        )
