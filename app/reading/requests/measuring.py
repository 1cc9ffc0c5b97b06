"""What a request log says of its traffic, its balancer and each of its nodes."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import get_args

import numpy as np

from app.reading.requests.answer import Basis, LoadPoint
from app.reading.requests.log import Codes, Moment, RequestLog
from app.reading.requests.node_fit import NodeFit
from app.reading.requests.statistics.direct import measure_service, service_times
from app.reading.requests.statistics.dispatch import Picks, infer_dispatch, infer_weights
from app.reading.requests.statistics.indirect import Setting, infer_service
from app.reading.requests.statistics.kinds import find_kinds, split_by_slots
from app.reading.requests.statistics.latency import measured_points
from app.reading.requests.statistics.moments import are_ends
from app.reading.requests.statistics.presence import find_presences, find_successors
from app.reading.requests.statistics.profile import fit_profile
from app.reading.requests.statistics.sampled import sampled_service
from app.reading.requests.statistics.service import Service, as_stated
from app.reading.requests.statistics.shape import Shape, fit_shape
from app.reading.requests.statistics.timeline import FINEST_TICK, build_timeline, tick_of
from app.reading.requests.statistics.visits import Visits, joined, overlaid
from solver.arrays import Floats, Indices
from solver.errors import Invalid, TooLarge
from solver.model.dispatch import HaproxyLeastConnections, dispatches_of, rule_named
from solver.system import MAX_NODES, MAX_SERVERS, Balancer, Dispatch, Node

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
# So many of the busiest nodes, and requests in all, decide whether the stamps are starts or ends.
_NODES_FOR_MOMENT, _FOR_MOMENT = 8, 24_000

# The capacity's range is widened by sampling error, and by these shares for what the model leaves out: of
# slots, of a curve, and of either under a coarse clock. Tried in benchmarks/capacity_study.py.
_MARGIN_OF_SLOTS, _MARGIN_OF_CURVES, _MARGIN_OF_COARSE = 0.02, 0.04, 0.1

_AT_ONCE = "servers is a guess: the most seen at once. The capacity may be much lower or much higher"
_TOO_FEW = (
    f"With fewer than {FEWEST_FOR_SERVERS} requests, waiting cannot be told from service. service_time is "
    f"the mean response time, and {_AT_ONCE}"
)
_NO_WAITS = f"The log has service times but no waits, so {_AT_ONCE}"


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
        step = len(log.node) // _FOR_DISPATCH + 1
        self.presences = find_presences(log.node[::step][np.argsort(self.timeline.start[::step])], self.names)
        self.successors = find_successors(self.presences)
        """For each node that was replaced during the log, the node that replaced it."""
        self.retired: dict[int, int] = {}
        """The replaced nodes that the system leaves out, each with the one in its place at the end."""
        self.points: dict[int, list[LoadPoint]] = {}
        """Of each node that has been fitted."""

    @property
    def rate(self) -> float:
        """Of all arrivals, including those that a sampled log leaves out."""
        return self.timeline.rate / self.log.sample

    @property
    def current(self) -> list[int]:
        """The nodes that are not retired."""
        return [code for code in self.names if code not in self.retired]

    def retire(self, codes: Iterable[int]) -> None:
        """Lets each of these replaced nodes count as its successor. Call it before asking for the rule."""
        self.retired = {code: self.successors[code] for code in codes}
        for code, successor in self.retired.items():
            while successor in self.retired:
                successor = self.retired[code] = self.retired[successor]

    def kinds(self, codes: Sequence[int]) -> list[list[int]]:
        """These nodes, grouped where the log cannot tell them apart."""
        if not self.log.includes_waiting:  # Nothing then shows their servers.
            return [[code] for code in codes]
        nodes, kinds = self._visits_by_node, []
        for kind in find_kinds({code: nodes[code] for code in codes}):
            times = nodes[kind[0]].time
            if len(kind) > 1 and self._shows_crowding and self._is_fine(times):
                samples = {code: nodes[code].busiest(_sample_size(len(self.names))) for code in kind}
                kinds += split_by_slots(samples, self._blur(float(times.mean())))
            else:
                kinds.append(kind)
        return kinds

    def fit(
        self, codes: Sequence[int], dispatch: Dispatch | None, stated: Node | None = None, kind_count: int = 1
    ) -> NodeFit | None:
        """The service of one kind of nodes. None if they have no timed success.

        Args:
            codes: Its nodes.
            dispatch: The balancer's rule, if it is known.
            stated: A node with the servers, and any curve, that the user has given them.
            kind_count: How many kinds share the limits on time and on the system's size.
        """
        served = {code: rows[~self.log.failed[rows]] for code in codes for rows in [self._rows_by_node[code]]}
        nodes = {code: self._visits_by_node[code] for code in codes if len(served[code])}
        if not nodes:
            return None
        rows, visits = np.concatenate(list(served.values())), joined(list(nodes.values()))
        logged = self.log.node_time[rows].astype(float)
        service = self._service(list(nodes.values()), logged, dispatch, stated, kind_count)
        times, basis = self._times(service, rows, logged, float(visits.time[visits.served].mean()))
        # The JSON answer repeats a kind's list for each of its nodes.
        points = _SHAPE_POINTS // len(self.names)
        shape = fit_shape(times, min(points, _MOST_A_NODE) if points >= _FEWEST_A_NODE else 0)
        self.points |= {code: measured_points(each, self.log.sample) for code, each in nodes.items()}
        peaks = [self.points[code][-1].rate for code in nodes if self.points[code]]
        rate, size = 1 / float(times.mean()), len(logged) // len(nodes)
        margin = 1 + 2 * shape.cv / math.sqrt(size) + self._model_margin(service, logged)
        return NodeFit(
            node=service.node.slowed(rate),
            slowest=service.slowest.slowed(rate / margin),
            quickest=service.quickest and service.quickest.slowed(rate * margin),
            model=service.model,
            shape=shape,
            servers_basis=service.servers_basis,
            capacity_basis=service.capacity_basis,
            time_basis=basis,
            measured_up_to=min(float(np.median(peaks)), service.node.speed * rate) if peaks else None,
            sample_size=len(logged),
            remark=service.remark,
            overrun=visits.overrun,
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
        if len(self.current) < 2 or not self._shows_crowding:
            return None
        return infer_dispatch(
            self._picks, [servers.get(code, 1) for code in self.current] if servers else None
        )

    def variant_of(self, dispatch: Dispatch) -> Balancer | None:
        """The balancer that wrote the log, if it has a way of its own to level the queues by this rule."""
        usual = rule_named(dispatch, "nginx")
        for balancer in get_args(Balancer):
            if balancer == self.log.format and usual.levels_queues and dispatch in dispatches_of(balancer):
                its = rule_named(dispatch, balancer)
                # Picks that were recognised as level cannot have come from a variant that draws at random.
                return balancer if its.levels_queues and its != usual else None
        return None

    def weights(
        self, dispatch: Dispatch | None, servers: dict[int, int], kinds: Iterable[Sequence[int]]
    ) -> tuple[dict[int, float], Basis]:
        """Each node's share of the requests; or, under a rule where weights are not shares, its weight.

        The nodes of one of `kinds` get one weight, if chance explains the differences in their traffic.
        """
        codes, found, rule = self.current, None, rule_named(dispatch or "random", "nginx")
        if self._shows_crowding:
            found = infer_weights(self._picks, rule, [servers.get(code, 1) for code in codes])
        traffic = self.traffic
        weights = (traffic if found is None else np.bincount(codes, found, len(traffic))).astype(float)
        for kind in () if rule.weights_are_order else kinds:
            members = [code for code in kind if code not in self.retired]
            if members and _are_level(traffic[members], self.requests[members]):
                weights[members] = weights[members].mean()
        shares = (weights[codes] / max(weights[codes].sum(), 1e-9)).tolist()
        is_share = found is None and (rule.follows_weights or not self._shows_crowding)
        return dict(zip(codes, shares, strict=True)), "measured" if is_share else "inferred"

    @property
    def traffic(self) -> Floats:
        """Each node's requests. One that replaced another has those that the whole log would give it."""
        traffic = self.requests.astype(float)
        for code in set(self.retired.values()):
            presence = self.presences[code]
            traffic[code] /= presence.last - presence.first
        return traffic

    @property
    def _shows_crowding(self) -> bool:
        return self.has_times and self.log.sample == 1

    def _times(
        self, service: Service, rows: Indices, logged: Floats, dithered: float
    ) -> tuple[Floats, Basis]:
        """The service times of the successes in `rows`, whose mean response time became `dithered`."""
        times, column = service.times, None if self.log.service is None else self.log.service[rows]
        basis: Basis = "measured"
        if column is not None and np.isfinite(column).any() and not service.node.shares_processors:
            times = column[np.isfinite(column)].astype(float)
        elif times is not logged:
            # Dithering must not move the mean.
            times = times * logged.mean() / dithered
            is_exact = self._is_fine(logged) and service.remark is None and self._shows_crowding
            basis = "measured" if is_exact or times.mean() > 0.98 * logged.mean() else "inferred"
        elif self.log.includes_waiting:
            basis = "inferred"
        if not times.any():  # All were quicker than the clock.
            return np.full(len(times), 0.0005), "guess"
        return times, basis

    def _model_margin(self, service: Service, logged: Floats) -> float:
        if not (self._is_fine(logged) and self._shows_crowding):
            return _MARGIN_OF_COARSE
        if service.model == "slots":
            return _MARGIN_OF_SLOTS
        median = float(np.median(logged))
        return _MARGIN_OF_CURVES + self._blur(median) / median

    def _is_fine(self, times: Floats) -> bool:
        """Whether the clock shows who waited for whom, among these response times."""
        median = float(np.median(times))
        return self._blur(median) < _FINE * median

    def _blur(self, time: float) -> float:
        return math.hypot(self.timeline.blur(time), self.time_tick / math.sqrt(12))

    def _service(
        self,
        nodes: list[Visits],
        logged: Floats,
        dispatch: Dispatch | None,
        stated: Node | None,
        kind_count: int,
    ) -> Service:
        if self.log.sample < 1 and self.log.includes_waiting and logged.any():
            rates = [len(each.time) / (np.ptp(each.arrival) or self.timeline.span) for each in nodes]
            return sampled_service(logged, float(np.mean(rates)) / self.log.sample, stated)
        if stated and stated.shares_processors:
            return as_stated(stated, service_times(nodes, stated))
        if len(logged) < FEWEST_FOR_SERVERS or not self.log.includes_waiting or not logged.any():
            if stated:
                return as_stated(stated, logged)
            return Service(
                node=Node("", 1, servers=min(max(each.peak for each in nodes), MAX_SERVERS)),
                times=logged,
                servers_basis="guess",
                capacity_basis="guess",
                slowest=Node("", 1),
                quickest=None,
                remark=_TOO_FEW if self.log.includes_waiting else _NO_WAITS,
            )
        size, servers = (
            _sample_size(kind_count),
            stated.servers if stated else None,
        )
        if self._is_fine(logged):
            return measure_service(nodes, self._blur(float(logged.mean())), size, servers)
        rule = rule_named(dispatch or "random", "nginx")
        setting = Setting(self.timeline, self.profile, not rule.is_memoryless, rule.counts_jobs)
        return infer_service(nodes, setting, size, servers)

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
        """Whether the busiest nodes look more like queues with the stamps as starts, or as ends."""
        log, nodes = self.log, []
        if not (log.includes_waiting and self._shows_crowding):
            return "start"
        tick, timed = max(tick_of(log.stamp), self.time_tick), ~log.failed & np.isfinite(log.node_time)
        busiest = np.argsort(-self.requests)[:_NODES_FOR_MOMENT]
        for code in busiest:
            rows = np.flatnonzero((log.node == code) & timed)
            rows = rows[np.argsort(log.stamp[rows])[: _FOR_MOMENT // len(busiest)]]
            times = log.node_time[rows].astype(float)
            if len(rows) >= FEWEST_FOR_SERVERS and tick / 3 < _FINE * times.mean():
                times = np.abs(times + self.time_tick * self.random.uniform(-0.5, 0.5, len(rows)))
                nodes.append((log.stamp[rows] - log.stamp[rows[0]], times))
        return "end" if are_ends(nodes, tick / 2) else "start"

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

    @cached_property
    def _visits_by_node(self) -> dict[int, Visits]:
        return {code: self._visits(code, rows) for code, rows in self._rows_by_node.items()}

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
        # A node and those that it replaced hold one place in the balancer's list.
        places = np.searchsorted(
            self.current, [self.retired.get(code, code) for code in range(len(self.requests))]
        )
        holders: list[list[Visits]] = [[] for _ in self.current]
        for code, its in self._by_node(rows).items():
            holders[places[code]].append(self._visits(code, its))
        rows = rows[np.argsort(timeline.start[rows])]
        first = log.node.copy()
        first[log.earlier.request[::-1]] = log.earlier.node[::-1]
        rows = rows[first[rows] >= 0]
        typical = float(log.response[rows].mean()) if len(rows) else 0.0
        return Picks(
            node=places[first[rows]].astype(np.int32),
            moment=timeline.start[rows],
            time=log.response[rows].astype(float),
            visits=[overlaid(each) for each in holders],
            misplaced=timeline.rate * self._blur(typical),
            idle_first=isinstance(
                rule_named("least_connections", self.variant_of("least_connections") or "nginx"),
                HaproxyLeastConnections,
            ),
        )


def _sample_size(count: int) -> int:
    """The tries to fit each of so many nodes or kinds to."""
    return min(max(_FOR_SERVERS // count, 4_000), 50_000)


def _are_level(traffic: Floats, requests: Indices) -> bool:
    """Whether all are within 2% of their mean, beyond 3.5 standard errors of a Poisson count."""
    gaps = np.abs(traffic / max(traffic.mean(), 1e-9) - 1)
    return bool((gaps < 0.02 + 3.5 / np.sqrt(requests + 1)).all())


def _count(nodes: Codes, size: int) -> Indices:
    return np.bincount(nodes + 1, minlength=size + 1)[1:]


def _busiest(arrivals: Floats, count: int) -> tuple[float, float]:
    if len(arrivals) <= count:
        return -math.inf, math.inf
    first = 100 * int(np.argmin(arrivals[count::100] - arrivals[:-count:100]))
    return float(arrivals[first]), float(arrivals[first + count])
