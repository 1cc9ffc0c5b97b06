"""How much time to skip between one slow event and the next.

A step at pace K simulates a time t and stands for K t: each of its jobs counts K times. That is sound for
a queue that has settled. A queue with a long backlog never settles, so it is made *fluid*: it keeps real
time, and K jobs join or leave it for each one that is simulated. Running the slow part of a system
faster, but still far slower than the fast part, is the seamless multiscale method of E, Ren and
Vanden-Eijnden (2009).

After each event the pace is 1 until every queue is known to be settled or fluid. Over a step, let s be the
standard deviation that chance gives a queue's arrivals less its services. A queue at full load wanders by
about 0.3 s. So one is settled if it wandered by far less, or if it emptied and had spare capacity well above
s. It is fluid if its backlog is several times s.

Skipping magnifies what noise is left in a fluid queue. If that has variance v per unit time, and the backlog
drifts at d up to B, the mean wait is too high by a share of about K v / (|d| B). K keeps that below a
tolerance.
"""

import math
from dataclasses import dataclass

import numpy as np

from solver.arrays import Flags, Floats
from solver.simulation.compiled import layout
from solver.simulation.compiled.layout import State
from solver.simulation.model import Model
from solver.simulation.scales import MOST_JOBS_SKIPPED, Scales

# In units of s. A queue at full load passes either test of being settled about once in a thousand steps.
LITTLE_WANDERING, AMPLE_SPARE, LONG_BACKLOG = 0.1, 1.5, 3.0
# In a large pool some queue is always slow to show its state.
SHARE_LEFT_UNDECIDED = 0.02


@dataclass(frozen=True)
class Care:
    """How much simulation to spend on keeping the error of skipping small."""

    tolerance: float
    """The relative error allowed in a backlog's waits."""
    patience: float
    """The windows that a stretch may take before it is skipped regardless."""


class Pacer:
    """Watches one run's queues, and chooses each step."""

    def __init__(self, model: Model, state: State, scales: Scales, care: Care) -> None:
        self._state, self._scales, self._care = state, scales, care
        nodes, stages = state.nodes, state.stages
        self._stage = stage = nodes["stage"].copy()
        self._servers, self._limit = nodes["servers"].astype(float), nodes["limit"].astype(float)
        self._is_node = self._servers > 0
        self._variance = model.service_cvs**2
        self._counts_jobs, self._has_retries = stages["counts_jobs"][stage], stages["retries"][stage] > 0
        self._balancers, self._timeout = stages["balancers"][stage], stages["timeout"][stage]
        # Such a rule sends a stopped node no more than the others hold.
        is_strict = (stages["choice"] != layout.TWO_DRAWS) & ~stages["is_least_request"]
        self._is_capped = self._counts_jobs & is_strict[stage] & np.isinf(self._timeout)
        self._speed = self._servers / np.where(self._is_node, nodes["service"]["mean"], 1.0)
        self._describe_fast_outages()
        servers = np.where(self._is_node, self._servers, self._by_stage(self._servers) / self._balancers)
        self._jitter = 2 + np.sqrt(servers * (1 + self._variance))
        onward = state.indices[stages["first_onward"].min() :][: stages["onward"].sum()]
        self._is_network = bool((onward != layout.NOWHERE).any())
        self._is_fed_directly = ~np.isin(stage, onward) & (state.run["entrances"][0] == 1)
        self._is_fed_directly &= self._is_node | (self._balancers == 1)
        self._peak = np.zeros(len(nodes))

    def _describe_fast_outages(self) -> None:
        scales, count = self._scales, len(self._stage)
        self._fast_variance, self._fast_length = np.zeros(count), 0.0
        self._may_be_fluid = np.ones(count, dtype=bool)
        for cause in scales.causes_in(~scales.slow):
            stopped = list(cause.nodes)
            self._fast_variance[stopped] += (
                2 * cause.unavailability * cause.time_to_clear * self._speed[stopped] ** 2
            )
            self._speed[stopped] *= cause.availability
            self._fast_length = max(self._fast_length, cause.time_to_clear)
            # A backlog that fast outages keep destroying is part of the settled state.
            self._may_be_fluid[stopped] &= ~self._state.nodes["drops_waiting"][stopped]
        self._fast_variance = self._by_stage(self._fast_variance)

    def _by_stage(self, values: np.ndarray) -> Floats:
        """For each queue, the sum over its stage."""
        return np.bincount(self._stage, values)[self._stage]

    def begin_run(self, measuring: float) -> None:
        self._measuring = measuring
        self._peak[:] = 0

    def begin_stretch(self, burst: float, stopped: Flags) -> None:
        """After an event. `burst` is the block's, as a time; `stopped` marks the nodes in slow outages."""
        count = len(self._stage)
        self._burst, self._window = burst + 2 * self._fast_length, max(self._scales.window, 4 * burst)
        self._stopped = stopped & ~self._state.nodes["serves_when_down"]
        self.fluid, self.stalled = np.zeros(count, dtype=bool), self._stopped
        self._has_emptied, self._undecided = self.fluid.copy(), self.fluid.copy()
        self._gained, self._filled_at = np.zeros(count), np.full(count, np.inf)
        self._simulated = self._real = self._settling = 0.0
        self._is_decided = self.has_cleared = False
        self._state.nodes["has_filled"] = False

    def next_step(self, remaining: float) -> tuple[int, float, float]:
        """The pace, the time to simulate, and the time that jobs may wait beyond that, per unit real time."""
        step = max(self._window, self._settling)
        if not self._is_decided:
            return 1, remaining if remaining < 1.5 * step else step, 0.0
        if self.fluid.any():
            pace, step, doubt = self._fluid_step(remaining)
        else:
            step = max(step, self._measuring * self._scales.window)
            pace, doubt = remaining / step, 0.0
        whole = int(max(min(pace, 4 * remaining / step, MOST_JOBS_SKIPPED), 1))
        if self._undecided.any():  # At full load a queue grows as the root of the time.
            doubt += (math.sqrt(whole) - 1) * float(self._waiting[self._undecided].sum()) / 2
        return whole, remaining / whole if remaining / whole < 2 * step else step, doubt

    def review(self, time: float, pace: int) -> None:
        """Judge each queue by the tallies of the step just made."""
        nodes = self._state.nodes
        tally = nodes["tally"]
        arrived, served, emptied = tally["arrived"], tally["served"], tally["emptied"] > 0
        self._waiting = waiting = nodes["present"] - nodes["busy"]
        self._simulated, self._real = self._simulated + time, self._real + pace * time
        self._gained += arrived - served
        self._peak = np.where(emptied, waiting, np.maximum(self._peak, waiting))
        self._offered = offered = self._state.stages["tally"]["offered"][self._stage]
        self._tries = tries = self._by_stage(arrived * self._is_node)
        self._rate = arrived / time

        # Under a rule that counts jobs, a node's queue is its share of the stage's.
        share = np.where(self._counts_jobs & self._is_node, (arrived + 1) / (tries + 1), 1.0)
        events = np.where(
            self._is_node, arrived + served * self._variance, offered * (1 + self._variance) / self._balancers
        )
        noise = np.sqrt(events * share + 1)
        burst = self._burst * np.where(self._is_node, arrived, offered / self._balancers) / time
        is_full = self._is_steadily_full(time)
        settled = is_full | ~self._may_be_fluid
        if pace == 1:
            mean = tally["job_time"] / time
            is_still = tally["job_time_squared"] / time - mean**2 < (LITTLE_WANDERING * noise) ** 2
            has_spare = emptied & (self._has_spare(time, noise) | nodes["has_filled"])
            settled |= (
                has_spare | (is_still & (emptied | ~nodes["has_filled"])) | (nodes["present"] + arrived == 0)
            )
        is_long = waiting > LONG_BACKLOG * noise * math.sqrt(max(self._window / time, 1)) + burst
        fluid = (is_long | ((self.fluid | nodes["has_filled"]) & ~emptied)) & ~settled & (waiting > 0)

        self.stalled = self._stopped | (~self._is_node & (waiting > 0) & (served == 0))
        fluid &= ~self._stopped
        in_fluid_stage = self._by_stage(fluid) > 0
        fluid |= self._counts_jobs & in_fluid_stage & (waiting > 0) & ~(emptied | is_full | self._stopped)
        is_filling = (nodes["weight"] > 0) & nodes["accepts_when_down"] & (nodes["present"] < self._limit)
        fluid |= self._stopped & is_filling & (in_fluid_stage | ~self._is_capped)
        was_fluid, self.fluid = self.fluid.any(), fluid
        self._has_emptied |= emptied | settled
        self.has_cleared = bool(self._has_emptied.all() and not fluid.any())
        if pace == 1 and not self._is_decided:
            self._undecided = ~(settled | fluid | self.stalled)
            self._settling += time
            patience = self._care.patience / (8 if fluid.any() else 2)
            is_known = (
                self._undecided.mean() <= SHARE_LEFT_UNDECIDED or self._settling >= patience * self._window
            )
            # A step that looked settled was likelier to have had no fast outage, so one more follows it.
            self._is_decided = is_known and (not self._fast_length or self._settling > 1.5 * self._window)
        elif was_fluid and not fluid.any():
            self._is_decided, self._settling = False, 0.0
        self._undecided &= ~fluid

    def _has_spare(self, time: float, noise: Floats) -> Flags:
        weights = self._state.nodes["weight"]
        # Where the weights settle the shares, they give a node's load with less noise than its own count.
        share = weights / np.maximum(self._by_stage(weights), 1e-300)
        is_known = ~(self._counts_jobs | self._has_retries) & (self._fast_length == 0)
        sent = np.where(is_known, share * self._tries, self._rate * time)
        capacity = self._speed * time * ~self._stopped
        spare = capacity - sent > AMPLE_SPARE * (noise + np.sqrt(sent * np.where(is_known, share, 1.0)))
        if not self._counts_jobs.any():
            return spare
        sent = np.maximum(self._tries, self._offered)
        pooled = self._by_stage(capacity * (weights > 0)) - sent
        return np.where(
            self._counts_jobs, pooled > AMPLE_SPARE * np.sqrt(sent) * (1 + np.sqrt(1 + self._variance)), spare
        )

    def _is_steadily_full(self, time: float) -> Flags:
        """At its limit for as long as it takes to serve that many jobs, so its waits have settled too."""
        nodes = self._state.nodes
        if not nodes["has_filled"].any():
            return nodes["has_filled"]
        self._filled_at = np.where(nodes["has_filled"], np.minimum(self._filled_at, self._real), np.inf)
        is_full = nodes["has_filled"] & (nodes["tally"]["overflowed"] > 0) & ~self._stopped
        is_full &= self._limit <= self._speed * np.maximum(self._real - self._filled_at, time / 4)
        # A full node that refuses jobs keeps the lowest count, so the others' queues stop growing too.
        return is_full | (self._is_capped & ~self._has_retries & (self._by_stage(is_full) > 0))

    def _fluid_step(self, remaining: float) -> tuple[float, float, float]:
        fluid, tolerance, window = self.fluid, self._care.tolerance, self._window
        waiting, rate, stopped = self._waiting[fluid], self._rate[fluid], self._stopped[fluid]
        drift = self._gained[fluid] / self._simulated
        speed = np.maximum(np.abs(drift), np.sqrt((rate + 1 / window) / self._simulated))
        highest = np.maximum(self._peak[fluid], np.minimum(waiting + drift * remaining, self._limit[fluid]))
        highest = (
            np.minimum(
                highest, np.maximum(waiting, (self._timeout * np.maximum(self._speed, self._rate))[fluid])
            )
            + 1
        )

        is_pooled = self._by_stage(self._rate * (self._is_node & ~fluid)) == 0
        is_exact = self._is_fed_directly & (~self._counts_jobs | is_pooled | ~self._is_node)
        noisy = np.where(
            is_exact, np.clip(1 - self._offered / (self._tries + 1), 0, 1) * self._has_retries, 1.0
        )
        wander = (noisy[fluid] * rate + self._fast_variance[fluid]) / speed
        jitter = np.where(stopped, 2.0, self._jitter[fluid])
        coarseness = np.maximum(np.maximum(wander, 2) / tolerance, jitter / math.sqrt(tolerance))
        if self._is_network:  # Jobs that have left a backlog take K times too long to reach the exit.
            coarseness = np.maximum(coarseness, speed * self._scales.passage / (2 * tolerance))
        careful = float(highest @ highest / (highest @ coarseness))

        # A backlog that is growing must not be emptied by the noise.
        safe = (waiting / np.maximum(5 * jitter, 4 * wander))[(drift > 0) & ~stopped].min(initial=math.inf)
        lasts = min(remaining, float(np.where(drift < 0, waiting / speed, np.inf).max()))
        pace = max(min(careful, float(safe)), (self._real + lasts) / (self._care.patience * window))
        pace = min(pace, self._finest_count() / 8)
        change = float(highest @ highest / (highest @ speed)) / (2 * max(pace, 1))
        doubt = tolerance * pace / max(careful, 1) * float(waiting.sum()) if pace > max(careful, 1) else 0.0
        return pace, min(max(change, window / 16), window), doubt

    def _finest_count(self) -> float:
        """The fewest jobs that a balancer counts at a fluid node. Its choices need steps far smaller."""
        watched = self.fluid & self._counts_jobs & self._is_node & (self._state.nodes["weight"] > 0)
        finest = math.inf
        for index in np.unique(self._stage[watched]).tolist():
            stage = self._state.stages[index]
            counts = self._state.links["in_flight"][stage["first_link"] :][
                : stage["balancers"] * stage["nodes"]
            ]
            means = counts.reshape(stage["balancers"], -1).mean(axis=0)
            finest = min(finest, float(means[watched[stage["first_node"] :][: stage["nodes"]]].mean()))
        return finest
