"""What a step's tallies show of each queue: settled, fluid, critical, or not yet known.

Over a step, let s be the standard deviation that chance gives a queue's arrivals less its services. A queue
at full load moves by about 0.3 s. So a queue is

- settled if it moved by far less, or if it emptied and had spare capacity well above s;
- fluid if its backlog is several times s;
- critical (near full load) if it goes on being neither. It is then a reflected Brownian motion
  (Iglehart and Whitt, 1970), which a fluid queue follows as long as its batches are small.

A stalled queue is one that is not being served. Its jobs wait through any time that is skipped. Where jobs
share processors, those beyond the number that saturates the node are its backlog, though none of them waits.
"""

import math
from dataclasses import dataclass

import numpy as np

from solver.arrays import Flags, Floats
from solver.simulation.engine.compiled import layout
from solver.simulation.engine.compiled.layout import LoopState
from solver.simulation.engine.model import SystemArrays
from solver.simulation.rare_events.scales import Scales
from solver.simulation.rare_events.standing import StandingQueues

# In units of s. A queue at full load passes either test of being settled about once in a thousand steps.
LITTLE_MOVEMENT, AMPLE_SPARE, LONG_BACKLOG = 0.1, 1.5, 3.0
# A queue with less room than this many s crosses it within ten steps, so it cannot be far from settled.
LITTLE_ROOM = 6.0
# In standard errors. A queue with more room stays at its limit only if it is this plainly overloaded.
PLAIN_EXCESS = 4.0
# In standard deviations of its length. A steady trend moves a queue by 3.5 of them, and chance by about 1.4.
TREND = 3.0


class Queues:
    """The fixed facts of each queue: the nodes, and then the balancers' queues."""

    def __init__(self, model: SystemArrays, scales: Scales) -> None:
        nodes, stages = model.start.nodes, model.start.stages
        self.stage = stage = nodes["stage"].copy()
        self.limit, self.variance = nodes["limit"].astype(float), model.service_cvs**2
        self.is_node, self.is_unlimited = nodes["servers"] > 0, nodes["is_unlimited"].copy()
        self.servers = np.minimum(nodes["servers"], nodes["calm_level"])
        """The jobs that it holds without a backlog."""
        self.serves_backlog = self.servers < nodes["servers"]
        """A backlog, or the first part of one, is in service."""
        self.remembers_times = (stages["score"] == layout.TIME_PER_WEIGHT)[stage]
        self.counts_jobs, self.has_retries = stages["counts_jobs"][stage], stages["retries"][stage] > 0
        self.balancers, self.timeout = stages["balancers"][stage], stages["timeout"][stage]
        is_strict = (stages["choice"] != layout.TWO_DRAWS) & ~stages["is_least_request"]
        self.is_pooled = self.counts_jobs & is_strict[stage]
        """Its rule always finds the least loaded node, so the nodes that are up share any overload."""
        self.may_stand = self.counts_jobs & self.is_node
        """Its rule can keep it busy for ever with a steady queue."""
        self.is_levelled = self.is_pooled & np.isinf(self.timeout)
        """Its rule sends it no more jobs than the others hold."""
        self.most_servers = np.maximum.reduceat(self.servers, stages["first_node"])[stage] * self.is_node
        """Of any node in its stage."""
        self.speed = model.speeds.copy()
        """Averaged over fast outages and fast slow spells."""
        servers = np.where(self.is_unlimited, 1.0, nodes["servers"])
        servers = np.where(self.is_node, servers, self.by_stage(servers) / self.balancers)
        self.jitter = 2 + np.sqrt(servers * (1 + self.variance))
        """How many batches a fluid queue's length is out at any moment, as services start and end."""
        onward = model.start.indices[stages["first_onward"].min() :][: stages["onward"].sum()]
        self.is_network = bool((onward != layout.NOWHERE).any())
        self.is_fed_directly = ~np.isin(stage, onward) & (model.start.run["entrances"][0] == 1)
        self.is_fed_directly &= self.is_node | (self.balancers == 1)

        variance, self.fast_length, self.may_be_fluid = np.zeros(len(nodes)), 0.0, np.ones(len(nodes), bool)
        for cause in scales.causes_in(~scales.slow):
            covered, lost = list(cause.nodes), 1 - cause.speed
            variance[covered] += (
                2 * cause.unavailability * cause.time_to_clear * (lost * self.speed[covered]) ** 2
            )
            self.speed[covered] *= cause.availability + cause.unavailability * cause.speed
            self.fast_length = max(self.fast_length, cause.time_to_clear)
            if not cause.speed:  # A backlog that fast outages keep destroying is part of the settled state.
                drops = np.where(self.is_unlimited, nodes["drops_served"], nodes["drops_waiting"])
                self.may_be_fluid[covered] &= ~drops[covered]
        self.fast_variance = self.by_stage(variance)
        """What fast outages add to a backlog's variance, per unit time."""

    def by_stage(self, values: np.ndarray) -> Floats:
        """For each queue, the sum over its stage."""
        return np.bincount(self.stage, values)[self.stage]


@dataclass(frozen=True)
class _Step:
    """What one step showed of each queue."""

    time: float
    pace: int
    arrived: Floats
    tries: Floats
    """In the whole stage."""
    noise: Floats
    """s, over the step."""
    variance: Floats
    """Of the number of jobs present."""


class StretchEvidence:
    """The evidence gathered between one slow event and the next."""

    def __init__(
        self,
        queues: Queues,
        state: LoopState,
        window: float,
        burst: float,
        stopped: Flags,
        speed_shares: Floats,
    ) -> None:
        """`burst` is the profile's, as a time. The last two give each node's long outages and slow spells."""
        self._queues, self._nodes, self._stages = queues, state.nodes, state.stages
        self.speed = queues.speed * speed_shares
        self.window, self._burst = window, burst + 2 * queues.fast_length
        self.stopped = self.stalled = stopped & ~state.nodes["serves_when_down"]
        self.fluid = self.critical = self.unknown = self._has_emptied = np.zeros(len(stopped), dtype=bool)
        self.simulated = self.real = 0.0
        self._arrived = self._served = self._job_time = self._watched = np.zeros(len(stopped))
        self._excess = -state.nodes["present"].astype(float)
        self._present_before = state.nodes["present"].copy()
        self._filled_at = np.full(len(stopped), np.inf)
        self.standing = StandingQueues(queues.stage, window)
        self._is_burst_free = not self._burst
        state.nodes["has_filled"] = False

    @property
    def has_cleared(self) -> bool:
        """No backlog is left from before the stretch."""
        return bool(self._has_emptied.all() and not (self.fluid & ~self.critical).any())

    @property
    def has_lasting_backlog(self) -> bool:
        """Given that the queues have stopped shrinking. With capacity to spare, a rule is holding them."""
        is_held = self._queues.may_stand & np.isinf(self._queues.timeout) & self._has_spare()
        return bool((self.fluid & ~is_held).any())

    @property
    def drift(self) -> Floats:
        """Of each queue's length, per unit of real time."""
        return (self._arrived - self._served) / self.simulated

    @property
    def mean_waiting(self) -> Floats:
        """Since the stretch began, or since the queue's last backlog cleared."""
        return np.maximum(self._job_time / np.maximum(self._watched, 1e-300) - self._queues.servers, 0.0)

    @property
    def has_unjudged_backlog_in_service(self) -> bool:
        """Such a backlog is bounded, so it is sure to settle or to reach the queue before long."""
        queues = self._queues
        is_bounded = queues.serves_backlog & ~queues.is_unlimited
        return bool((self.unknown & is_bounded & (self._nodes["present"] > queues.servers)).any())

    def review(self, time: float, pace: int) -> None:
        """Judges each queue by the tallies of the step just made."""
        step = self._take_in(time, pace)
        is_full, is_long = self._is_steadily_full(step), self._is_long(step)
        settled = self._is_settled(step, is_full, is_long)
        fluid = self._is_fluid(step, is_full, is_long, settled)
        has_no_server = ~self._queues.is_node & (self.waiting > 0) & (self._nodes["tally"]["served"] == 0)
        self.stalled = self.stopped | has_no_server
        # A queue that has settled stays so, unless a backlog appears or another's has gone.
        was_unknown = self.unknown | self.fluid | (self.simulated == time)
        unknown = was_unknown & ~(settled | fluid | self.stalled)
        self.critical = self._may_be_critical(unknown)
        self.fluid, self.unknown = fluid | self.critical, unknown & ~self.critical
        self._has_emptied = self._has_emptied | self.emptied | settled
        self._present_before = self._nodes["present"].copy()

    def _take_in(self, time: float, pace: int) -> _Step:
        """Adds the step's tallies to the stretch's."""
        queues, nodes, tally = self._queues, self._nodes, self._nodes["tally"]
        arrived, self.emptied = tally["arrived"] - tally["over_quota"], tally["emptied"] > 0
        in_service = np.where(
            queues.is_unlimited, np.minimum(nodes["present"], queues.servers), nodes["busy"]
        )
        self.waiting = nodes["present"] - in_service
        self.simulated, self.real = self.simulated + time, self.real + pace * time
        self._arrived, self._served = self._arrived + arrived, self._served + tally["served"]
        goes_on = ~(self.fluid & ~self.critical & self.emptied)
        self._job_time = (self._job_time + pace * tally["job_time"]) * goes_on
        self._watched = (self._watched + pace * time) * goes_on
        self._excess = self._excess + pace * (tally["overflowed"] - tally["over_quota"])
        offered = self._stages["tally"]["offered"][queues.stage]
        tries = queues.by_stage(tally["arrived"] * queues.is_node)
        self.rate = np.where(queues.is_node, arrived, offered / queues.balancers) / time
        self.retried = queues.has_retries * np.maximum(1 - (offered + 1) / (tries + 1), 0.0)
        # Under a rule that counts jobs, a node's queue is its share of the stage's.
        share = np.where(queues.counts_jobs & queues.is_node, (arrived + 1) / (tries + 1), 1.0)
        noise = np.sqrt(self.rate * time * (1 + queues.variance) * share + 1)
        self.is_small = queues.limit - queues.servers < LITTLE_ROOM * (noise * math.sqrt(self.window / time))
        variance = tally["job_time_squared"] / time - (tally["job_time"] / time) ** 2
        return _Step(time, pace, arrived, tries, noise, variance)

    def _is_long(self, step: _Step) -> Flags:
        """Whether more jobs wait than chance and the profile's bursts explain."""
        queues, to_window = self._queues, max(self.window / step.time, 1)
        is_long = self.waiting > LONG_BACKLOG * step.noise * math.sqrt(to_window) + self._burst * self.rate
        # A slow node that is kept level with fast ones never empties, but its few jobs are no backlog.
        stage_noise = np.sqrt(step.tries * (1 + queues.variance) * to_window)
        beyond = np.maximum(self._nodes["present"] - queues.most_servers, 0) * ~self.stopped
        return is_long & (~queues.is_pooled | (queues.by_stage(beyond) > LONG_BACKLOG * stage_noise))

    def _is_settled(self, step: _Step, is_full: Flags, is_long: Flags) -> Flags:
        queues, nodes, has_filled = self._queues, self._nodes, self._nodes["has_filled"]
        # A repaired node starts empty, in a stage with capacity to spare, and may yet be sent a backlog.
        stage_has_spare = self._has_spare()
        has_spare = stage_has_spare & ~(is_long & queues.counts_jobs)
        settled = self.emptied & (has_filled & self.is_small | has_spare)
        settled |= has_spare & queues.is_pooled & (queues.by_stage(self.emptied) > 0)
        settled &= ~self._is_trending(step)
        is_still = (step.variance < (LITTLE_MOVEMENT * step.noise) ** 2) & ~has_filled
        settled |= is_still & (step.pace == 1 or ~self.fluid)
        settled |= is_full | ~queues.may_be_fluid | (nodes["present"] + step.arrived == 0)
        if queues.may_stand.any():
            is_serving = ~(self.stopped | nodes["is_swamped"])
            suspects = self.fluid & queues.may_stand & stage_has_spare & is_serving
            variance = self.rate * (1 + np.minimum(queues.variance, 1))
            self.standing.review(step.time, step.pace, suspects, nodes["present"], variance)
            settled |= self.standing.found & is_serving
        return settled

    def _is_trending(self, step: _Step) -> Flags:
        """Where the speed varies, the jobs in service can take many windows to reach their level."""
        moved = np.abs(self._nodes["present"] - self._present_before)
        return self._nodes["speed_varies"] & (moved > TREND * np.sqrt(np.maximum(step.variance, 0.0)) + 2)

    def _is_fluid(self, step: _Step, is_full: Flags, is_long: Flags, settled: Flags) -> Flags:
        queues, nodes, has_backlog = self._queues, self._nodes, self.waiting > 0
        stays = (self.fluid & ~self.critical) | nodes["has_filled"]
        fluid = (is_long | stays) & ~(settled | self.emptied & (step.pace > 1) | self.stopped) & has_backlog
        fluid &= is_long | ~self.emptied
        # A rule that counts jobs spreads a backlog over its stage, unless it has given up on those jobs.
        in_fluid_stage = queues.by_stage(fluid & ~nodes["is_swamped"]) > 0
        fluid |= queues.counts_jobs & in_fluid_stage & has_backlog & ~(self.emptied | is_full | self.stopped)
        is_filling = (nodes["weight"] > 0) & nodes["accepts_when_down"] & (nodes["present"] < queues.limit)
        return fluid | self.stopped & is_filling & (in_fluid_stage | ~queues.is_levelled)

    def forget_what_settled(self) -> None:
        """The others' traffic changes when a backlog has gone."""
        self.unknown = ~(self.stalled | self.fluid)

    def _may_be_critical(self, unknown: Flags) -> Flags:
        """Only where the loop can keep the variance right."""
        queues = self._queues
        if not (unknown.any() and self._is_burst_free and self.simulated > 1.5 * self.window):
            return np.zeros_like(unknown)
        is_exact = queues.is_fed_directly & (self.retried < 0.01) & (~queues.counts_jobs | queues.is_levelled)
        # Levelled queues rise and fall together. Under first_free only the balancer's is a queue at all.
        together = queues.is_levelled & (queues.by_stage(unknown) > 0) & (self._nodes["weight"] > 0)
        together &= (queues.by_stage(~queues.is_node) == 0) & ~self.stalled
        return is_exact & (unknown | together) & ~(queues.serves_backlog | queues.remembers_times)

    def _has_spare(self) -> Flags:
        """Over the whole stretch."""
        queues, weights = self._queues, self._nodes["weight"]
        tries = queues.by_stage(self._arrived * queues.is_node)
        # Where the weights settle the shares, they give a node's load with less noise than its own count.
        is_known = ~(queues.counts_jobs | queues.has_retries) & (queues.fast_length == 0)
        is_known &= queues.by_stage(self._nodes["bucket"]["rate"]) == 0
        share = np.where(is_known, weights / np.maximum(queues.by_stage(weights), 1e-300), 1.0)
        sent = np.where(is_known, share * tries, self._arrived)
        capacity = self.speed * self.simulated * ~self.stopped
        if queues.counts_jobs.any():
            sent = np.where(queues.counts_jobs, tries, sent)
            capacity = np.where(queues.counts_jobs, queues.by_stage(capacity * (weights > 0)), capacity)
        return capacity - sent > AMPLE_SPARE * np.sqrt(sent) * (np.sqrt(1 + queues.variance) + np.sqrt(share))

    def _is_steadily_full(self, step: _Step) -> Flags:
        """At its limit for as long as it takes to serve that many jobs, so its waits have settled too."""
        queues, has_filled = self._queues, self._nodes["has_filled"]
        if not has_filled.any():
            return has_filled
        present, time = self._nodes["present"], step.time
        is_overloaded = self._excess + present > PLAIN_EXCESS * step.noise * math.sqrt(self.real / time)
        is_near_limit = queues.limit - present < LONG_BACKLOG * (step.noise * math.sqrt(self.window / time))
        has_refused = self._nodes["tally"]["overflowed"] > self._nodes["tally"]["over_quota"]
        is_at_limit = np.where(self.is_small, has_refused, is_overloaded & is_near_limit)
        self._filled_at = np.where(has_filled, np.minimum(self._filled_at, self.real), np.inf)
        is_full = is_at_limit & has_filled & ~self.stopped
        is_full &= queues.limit <= self.speed * np.maximum(self.real - self._filled_at, time / 4)
        # A full node that refuses jobs keeps the lowest count, so the others' queues stop growing too.
        return is_full | (queues.is_levelled & ~queues.has_retries & (queues.by_stage(is_full) > 0))
