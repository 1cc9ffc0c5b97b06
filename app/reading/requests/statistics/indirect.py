"""A node's servers and service times, from a log whose clock is too coarse to show who waited for whom.

Neighbours in the log share their waiting, but not their service. So with r[i] the rank of the i-th response
time, and K a few times the jobs in flight,

    A = the mean over i, and over k from 1 to K, of r[i] r[i + k]

grows with the part that waiting plays. For each number of servers c, service times are found with which a
simulated node gives the logged distribution of response times. Its log is blurred as the real one is, and the
c whose A is the log's is taken. This is indirect inference (Gourieroux, Monfort and Renault, 1993).

The same is done for c shared processors. A queue delays short and long jobs alike, while sharing leaves short
jobs short, so the two are told apart by B, which is A with r[i]^2 - 1 in place of r[i].
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from app.reading.requests.answer import Basis
from app.reading.requests.statistics.curves import CORES, Curve
from app.reading.requests.statistics.profile import Profile
from app.reading.requests.statistics.service import NEVER_FULL, Service
from app.reading.requests.statistics.timeline import Timeline
from app.reading.requests.statistics.visits import Visits, busiest_of, queue_waits, ranks
from solver.arrays import Floats
from solver.system import MAX_SERVERS, Node

# By judgement: the simulation's own noise is then below that of most logs.
_SIMULATED_JOBS, _ROUNDS = 40_000, 14
_BATCHES = 20
# In standard errors of A.
_SHOWS_WAITING, _FITS_TOO, _CONTRADICTS = 3.5, 2.0, 5.0
# In chi-square: by this much, sharing must fit better to be chosen, or worse to be ruled out.
_CLEARLY = 6.0
_CORES_STEP, _MOST_STRIDES = 1.1, 6
# Where the log shows no waiting, no more than this share of its times is put down to it.
_UNSEEN_WAITING = 0.03
# Quantiles are matched at these levels, evenly spaced in log-odds.
_LEVELS = 1 / (1 + np.exp(-np.linspace(-5, 5, 21)))

_INFERRED = (
    "The log's clock is too coarse to show who waited for whom, so servers and service_time were inferred by "
    "simulation, and predictions at other weights may be out by more than a tenth. Log times to the "
    "millisecond ($msec in nginx), or give servers"
)
_SHARED = (
    "Requests slow each other down, and the log's clock is too coarse to show how. cores is a guess, the "
    "fewest that fit a simulation. If the node batches, its capacity is higher, and predictions for more "
    "traffic are too slow. Log times to the millisecond ($msec in nginx)"
)
_LEVELLED = (
    "The balancer avoids busy nodes, which hides their limits, and the log's clock is too coarse to make up "
    "for that. The capacity is a guess, from the usual number of requests in flight. It may be higher, and "
    "predictions for more traffic are then too slow. Log times to the millisecond, or give servers"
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
    watches_load: bool = False
    """Whether it avoids busy nodes, which the simulated node's arrivals do not."""


def infer_service(
    nodes: Sequence[Visits], setting: Setting, sample_size: int, servers: int | None = None
) -> Service:
    """The service of nodes that are alike, from `sample_size` tries. `servers` may be known."""
    runs = busiest_of([each[each.served] for each in nodes], sample_size)
    twin = _Twin(runs, setting)
    service = _matching(runs, twin, servers)
    # By Little's law and a standard deviation: so many requests are often in flight under any rule.
    in_flight = twin.rate * float(twin.logged.mean())
    usual = Node("", 1, servers=min(max(round(in_flight + math.sqrt(in_flight)), 1), MAX_SERVERS))
    if servers or usual.speed >= service.node.speed:
        return service
    if setting.watches_load:
        return Service(
            node=usual,
            times=service.times,
            servers_basis="guess",
            capacity_basis="guess",
            slowest=min(usual, service.slowest, key=lambda node: node.speed),
            quickest=None,
            remark=_LEVELLED,
        )
    if service.remark == NEVER_FULL:  # The rule may have been mistaken.
        return replace(service, slowest=min(usual, service.slowest, key=lambda node: node.speed))
    return service


def _matching(runs: Sequence[Visits], twin: "_Twin", servers: int | None) -> Service:
    """That under which the simulated log is most like the real one."""
    peak = min(max(run.peak for run in runs), MAX_SERVERS)
    slots = [Curve("slots", servers=count) for count in range(1, peak + 1)]
    figures = [
        _likeness(
            run.time[np.argsort(run.arrival + run.time * (twin.timeline.stamped_at == "end"), kind="stable")],
            twin.neighbours,
        )
        for run in runs
    ]
    logged, errors = np.mean(figures, axis=0)
    size = len(twin.logged) / len(twin.arrivals)
    # Both the log and the simulation are samples.
    errors *= math.sqrt((1 + size) / len(runs))

    @cache
    def excess(curve: Curve) -> Floats:
        """How much more alike the simulation's neighbours are than the log's, in standard errors."""
        return (twin.likeness(curve)[0] - logged) / errors

    def place(curves: list[Curve], allowed: float) -> int:
        return min(bisect_left(curves, True, key=lambda curve: excess(curve)[0] <= allowed), len(curves) - 1)

    def nearest(curves: list[Curve]) -> Curve:
        above = place(curves, 0.0)
        return min(curves[max(above - 1, 0) : above + 1], key=lambda curve: abs(excess(curve)[0]))

    def ends(curves: list[Curve], chosen: Curve) -> list[Curve]:
        """`chosen`, and the last curve on either side of it that fits too."""
        low = high = curves.index(chosen)
        stride = low // 12 + 1
        while low >= stride and excess(curves[low - stride])[0] <= _FITS_TOO:
            low -= stride
        for _ in range(_MOST_STRIDES):
            if high + stride < len(curves) and excess(curves[high + stride])[0] >= -_FITS_TOO:
                high += stride
        return [curves[low], chosen, curves[high]]

    def misfit(curve: Curve) -> float:
        return float(excess(curve)[0] ** 2 + excess(curve)[2] ** 2)

    # Waiting comes in spells, which swell the log's own errors. So it is judged by those of a node with none.
    idle, idle_errors = twin.likeness(slots[-1])
    if logged[0] - idle[0] < _SHOWS_WAITING * idle_errors[0] * math.sqrt(1 + 1 / size):
        fewest = max(
            place(slots, _FITS_TOO + max(excess(slots[-1])[0], 0)), twin.fewest_without_waiting(slots)
        )
        if servers:
            given = Curve("slots", servers=servers)
            return twin.answer(given, "given", None, [given, slots[min(fewest, servers - 1)]])
        return twin.answer(slots[fewest], "guess", NEVER_FULL, [slots[max(fewest - 1, 0)]], is_bounded=False)
    queue = Curve("slots", servers=servers) if servers else nearest(slots)
    most = min(1.5 * (queue.servers or 1) + 1, peak)
    steps = np.arange(math.log(most) / math.log(_CORES_STEP) + 1)
    cores = [Curve(CORES, float(f"{count:.2g}")) for count in _CORES_STEP**steps]
    # Sharing is slow to simulate, and cannot fit clearly better than a queue that fits well.
    shared = nearest(cores) if misfit(queue) > _CLEARLY else queue
    if misfit(shared) < misfit(queue) - _CLEARLY:
        fewest_cores = ends(cores, shared)[0]
        return twin.answer(fewest_cores, "guess", _SHARED, [fewest_cores], is_bounded=False)
    if servers:
        return twin.answer(queue, "given", None, [queue])
    others = ends(slots, queue) + ([shared] if misfit(shared) < misfit(queue) + _CLEARLY else [])
    if excess(queue)[1] < -_CONTRADICTS:
        return twin.answer(queue, "guess", _DRIFTING, others, is_bounded=False)
    return twin.answer(queue, "inferred", _INFERRED, others)


class _Twin:
    """The simulated node. Every number of servers meets the same random numbers."""

    def __init__(self, runs: Sequence[Visits], setting: Setting) -> None:
        random = np.random.default_rng(0)
        visits = sorted(runs, key=lambda run: float(np.ptp(run.arrival)) / len(run.time))[len(runs) // 2]
        self.timeline, count = setting.timeline, len(visits.time)
        first, last = np.clip(visits.arrival[[0, -1]], 0, self.timeline.span)
        last = max(last, first + self.timeline.tick)
        low, high = setting.profile.jobs_before(np.array([first, last]))
        spacing = max((high - low) / count, 1.0) if setting.takes_turns else 1.0
        repeats = []
        for run in range(math.ceil(_SIMULATED_JOBS / count)):
            steps = np.cumsum(random.gamma(spacing, size=count + 1))
            moments = setting.profile.moments(low + (high - low) * steps[:-1] / steps[-1])
            repeats.append(moments + run * (last - first))
        self.arrivals = np.concatenate(repeats)
        self.rate = count / (last - first)
        self.logged = np.sort(np.concatenate([run.time for run in runs]))
        self.quantiles = _quantiles(self.logged)
        size = len(self.arrivals)
        self.order = random.permutation(size)
        self.places = random.random(size)
        self.levels = (np.arange(size) + 0.5) / size
        self.start = self.logged[(self.levels * len(self.logged)).astype(int)]
        in_a_tick = 0 if self.timeline.in_order else self.rate * self.timeline.tick
        self.neighbours = min(
            math.ceil(max(2 * self.rate * self.logged.mean(), in_a_tick / 2, 2)),
            min(len(run.time) for run in runs) // 40 + 1,
        )
        self.fitted: dict[Curve, Floats] = {}

    def answer(
        self, curve: Curve, basis: Basis, remark: str | None, others: list[Curve], *, is_bounded: bool = True
    ) -> Service:
        """`others` fit the log too."""
        times = self.service(curve)
        nodes: list[Node] = [each.node(times.mean() / self.service(each).mean()) for each in (curve, *others)]
        nodes.sort(key=lambda node: node.speed)
        return Service(
            node=curve.node(),
            times=times,
            servers_basis=basis,
            capacity_basis=basis,
            slowest=nodes[0],
            quickest=nodes[-1] if is_bounded else None,
            model=curve.model,
            remark=remark,
        )

    def responses(self, service: Floats, curve: Curve) -> Floats:
        from app.reading.requests.statistics.kernels import shared_times

        times = service[self.order]
        if curve.servers is None:
            return shared_times(self.arrivals, times, curve.parallelism)
        return times + queue_waits(self.arrivals, times, curve.servers, times_include_wait=False)

    def service(self, curve: Curve) -> Floats:
        """Ascending service times that give the logged response times."""
        if curve not in self.fitted:
            servers = curve.servers or curve.parallelism
            times = self.start * min(1, 0.8 * servers / (self.rate * self.start.mean()))
            for round_ in range(_ROUNDS):
                responses = self.responses(times, curve)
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
            self.fitted[curve] = times
        return self.fitted[curve]

    def fewest_without_waiting(self, curves: list[Curve]) -> int:
        """The position of the first curve under which the logged times could be nearly all service."""
        longest = (1 + _UNSEEN_WAITING) * self.start.mean()
        place = bisect_left(
            curves, True, key=lambda curve: self.responses(self.start, curve).mean() <= longest
        )
        return min(place, len(curves) - 1)

    def likeness(self, curve: Curve) -> tuple[Floats, Floats]:
        responses = self.responses(self.service(curve), curve)
        stamps = self.arrivals + responses * (self.timeline.stamped_at == "end")
        if not self.timeline.in_order:
            stamps = stamps // self.timeline.tick + self.places
        return _likeness(responses[np.argsort(stamps)], self.neighbours)


def _quantiles(ascending: Floats) -> Floats:
    return ascending[(_LEVELS * len(ascending)).astype(int)] + 1e-3 * ascending.mean()


def _likeness(times: Floats, neighbours: int) -> tuple[Floats, Floats]:
    """A, the same for jobs ten times as far apart, and B; and their standard errors, from batch means."""
    scores = ranks(times)
    sums = np.concatenate([[0], np.cumsum(scores)])
    batches = []
    for own, near, far in (
        (scores, 0, neighbours),
        (scores, 10 * neighbours, 20 * neighbours),
        (scores**2 - 1, 0, neighbours),
    ):
        count = len(scores) - far
        products = own[:count] * (sums[far + 1 :] - sums[near + 1 : near + 1 + count]) / (far - near)
        batches.append([part.mean() for part in np.array_split(products, _BATCHES)])
    return np.mean(batches, axis=1), np.std(batches, axis=1, ddof=1) / math.sqrt(_BATCHES) + 1e-9
