"""How much time to skip between one slow event and the next.

A step at pace K simulates a time t and stands for K t: each of its jobs counts K times. That is sound for
a queue that has settled. A queue with a long backlog never settles, so it is made *fluid*: it keeps real
time, and about K jobs join or leave it for each one that is simulated. Running the slow part of a system
faster, but still far slower than the fast part, is the seamless multiscale method of E, Ren and
Vanden-Eijnden (2009).

After each event the pace is 1 until the state of every queue is known. With no fluid queue, one more step
then stands for all the rest. Otherwise K is kept small beside the backlog B. Where arrivals come from another
stage or are retries, skipping also magnifies their noise. If that has variance v per unit time and the
backlog drifts at d, the mean wait is too high by a share of about K v / (|d| B), which is kept in tolerance.

K must also be small beside the jobs that a balancer counts at a fluid node. With a timeout those stay few,
however long the backlog. So once every try there is sure to time out, the node is *swamped*: the balancer's
side has settled and keeps simulated time, and only the abandoned work keeps real time.
"""

import math
from dataclasses import dataclass

import numpy as np

from solver.arrays import Flags, Floats
from solver.simulation.engine.compiled.layout import LoopState
from solver.simulation.engine.model import SystemArrays
from solver.simulation.rare_events.buckets import Buckets
from solver.simulation.rare_events.queue_states import Queues, StretchEvidence
from solver.simulation.rare_events.scales import MOST_JOBS_SKIPPED, Scales

# In a large pool some queue is always slow to show its state.
SHARE_LEFT_UNKNOWN = 0.02
# A critical queue's jitter over its mean length. Its waits are then out by about a quarter of this.
CRITICAL_JITTER = 0.12
# On `SkipLimits.most_windows`, for the sake of a queue's limit.
MOST_OVERRUN = 16
# A balancer's choices need batches this many times smaller than the jobs that it counts at a node.
COUNTS_PER_BATCH = 8
# A node is swamped if its backlog would take this many timeouts to serve. Where jobs share processors the
# shortest still finish in time, about one in that many.
TIMEOUTS_TO_SWAMP, TIMEOUTS_TO_SWAMP_SHARED = 4, 100


@dataclass(frozen=True)
class SkipLimits:
    """How much simulation to spend on keeping the error of skipping small."""

    tolerance: float
    """The relative error allowed in a backlog's waits."""
    most_windows: float
    """The windows that a stretch may take before it is skipped regardless."""


class Pacer:
    """Chooses each step of a run."""

    def __init__(
        self, model: SystemArrays, state: LoopState, scales: Scales, skip_limits: SkipLimits
    ) -> None:
        self._queues, self._state = Queues(model, scales), state
        self._scales, self._limits = scales, skip_limits

    def begin_run(self, measuring: float) -> None:
        self._measuring, self._peak = measuring, np.zeros(len(self._state.nodes))

    def begin_stretch(self, burst: float, stopped: Flags, speed_shares: Floats) -> None:
        """After an event. The arguments are those of `StretchEvidence`."""
        window = max(self._scales.window, 4 * burst)
        self.stretch = StretchEvidence(self._queues, self._state, window, burst, stopped, speed_shares)
        self._buckets = Buckets(self._state, window, self._limits.most_windows)
        self._settling, self._is_known = 0.0, False
        self.swamped, self._swamping_ends = np.zeros(len(stopped), dtype=bool), -math.inf

    def next_step(self, remaining: float) -> tuple[int, float, float]:
        """The pace, the time to simulate, and how many more jobs may be waiting than will be counted."""
        stretch = self.stretch
        step = max(stretch.window, self._settling)
        if self._is_known or self.swamped.any():
            self._find_swamped(remaining)
        if not self._is_known:
            return 1, remaining if remaining < 1.5 * step else step, 0.0
        if stretch.standing.is_testing or stretch.simulated < self._swamping_ends:
            return 1, remaining if remaining < 1.5 * stretch.window else stretch.window, 0.0
        if stretch.fluid.any():
            pace, step, skipping_error = self._fluid_step(remaining)
        else:
            step = max(step, self._measuring * self._scales.window)
            pace, skipping_error = remaining / step, 0.0
        whole = int(max(min(pace, 4 * remaining / step, self._buckets.horizon / step, MOST_JOBS_SKIPPED), 1))
        if stretch.unknown.any():  # At full load a queue grows as the root of the time.
            skipping_error += (math.sqrt(whole) - 1) * float(stretch.mean_waiting[stretch.unknown].sum()) / 2
        return whole, remaining / whole if remaining / whole < 2 * step else step, skipping_error

    def review(self, time: float, pace: int) -> None:
        """Takes in the step just made."""
        stretch = self.stretch
        had_backlog = stretch.fluid & (~stretch.critical | self._state.nodes["has_filled"])
        stretch.review(time, pace)
        self._buckets.review(time, pace)
        self.swamped &= stretch.fluid
        self._peak = np.where(stretch.emptied, stretch.waiting, np.maximum(self._peak, stretch.waiting))
        has_backlog = (stretch.fluid & ~stretch.critical).any()
        if self._buckets.has_run_dry or (self._is_known and self._has_backlog_gone(had_backlog)):
            self._settling, self._is_known = 0.0, False
            stretch.forget_what_settled()
        elif not self._is_known:
            self._settling += time
            most_windows = self._limits.most_windows / (16 if has_backlog else 2) * stretch.window
            most_windows *= MOST_OVERRUN if stretch.has_unjudged_backlog_in_service else 1
            self._is_known = stretch.unknown.mean() <= SHARE_LEFT_UNKNOWN or stretch.simulated >= most_windows
            # A step that looked settled was likelier to have had no fast outage, so one more follows it.
            self._is_known &= not self._queues.fast_length or self._settling > 1.5 * stretch.window

    def _has_backlog_gone(self, had_backlog: Flags) -> bool:
        """Stage by stage: the last jobs of one backlog would each count K times in the next."""
        queues, fluid = self._queues, self.stretch.fluid
        is_left_in_service = queues.serves_backlog & ~queues.is_unlimited & ~fluid
        return bool((had_backlog & ((queues.by_stage(fluid) == 0) | is_left_in_service)).any())

    def _find_swamped(self, remaining: float) -> None:
        """A change takes one timeout to settle, with no skipping, so it is made only where that pays."""
        queues, stretch = self._queues, self.stretch
        watched = stretch.fluid & ~stretch.critical & queues.may_stand & np.isfinite(queues.timeout)
        if not watched.any():
            return
        timeout = np.where(watched, queues.timeout, 0.0)
        timeouts = np.where(queues.is_unlimited, TIMEOUTS_TO_SWAMP_SHARED, TIMEOUTS_TO_SWAMP)
        is_doomed = watched & (stretch.stopped | (stretch.waiting > timeouts * timeout * stretch.speed))
        self.swamped &= is_doomed
        if (fresh := is_doomed & ~self.swamped).any():
            until_empty = stretch.waiting / np.maximum(-stretch.drift, 1e-200)
            lasts, delay = min(remaining, float(until_empty[fresh].max())), float(timeout[fresh].max())
            fastest_pace = max(self._finest_count() / COUNTS_PER_BATCH, 1.0)
            if lasts / fastest_pace > 4 * (delay + stretch.window) and lasts > 20 * delay:
                self.swamped, self._swamping_ends = is_doomed, stretch.simulated + delay

    def _fluid_step(self, remaining: float) -> tuple[float, float, float]:
        queues, stretch, tolerance = self._queues, self.stretch, self._limits.tolerance
        fluid, window = stretch.fluid, stretch.window
        waiting, rate, drift = stretch.waiting[fluid], stretch.rate[fluid], stretch.drift[fluid]
        stopped, critical = stretch.stopped[fluid], stretch.critical[fluid]
        error = np.sqrt((rate + 1 / window) / stretch.simulated)
        speed, jitter = np.maximum(np.abs(drift), error), np.where(stopped, 2.0, queues.jitter[fluid])
        # The backlog against which errors are measured. Beyond the timeout, no wait is counted.
        highest = np.maximum(self._peak[fluid], np.minimum(waiting + drift * remaining, queues.limit[fluid]))
        timely = queues.timeout[fluid] * np.maximum(stretch.speed[fluid], rate + 1 / window)
        highest = np.minimum(highest, np.maximum(waiting, timely)) + 1

        is_whole = queues.by_stage(stretch.rate * (queues.is_node & ~fluid)) == 0
        is_exact = queues.is_fed_directly & (~queues.counts_jobs | is_whole | ~queues.is_node)
        magnified = np.where(is_exact, stretch.retried, 1.0)
        # The jobs of a batch in service all have the same work.
        magnified = magnified + np.where(queues.is_unlimited & ~stretch.stopped, queues.variance, 0.0)
        noise = (magnified[fluid] * rate + queues.fast_variance[fluid]) / speed
        coarseness = np.maximum(np.maximum(noise, 2) / tolerance, jitter / math.sqrt(tolerance))
        if queues.is_network:  # Jobs that have left a backlog take K times too long to reach the exit.
            coarseness = np.maximum(coarseness, speed * self._scales.passage / (2 * tolerance))
        if critical.any():
            highest = np.where(critical, stretch.mean_waiting[fluid] + 1, highest)
            coarseness = np.where(critical, jitter / CRITICAL_JITTER, coarseness)
        pace_for_accuracy = max(float(highest @ highest / (highest @ coarseness)), 1.0)

        lasts = min(remaining, float(np.where(drift < -3 * error, waiting / speed, np.inf).max()))
        pace_for_budget = (stretch.real + lasts) / (self._limits.most_windows * window)
        # Batches must stay small beside a queue's limit, even if the stretch then takes more windows.
        batch = float((queues.limit[fluid] / (4 * jitter))[~stretch.is_small[fluid]].min(initial=math.inf))
        pace_for_budget = min(max(batch, pace_for_budget / MOST_OVERRUN), pace_for_budget)
        pace = max(pace_for_accuracy, pace_for_budget if stretch.simulated > 4 * window else 0.0)
        if stretch.simulated < self._limits.most_windows * window:
            # A backlog that is not plainly draining must not be emptied by jitter or noise.
            at_risk = (drift > -3 * error) & ~(stopped | critical)
            pace = min(
                pace, float((waiting / np.maximum(5 * jitter, 4 * noise))[at_risk].min(initial=math.inf))
            )
        pace = max(min(pace, self._finest_count() / COUNTS_PER_BATCH), 1.0)

        error_share = CRITICAL_JITTER / 4 if critical.all() else tolerance
        skipping_error = (
            error_share * (pace / pace_for_accuracy - 1) * float(highest.sum()) / 2
            if pace > pace_for_accuracy
            else 0.0
        )
        halving = float(highest @ highest / (highest @ speed)) / (2 * pace)
        return pace, window if critical.all() else min(max(halving, window / 16), window), skipping_error

    def _finest_count(self) -> float:
        """The jobs that a balancer counts at a fluid node. Its choices need batches far smaller."""
        queues, stretch, finest = self._queues, self.stretch, math.inf
        watched = stretch.fluid & queues.counts_jobs & queues.is_node & (self._state.nodes["weight"] > 0)
        watched &= ~self.swamped
        for index in np.unique(queues.stage[watched & ~stretch.critical]).tolist():
            stage = self._state.stages[index]
            counts = self._state.links["in_flight"][stage["first_link"] :][
                : stage["balancers"] * stage["nodes"]
            ]
            means = counts.reshape(stage["balancers"], -1).mean(axis=0)
            finest = min(finest, float(means[watched[stage["first_node"] :][: stage["nodes"]]].mean()))
        return finest
