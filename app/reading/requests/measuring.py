"""What a request log says of its traffic, its balancer and each of its nodes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.reading.requests.answer import Basis
from app.reading.requests.log import Codes, Moment, RequestLog
from app.reading.requests.statistics.dispatch import Picks, infer_dispatch, infer_weights
from app.reading.requests.statistics.indirect import Setting, infer_service
from app.reading.requests.statistics.profile import fit_profile
from app.reading.requests.statistics.servers import likelihoods, measure_service
from app.reading.requests.statistics.shape import Shape, fit_shape
from app.reading.requests.statistics.timeline import FINEST_TICK, build_timeline, tick_of
from app.reading.requests.statistics.visits import Service, Visits
from solver.arrays import Floats, Indices
from solver.errors import Invalid, TooLarge
from solver.system import MAX_NODES, MAX_SERVERS, Dispatch

# What the one node of a log with no node column is called.
WHOLE_POOL = "all"
FEWEST_FOR_SERVERS = 50
# These bound time and memory. Each is the log's busiest stretch of so many requests.
_FOR_SERVICE_TIMES, _FOR_SERVERS, _FOR_DISPATCH = 1_000_000, 300_000, 200_000
# Times in all the nodes' lists, which keeps the system inside the limits on YAML and on a request's body.
_SHAPE_POINTS, _MOST_A_NODE, _FEWEST_A_NODE = 40_000, 400, 20
# A clock is fine if it blurs the median response time by less than this share.
# Tried in benchmarks/fit_study.py.
_FINE = 0.08
# In log likelihood.
_CLEARLY_BETTER = 8.0

_TOO_FEW = (
    f"With fewer than {FEWEST_FOR_SERVERS} requests, waiting cannot be told from service. service_time is "
    f"the mean response time, and servers is a guess: the most seen at once"
)
_NO_WAITS = "The log has service times but no waits, so servers is a guess: the most seen at once"


@dataclass(frozen=True)
class NodeFit:
    service_time: float
    shape: Shape
    servers: int
    basis: Basis
    """Of `servers`."""
    time_basis: Basis
    sample_size: int
    remark: str | None
    overrun: float
    """As `Visits.overrun`."""


class Measurement:
    """Nodes are known by their positions in `names`. Times are seconds.

    Raises:
        Invalid: No time passes in the log.
        TooLarge: It has more nodes than a system may.
    """

    def __init__(self, log: RequestLog) -> None:
        self.log = log
        self.random = np.random.default_rng(0)
        size = max(len(log.names), 1)
        self.requests = _count(log.node, size)
        self.errors = _count(log.node[log.failed], size) + _count(log.earlier.node, size)
        self.names = {
            code: log.names[code] if log.names else WHOLE_POOL
            for code in np.flatnonzero(self.requests + self.errors).tolist()
        }
        if not self.names:
            raise Invalid("No request in the log reached a node.")
        if len(self.names) > MAX_NODES:
            raise TooLarge(
                f"The log names {len(self.names):,} nodes; the limit is {MAX_NODES:,}. See node_column."
            )
        self.has_times = bool((np.isfinite(log.node_time) & ~log.failed).any())
        self.time_tick = self._time_tick()
        self.timeline = build_timeline(
            log.stamp, log.response, log.stamped_at or self._likelier_moment(), self.random
        )
        arrivals = self.timeline.arrivals(self.random)
        gaps = np.diff(
            arrivals[:_FOR_SERVICE_TIMES]
            if len(arrivals) > _FOR_SERVICE_TIMES
            else self._gap_moments(arrivals)
        )
        self.arrival_cv = float(gaps.std() / gaps.mean()) if gaps.any() else 0.0
        self.profile = fit_profile(arrivals, self.timeline.span, self.timeline.tick)
        self.stretches = {count: _busiest(arrivals, count) for count in (_FOR_SERVICE_TIMES, _FOR_DISPATCH)}
        points = _SHAPE_POINTS // len(self.names)
        self.shape_points = min(points, _MOST_A_NODE) if points >= _FEWEST_A_NODE else 0

    def node(self, code: int, dispatch: Dispatch | None, servers: int | None = None) -> NodeFit | None:
        """The node's service, given its servers if they are known. None if it has no timed success."""
        rows = self._rows_by_node[code]
        visits = self._visits(code, rows)
        served = rows[~self.log.failed[rows]]
        logged = self.log.node_time[served].astype(float)
        if not len(logged):
            return None
        service = self._service(visits, logged, dispatch, servers)
        times = service.times
        basis: Basis = "measured"
        if self.log.service is not None and np.isfinite(self.log.service[served]).any():
            times = self.log.service[served].astype(float)
            times = times[np.isfinite(times)]
        elif times is not logged:
            # Dithering must not move the mean.
            times = times * logged.mean() / visits.time[visits.served].mean()
            is_exact = self._is_fine(logged) and service.remark is None
            basis = "measured" if is_exact or times.mean() > 0.98 * logged.mean() else "inferred"
        elif self.log.includes_waiting:
            basis = "inferred"
        if not times.any():  # All were quicker than the clock.
            times, basis = np.full(len(times), 0.0005), "guess"
        return NodeFit(
            float(times.mean()),
            fit_shape(times, self.shape_points),
            service.servers,
            service.basis,
            basis,
            len(logged),
            service.remark,
            visits.overrun,
        )

    @cached_property
    def work_shape(self) -> Shape | None:
        """That of `work_column`, if one was given. Raises `Invalid` if it holds no amounts."""
        if self.log.work is None:
            return None
        work = self.log.work[np.isfinite(self.log.work) & ~self.log.failed]
        if not work.any():
            raise Invalid("work_column holds no numbers above 0.", field="work_column")
        return fit_shape(work[:: len(work) // _FOR_SERVICE_TIMES + 1].astype(float), _MOST_A_NODE)

    def dispatch(self, servers: dict[int, int] | None = None) -> Dispatch | None:
        """The rule that the picks show, if any. With the nodes' `servers`, `first_free` is recognised too."""
        if len(self.names) < 2 or not self.has_times:
            return None
        return infer_dispatch(self._picks, [servers.get(code, 1) for code in self.names] if servers else None)

    def weights(self, dispatch: Dispatch | None, servers: dict[int, int]) -> tuple[dict[int, float], Basis]:
        """Each node's share of the requests; or, under a rule where weights are not shares, its weight."""
        found = None
        if dispatch and self.has_times:
            found = infer_weights(self._picks, dispatch, [servers.get(code, 1) for code in self.names])
        weights = self.requests[list(self.names)] if found is None else found
        is_share = found is None and dispatch != "two_choices"
        shares = (weights / max(weights.sum(), 1e-9)).tolist()
        return dict(zip(self.names, shares, strict=True)), "measured" if is_share else "inferred"

    def _is_fine(self, times: Floats) -> bool:
        """Whether the clock shows who waited for whom, among these response times."""
        median = float(np.median(times))
        return self._blur(median) < _FINE * median

    def _blur(self, time: float) -> float:
        return math.hypot(self.timeline.blur(time), self.time_tick / math.sqrt(12))

    def _service(
        self, visits: Visits, logged: Floats, dispatch: Dispatch | None, servers: int | None
    ) -> Service:
        remark = _TOO_FEW if self.log.includes_waiting else _NO_WAITS
        if len(logged) < FEWEST_FOR_SERVERS or not self.log.includes_waiting or not logged.any():
            return Service(
                servers or min(visits.peak, MAX_SERVERS), "guess", logged, None if servers else remark
            )
        size = min(max(_FOR_SERVERS // len(self.names), 4_000), 50_000)
        if self._is_fine(logged):
            return measure_service(visits, self._blur(float(logged.mean())), size, servers)
        setting = Setting(self.timeline, self.profile, takes_turns=dispatch not in (None, "random"))
        return infer_service(visits, setting, size, servers)

    def _time_tick(self) -> float:
        """A few round durations may be exact, so they do not show a coarse clock unless one is 0."""
        sample = self.log.node_time[:10_000][~self.log.failed[:10_000]]
        tick = tick_of(sample)
        return tick if (sample == 0).any() or len(np.unique(sample)) > 10 else min(tick, FINEST_TICK)

    def _gap_moments(self, arrivals: Floats) -> Floats:
        """The stamps themselves where they are starts and seldom share a tick."""
        timeline = self.timeline
        is_exact = timeline.stamped_at == "start" and timeline.rate * timeline.tick < 0.1
        return np.sort(self.log.stamp) if is_exact and not timeline.closed_gaps else arrivals

    def _likelier_moment(self) -> Moment:
        """Whether the busiest node looks more like a queue with its stamps as starts, or as ends."""
        log = self.log
        rows = np.flatnonzero((log.node == self.requests.argmax()) & ~log.failed & np.isfinite(log.node_time))
        rows = rows[np.argsort(log.stamp[rows])[:20_000]]
        times, tick = log.node_time[rows].astype(float), max(tick_of(log.stamp), self.time_tick)
        if len(rows) < FEWEST_FOR_SERVERS or not log.includes_waiting or tick / 3 >= _FINE * times.mean():
            return "start"
        times = np.abs(times + self.time_tick * self.random.uniform(-0.5, 0.5, len(rows)))

        def likelihood(starts: Floats) -> float:
            order = np.argsort(starts)
            return max(
                likelihoods(Visits(starts[order], times[order], np.ones(len(rows), bool)), tick / 2).values()
            )

        gain = likelihood(log.stamp[rows] - times) - likelihood(log.stamp[rows])
        return "end" if gain > _CLEARLY_BETTER else "start"

    def _timed_rows(self, count: int) -> Indices:
        first, last = self.stretches[count]
        start = self.timeline.start
        return np.flatnonzero((start >= first) & (start <= last) & np.isfinite(self.log.node_time))

    def _by_node(self, rows: Indices) -> dict[int, Indices]:
        rows = rows[np.argsort(self.log.node[rows], kind="stable")]
        nodes = self.log.node[rows]
        return {
            code: rows[slice(*np.searchsorted(nodes, np.array([code, code + 1], nodes.dtype)))]
            for code in self.names
        }

    @cached_property
    def _rows_by_node(self) -> dict[int, Indices]:
        """Those of the busiest stretch; or of the whole log, for a node that had few then."""
        found = self._by_node(self._timed_rows(_FOR_SERVICE_TIMES))
        for code, rows in found.items():
            if 10 * len(rows) < min(self.requests[code], 10_000):
                its = np.flatnonzero((self.log.node == code) & np.isfinite(self.log.node_time))
                found[code] = its[:_FOR_SERVICE_TIMES]
        return found

    def _visits(self, code: int, rows: Indices) -> Visits:
        """The last tries in `rows`, and the node's earlier tries of the same period."""
        log, start = self.log, self.timeline.start
        arrival, time = (
            start[rows] + (log.response[rows] - log.node_time[rows]),
            log.node_time[rows].astype(float),
        )
        served = ~log.failed[rows]
        if len(rows) and len(its := np.flatnonzero(log.earlier.node == code)):
            moments = start[log.earlier.request[its]] + log.earlier.offset[its]
            inside = (moments >= arrival.min()) & (moments <= arrival.max())
            arrival, time = (
                np.append(arrival, moments[inside]),
                np.append(time, log.earlier.time[its[inside]]),
            )
            served = np.append(served, np.zeros(inside.sum(), bool))
        time = np.abs(time + self.time_tick * self.random.uniform(-0.5, 0.5, len(time)))
        order = np.argsort(arrival)
        return Visits(arrival[order], time[order], served[order])

    @cached_property
    def _picks(self) -> Picks:
        log, timeline = self.log, self.timeline
        rows = self._timed_rows(_FOR_DISPATCH)
        visits = [self._visits(code, its) for code, its in self._by_node(rows).items()]
        rows = rows[np.argsort(timeline.start[rows])]
        first = log.node.copy()
        first[log.earlier.request[::-1]] = log.earlier.node[::-1]
        rows = rows[first[rows] >= 0]
        typical = float(log.response[rows].mean()) if len(rows) else 0.0
        return Picks(
            node=np.searchsorted(list(self.names), first[rows]).astype(np.int32),
            moment=timeline.start[rows],
            time=log.response[rows].astype(float),
            visits=visits,
            misplaced=timeline.rate * self._blur(typical),
            idle_first=log.format == "haproxy",
        )


def _count(nodes: Codes, size: int) -> Indices:
    return np.bincount(nodes + 1, minlength=size + 1)[1:]


def _busiest(arrivals: Floats, count: int) -> tuple[float, float]:
    if len(arrivals) <= count:
        return -math.inf, math.inf
    first = 100 * int(np.argmin(arrivals[count::100] - arrivals[:-count:100]))
    return float(arrivals[first]), float(arrivals[first + count])
