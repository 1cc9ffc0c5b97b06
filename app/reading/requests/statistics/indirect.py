"""A node's servers and service times, from a log whose clock is too coarse to show who waited for whom.

Neighbours in the log share their waiting, but not their service. So with r[i] the rank of the i-th response
time, and K a few times the jobs in flight,

    A = the mean over i, and over k from 1 to K, of r[i] r[i + k]

grows with the part that waiting plays. For each number of servers c, service times are found with which a
simulated node gives the logged distribution of response times. Its log is blurred as the real one is, and the
c whose A is the log's is taken. This is indirect inference (Gourieroux, Monfort and Renault, 1993).
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cache

import numpy as np

from app.reading.requests.statistics.profile import Profile
from app.reading.requests.statistics.timeline import Timeline
from app.reading.requests.statistics.visits import NEVER_FULL, Service, Visits, queue_waits, ranks
from solver.arrays import Floats
from solver.system import MAX_SERVERS

# By judgement: the simulation's own noise is then below that of most logs.
_SIMULATED_JOBS, _ROUNDS = 40_000, 14
_BATCHES = 20
# In standard errors of A.
_SHOWS_WAITING, _FITS_TOO, _CONTRADICTS = 3.5, 2.0, 5.0
# Where the log shows no waiting, no more than this share of its times is put down to it.
_UNSEEN_WAITING = 0.03
# Quantiles are matched at these levels, evenly spaced in log-odds.
_LEVELS = 1 / (1 + np.exp(-np.linspace(-5, 5, 21)))

_INFERRED = (
    "The log's clock is too coarse to show who waited for whom, so servers and service_time were inferred by "
    "simulation, and predictions at other weights may be out by more than a tenth. Log times to the "
    "millisecond ($msec in nginx), or give servers"
)
_DRIFTING = (
    "Response times drift in a way that no queue explains, and the log's clock is too coarse to tell that "
    "from waiting. servers is a guess, and service_time rests on it. Log times to the millisecond, or give "
    "servers"
)


@dataclass(frozen=True)
class Setting:
    """What the simulated node shares with the real one."""

    timeline: Timeline
    profile: Profile
    takes_turns: bool
    """Whether the balancer spaces a node's jobs evenly among the others."""


def infer_service(visits: Visits, setting: Setting, sample_size: int, servers: int | None = None) -> Service:
    """The node's servers, unless they are given, and its service times. `sample_size` tries are used."""
    visits = visits[visits.served].busiest(sample_size)
    twin = _Twin(visits, setting)
    if servers:
        return Service(servers, "inferred", twin.service(servers))
    order = np.argsort(visits.arrival + visits.time * (setting.timeline.stamped_at == "end"), kind="stable")
    logged, errors = _likeness(visits.time[order], twin.neighbours)
    # Both the log and the simulation are samples.
    errors *= math.sqrt(1 + len(order) / len(twin.arrivals))

    @cache
    def excess(count: int) -> Floats:
        """How much more alike the simulation's neighbours are than the log's, in standard errors."""
        return (twin.likeness(count)[0] - logged) / errors

    counts = range(1, min(visits.peak, MAX_SERVERS) + 1)

    def fewest(allowed: float) -> int:
        return min(bisect_left(counts, True, key=lambda count: excess(count)[0] <= allowed) + 1, counts[-1])

    # Waiting comes in spells, which swell the log's own errors. So it is judged by those of a node with none.
    idle, idle_errors = twin.likeness(counts[-1])
    if logged[0] - idle[0] < _SHOWS_WAITING * idle_errors[0] * math.sqrt(1 + len(twin.arrivals) / len(order)):
        count = max(fewest(_FITS_TOO + max(excess(counts[-1])[0], 0)), twin.fewest_without_waiting(counts))
        return Service(count, "guess", twin.service(count), NEVER_FULL)
    above = fewest(0.0)
    count = min({max(above - 1, 1), above}, key=lambda count: abs(excess(count)[0]))
    if excess(count)[1] < -_CONTRADICTS:
        return Service(count, "guess", twin.service(count), _DRIFTING)
    return Service(count, "inferred", twin.service(count), _INFERRED)


class _Twin:
    """The simulated node. Every number of servers meets the same random numbers."""

    def __init__(self, visits: Visits, setting: Setting) -> None:
        random = np.random.default_rng(0)
        self.timeline, count = setting.timeline, len(visits.time)
        first, last = np.clip(visits.arrival[[0, -1]], 0, self.timeline.span)
        last = max(last, first + self.timeline.tick)
        low, high = setting.profile.jobs_before(np.array([first, last]))
        spacing = max((high - low) / count, 1.0) if setting.takes_turns else 1.0
        runs = []
        for run in range(math.ceil(_SIMULATED_JOBS / count)):
            steps = np.cumsum(random.gamma(spacing, size=count + 1))
            moments = setting.profile.moments(low + (high - low) * steps[:-1] / steps[-1])
            runs.append(moments + run * (last - first))
        self.arrivals = np.concatenate(runs)
        self.rate = count / (last - first)
        self.logged = np.sort(visits.time)
        self.quantiles = _quantiles(self.logged)
        size = len(self.arrivals)
        self.order = random.permutation(size)
        self.places = random.random(size)
        self.levels = (np.arange(size) + 0.5) / size
        self.start = self.logged[(self.levels * count).astype(int)]
        in_a_tick = 0 if self.timeline.in_order else self.rate * self.timeline.tick
        self.neighbours = min(
            math.ceil(max(2 * self.rate * self.logged.mean(), in_a_tick / 2, 2)), count // 40 + 1
        )
        self.fitted: dict[int, Floats] = {}

    def responses(self, service: Floats, servers: int) -> Floats:
        times = service[self.order]
        return times + queue_waits(self.arrivals, times, servers, times_include_wait=False)

    def service(self, servers: int) -> Floats:
        """Ascending service times that give the logged response times."""
        if servers not in self.fitted:
            times = self.start * min(1, 0.8 * servers / (self.rate * self.start.mean()))
            for round_ in range(_ROUNDS):
                responses = self.responses(times, servers)
                mean, ratio = times.mean(), self.logged.mean() / responses.mean()
                if round_ < _ROUNDS - 3:  # The last rounds settle the mean alone.
                    stretch = self.quantiles / _quantiles(np.sort(responses))
                    times = np.sort(times * np.interp(self.levels, _LEVELS, stretch))
                # Newton's step, with the elasticity that waiting has in heavy traffic.
                load = min(self.rate * mean / servers, 0.99)
                waiting = 1 - mean / responses.mean()
                elasticity = 1 + waiting * (1 / (1 - load) + math.sqrt(servers) - 1)
                step = min(ratio ** (1 / elasticity), (1 + load) / (2 * load))
                times *= mean * step / times.mean()
            self.fitted[servers] = times
        return self.fitted[servers]

    def fewest_without_waiting(self, counts: range) -> int:
        """The fewest servers with which the logged times could be nearly all service."""
        longest = (1 + _UNSEEN_WAITING) * self.start.mean()
        place = bisect_left(
            counts, True, key=lambda count: self.responses(self.start, count).mean() <= longest
        )
        return counts[min(place, len(counts) - 1)]

    def likeness(self, servers: int) -> tuple[Floats, Floats]:
        responses = self.responses(self.service(servers), servers)
        stamps = self.arrivals + responses * (self.timeline.stamped_at == "end")
        if not self.timeline.in_order:
            stamps = stamps // self.timeline.tick + self.places
        return _likeness(responses[np.argsort(stamps)], self.neighbours)


def _quantiles(ascending: Floats) -> Floats:
    return ascending[(_LEVELS * len(ascending)).astype(int)] + 1e-3 * ascending.mean()


def _likeness(times: Floats, neighbours: int) -> tuple[Floats, Floats]:
    """A, and the same for jobs ten times as far apart; and their standard errors, from batch means."""
    scores = ranks(times)
    sums = np.concatenate([[0], np.cumsum(scores)])
    batches = []
    for near, far in ((0, neighbours), (10 * neighbours, 20 * neighbours)):
        count = len(scores) - far
        products = scores[:count] * (sums[far + 1 :] - sums[near + 1 : near + 1 + count]) / (far - near)
        batches.append([part.mean() for part in np.array_split(products, _BATCHES)])
    return np.mean(batches, axis=1), np.std(batches, axis=1, ddof=1) / math.sqrt(_BATCHES) + 1e-9
