"""How well a description of a node explains its log, whatever rule sent the jobs.

With c servers that take jobs in order, the log fixes when each job began its service (see `kernels`), and the
number m(t) in service at each moment. If jobs slow each other down, job i has received the work

    S[i] = the integral, over its service, of dt / slowdown(m(t))

(Kleinrock, Time-shared systems: a theoretical treatment, 1967). S[i] depends on no later departure than its
own, d[i], so the Jacobian of the change from departures to work is triangular, and

    log likelihood = sum over i of ln f(S[i]) - ln slowdown(m(d[i]))

The density f is estimated from the S themselves. Too few servers make some S negative; too many, or the wrong
curve, leave the effect of crowding in them. Either lowers the likelihood.
"""

import math
from collections.abc import Sequence

import numpy as np

from app.reading.requests.statistics.visits import Visits, joined
from solver.arrays import Flags, Floats, Indices
from solver.system import Node

# The share of jobs that may contradict the model without deciding the answer.
OUTLIERS = 1e-3
_BINS = 256


class Occupancy:
    """The number of jobs at a node over time, from runs of tries that are played one after another."""

    def __init__(self, runs: Sequence[Visits]) -> None:
        self.visits = visits = joined(runs)
        count = len(visits.time)
        moments = np.concatenate([visits.arrival, visits.arrival + visits.time])
        order = np.argsort(moments, kind="stable")
        places = np.empty(2 * count, np.intp)
        places[order] = np.arange(2 * count)
        self._moments = moments[order]
        self._present = np.cumsum(np.where(order < count, 1, -1))[:-1]
        self._durations = np.diff(self._moments)
        self._ends = places[count:]
        self._starts = {(peak := int(self._present.max())): places[:count]}
        self.peak = peak
        self.judged = np.flatnonzero(np.concatenate([_away_from_edges(run) for run in runs]))
        """The successes whose company is known."""
        at_departure = self._present[self._ends[self.judged] - 1]
        self._departures = np.bincount(at_departure, minlength=peak + 1)
        self._times = np.bincount(at_departure, visits.time[self.judged], peak + 1)

    def work(self, node: Node) -> Floats:
        """Each try's service time, had it been alone."""
        return self._work(node, self._speeds(node))

    def judge(self, node: Node, blur: float) -> tuple[float, float]:
        """The log likelihood of its servers and curve, and the mean work. Times have the error `blur`."""
        speeds = self._speeds(node)
        work = self._work(node, speeds)[self.judged]
        typical = float(self._times @ speeds) / len(work)
        shift = least_time(blur * float(self._departures @ speeds) / len(work), typical)
        value = log_likelihood(work + shift, typical) + float(self._departures @ np.log(speeds))
        return value, max(float(np.maximum(work, 0).mean()), 1e-6 * typical)

    def _speeds(self, node: Node) -> Floats:
        return 1 / node.slowdown_at(np.clip(np.arange(self.peak + 1), 1, node.servers))

    def _work(self, node: Node, speeds: Floats) -> Floats:
        received = np.zeros(len(self._moments))
        np.cumsum(self._durations * speeds[self._present], out=received[1:])
        return received[self._ends] - received[self._first_served(min(node.servers, self.peak))]

    def _first_served(self, servers: int) -> Indices:
        """The event at which each try began its service."""
        if servers not in self._starts:
            moments = self.visits.arrival + self.visits.waits(servers)
            places = np.searchsorted(self._moments, moments - 2 * np.spacing(np.abs(moments)))
            self._starts[servers] = np.minimum(places, len(self._moments) - 1)
        return self._starts[servers]


def _away_from_edges(run: Visits) -> Flags:
    """Near either end of a run, a job shared the node with others that the run lacks."""
    first, last = run.arrival[[0, -1]]
    margin = min(float(np.quantile(run.time, 0.99)), (last - first) / 5)
    inside = run.served & (run.arrival >= first + margin) & (run.arrival <= last - margin)
    return inside if 4 * inside.sum() >= run.served.sum() else run.served


def least_time(blur: float, typical: float) -> float:
    """What to add to service times, so that the logarithm of a short, blurred one is finite."""
    return 4 * blur + 0.02 * typical


def log_likelihood(times: Floats, typical: float) -> float:
    """Under a kernel estimate of the density of their logarithms, with Silverman's rule for its width."""
    floor = OUTLIERS / typical
    kept = times[times > 0.01 * typical]
    logs = np.log(kept)
    if len(logs) < 2:
        return len(times) * math.log(floor)
    width = max(0.9 * float(logs.std()) * len(logs) ** -0.2, 1e-4)
    low = logs.min() - 4 * width
    step = (logs.max() + 4 * width - low) / _BINS
    places = (logs - low) / step
    # Each time is shared between two bins, so that the likelihood is smooth in the times.
    below = places.astype(np.intp)
    shares = places - below
    upper = np.bincount(below, shares, _BINS + 1)
    counts = np.bincount(below, minlength=_BINS + 1) - upper + np.roll(upper, 1)
    reach = min(math.ceil(4 * width / step), _BINS // 2)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) * step / width) ** 2)
    density = np.convolve(counts, kernel / kernel.sum(), "same") / (len(times) * step)
    heights = (density[below] + shares * np.diff(density)[below]) / kept
    outliers = floor / (1 + kept / typical) ** 2
    return float(np.log(heights + outliers).sum()) + (len(times) - len(logs)) * math.log(floor)
