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
"""

import math
from dataclasses import dataclass

import numpy as np

from solver.arrays import Flags
from solver.simulation.engine.compiled.layout import State
from solver.simulation.engine.model import Model
from solver.simulation.rare_events.queue_states import Queues, Stretch
from solver.simulation.rare_events.scales import MOST_JOBS_SKIPPED, Scales

# In a large pool some queue is always slow to show its state.
SHARE_LEFT_UNKNOWN = 0.02
# A critical queue's jitter over its mean length. Its waits are then out by about a quarter of this.
CRITICAL_JITTER = 0.12
# On `SkipLimits.most_windows`, for the sake of a queue's limit.
MOST_OVERRUN = 16


@dataclass(frozen=True)
class SkipLimits:
    """How much simulation to spend on keeping the error of skipping small."""

    tolerance: float
    """The relative error allowed in a backlog's waits."""
    most_windows: float
    """The windows that a stretch may take before it is skipped regardless."""


class Pacer:
    """Chooses each step of a run."""

    def __init__(self, model: Model, state: State, scales: Scales, skip_limits: SkipLimits) -> None:
        self._queues, self._state, self._scales, self._limits = (
            Queues(model, scales),
            state,
            scales,
            skip_limits,
        )

    def begin_run(self, measuring: float) -> None:
        self._measuring, self._peak = measuring, np.zeros(len(self._state.nodes))

    def begin_stretch(self, burst: float, stopped: Flags) -> None:
        """After an event. `burst` is the profile's, as a time; `stopped` marks the nodes in slow outages."""
        self.stretch = Stretch(self._queues, self._state, max(self._scales.window, 4 * burst), burst, stopped)
        self._settling, self._is_known = 0.0, False

    def next_step(self, remaining: float) -> tuple[int, float, float]:
        """The pace, the time to simulate, and how many more jobs may be waiting than will be counted."""
        stretch = self.stretch
        step = max(stretch.window, self._settling)
        if not self._is_known:
            return 1, remaining if remaining < 1.5 * step else step, 0.0
        if stretch.standing.is_testing:
            return 1, remaining if remaining < 1.5 * stretch.window else stretch.window, 0.0
        if stretch.fluid.any():
            pace, step, skipping_error = self._fluid_step(remaining)
        else:
            step = max(step, self._measuring * self._scales.window)
            pace, skipping_error = remaining / step, 0.0
        whole = int(max(min(pace, 4 * remaining / step, MOST_JOBS_SKIPPED), 1))
        if stretch.unknown.any():  # At full load a queue grows as the root of the time.
            skipping_error += (math.sqrt(whole) - 1) * float(stretch.mean_waiting[stretch.unknown].sum()) / 2
        return whole, remaining / whole if remaining / whole < 2 * step else step, skipping_error

    def review(self, time: float, pace: int) -> None:
        """Takes in the step just made."""
        stretch = self.stretch
        had_backlog = stretch.fluid & (~stretch.critical | self._state.nodes["has_filled"])
        stretch.review(time, pace)
        self._peak = np.where(stretch.emptied, stretch.waiting, np.maximum(self._peak, stretch.waiting))
        has_backlog = (stretch.fluid & ~stretch.critical).any()
        if not self._is_known:
            self._settling += time
            most_windows = self._limits.most_windows / (16 if has_backlog else 2) * stretch.window
            self._is_known = stretch.unknown.mean() <= SHARE_LEFT_UNKNOWN or stretch.simulated >= most_windows
            # A step that looked settled was likelier to have had no fast outage, so one more follows it.
            self._is_known &= not self._queues.fast_length or self._settling > 1.5 * stretch.window
        elif (had_backlog & (self._queues.by_stage(stretch.fluid) == 0)).any():
            # Stage by stage: the last jobs of one backlog would each count K times in the next.
            self._settling, self._is_known = 0.0, False
            stretch.forget_what_settled()

    def _fluid_step(self, remaining: float) -> tuple[float, float, float]:
        queues, stretch, tolerance = self._queues, self.stretch, self._limits.tolerance
        fluid, window = stretch.fluid, stretch.window
        waiting, rate, drift = stretch.waiting[fluid], stretch.rate[fluid], stretch.drift[fluid]
        stopped, critical = stretch.stopped[fluid], stretch.critical[fluid]
        error = np.sqrt((rate + 1 / window) / stretch.simulated)
        speed, jitter = np.maximum(np.abs(drift), error), np.where(stopped, 2.0, queues.jitter[fluid])
        # The backlog against which errors are measured. Beyond the timeout, no wait is counted.
        highest = np.maximum(self._peak[fluid], np.minimum(waiting + drift * remaining, queues.limit[fluid]))
        timely = queues.timeout[fluid] * np.maximum(queues.speed[fluid], rate + 1 / window)
        highest = np.minimum(highest, np.maximum(waiting, timely)) + 1

        is_whole = queues.by_stage(stretch.rate * (queues.is_node & ~fluid)) == 0
        is_exact = queues.is_fed_directly & (~queues.counts_jobs | is_whole | ~queues.is_node)
        noise = (np.where(is_exact, stretch.retried, 1.0)[fluid] * rate + queues.fast_variance[fluid]) / speed
        coarseness = np.maximum(np.maximum(noise, 2) / tolerance, jitter / math.sqrt(tolerance))
        if queues.is_network:  # Jobs that have left a backlog take K times too long to reach the exit.
            coarseness = np.maximum(coarseness, speed * self._scales.passage / (2 * tolerance))
        if critical.any():
            highest = np.where(critical, stretch.mean_waiting[fluid] + 1, highest)
            coarseness = np.where(critical, jitter / CRITICAL_JITTER, coarseness)
        careful = max(float(highest @ highest / (highest @ coarseness)), 1.0)

        lasts = min(remaining, float(np.where(drift < -3 * error, waiting / speed, np.inf).max()))
        hurried = (stretch.real + lasts) / (self._limits.most_windows * window)
        # Batches must stay small beside a queue's limit, even if the stretch then takes more windows.
        batch = float((queues.limit[fluid] / (4 * jitter))[~stretch.is_small[fluid]].min(initial=math.inf))
        hurried = min(max(batch, hurried / MOST_OVERRUN), hurried)
        pace = max(careful, hurried if stretch.simulated > 4 * window else 0.0)
        if stretch.simulated < self._limits.most_windows * window:
            # A backlog that is not plainly draining must not be emptied by jitter or noise.
            at_risk = (drift > -3 * error) & ~(stopped | critical)
            pace = min(
                pace, float((waiting / np.maximum(5 * jitter, 4 * noise))[at_risk].min(initial=math.inf))
            )
        pace = max(min(pace, self._finest_count() / 8), 1.0)

        error_share = CRITICAL_JITTER / 4 if critical.all() else tolerance
        skipping_error = (
            error_share * (pace / careful - 1) * float(highest.sum()) / 2 if pace > careful else 0.0
        )
        halving = float(highest @ highest / (highest @ speed)) / (2 * pace)
        return pace, window if critical.all() else min(max(halving, window / 16), window), skipping_error

    def _finest_count(self) -> float:
        """The jobs that a balancer counts at a fluid node. Its choices need batches far smaller."""
        queues, stretch, finest = self._queues, self.stretch, math.inf
        watched = stretch.fluid & queues.counts_jobs & queues.is_node & (self._state.nodes["weight"] > 0)
        for index in np.unique(queues.stage[watched & ~stretch.critical]).tolist():
            stage = self._state.stages[index]
            counts = self._state.links["in_flight"][stage["first_link"] :][
                : stage["balancers"] * stage["nodes"]
            ]
            means = counts.reshape(stage["balancers"], -1).mean(axis=0)
            finest = min(finest, float(means[watched[stage["first_node"] :][: stage["nodes"]]].mean()))
        return finest
