"""A route's figures at given shares, as usual and under stress, and the best shares."""

import heapq
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from app.balancers.behaviour import as_written
from app.balancers.gateway.services import Service, mixed, percentiles_of, route_margin, service_report
from app.balancers.target import Target
from optimise.recommendation import Performance
from optimise.reporting import REPORT_SECONDS
from optimise.request import Request
from solver.arrays import Floats
from solver.balanced.analysis import obstacle
from solver.errors import Infeasible, Unstable
from solver.interface import Question
from solver.margin import SingleOutages, peak_rates
from solver.methods import choose_method
from solver.pool.stand_in import stand_in
from solver.report import Margin, Report
from solver.simulation.method import SIMULATION
from solver.system import System
from solver.wording import rate_text

# The loads at which a Service is solved for the search, and the steps in which the jobs are dealt out.
_LOADS = np.array([0.02, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97, 0.995])
_STEPS = 5_000


class Route:
    def __init__(self, system: System, target: Target, request: Request) -> None:
        self.system, self.target, self.request = system, target, request
        self.services = Service.all_of(system.stages[0])
        self.capacities = np.array(
            [sum(system.nodes[at].capacity for at in each.pods) for each in self.services]
        )
        self._reports: dict[tuple[int, float], Report | None] = {}

    def report(self, shares: Floats, *, is_final: bool = False) -> Report | None:
        """None if a Service is overloaded. Only a final report is worth a long simulation."""
        request, seconds = self.request, REPORT_SECONDS / len(shares)
        reports = [
            service_report(self._pool(at, share), request, seconds) if is_final else self._solved(at, share)
            for at, share in enumerate(shares)
        ]
        if None in reports:
            return None
        report = mixed(self.system, self.services, shares, list(filter(None, reports)), request.percentiles)
        return replace(report, margin=self.margin(shares))

    def margin(self, shares: Floats) -> Margin:
        return route_margin([self._pool(at, share) for at, share in enumerate(shares)], shares)

    def in_surge(self, shares: Floats, surge: float) -> Performance | None:
        return self._stressed(shares * surge, {})

    def in_outages(self, shares: Floats) -> Iterator[tuple[str, Performance | None]]:
        """During each single outage, of which one pod's stands for its fellows'."""
        outages, seen = SingleOutages.of(self.system, self.system.stages[0]), set()
        for name, up in zip(outages.names, outages.up, strict=True):
            left = {at: [pod for pod in each.pods if up[pod]] for at, each in enumerate(self.services)}
            if (counts := tuple(map(len, left.values()))) not in seen:
                seen.add(counts)
                changed = {
                    at: self._written(Service("", pods), self.system, shares[at]) if pods else None
                    for at, pods in left.items()
                    if pods != self.services[at].pods
                }
                yield name, self._stressed(shares, changed)

    def with_slow_pods(self, shares: Floats, speed: float) -> Iterator[tuple[str, Performance | None]]:
        for at, service in enumerate(self.services):
            [stage], first = self.system.stages, service.pods[0]
            nodes = (*stage.nodes[:first], stage.nodes[first].slowed(speed), *stage.nodes[first + 1 :])
            slowed = replace(self.system, stages=(replace(stage, nodes=nodes),))
            yield nodes[first].name, self._stressed(shares, {at: self._written(service, slowed, shares[at])})

    def bounds(self) -> tuple[Floats, Floats]:
        """The lowest and highest share of each Service that keep the limits. Raises if there are none."""
        limits, [stage] = self.request.limits, self.system.stages
        rate, outages = float(peak_rates(self.system)[0]), SingleOutages.of(self.system, stage)
        if self.capacities.sum() <= rate:
            highest = self.system.arrival_rate * self.capacities.sum() / rate
            raise Unstable(
                f"The Services can take at most {rate_text(highest, self.system.time_unit)} in all.",
                max_arrival_rate=highest,
            )
        caps = []
        for service in self.services:
            each = np.minimum(limits.highest_load * stage.capacities_when_up, stage.quotas)[
                service.pods
            ].min()
            up = outages.up[:, service.pods].sum(axis=1).min(initial=len(service.pods))
            if limits.survive and not up:
                raise Infeasible(
                    f"One outage stops the whole Service {service.name}, and a route has no failover between "
                    "Services. Give it more pods, or leave out survive.",
                    field="survive",
                    nearest=None,
                )
            caps.append(each * (up if limits.survive else len(service.pods)) / rate)
        lowest = np.array([len(each.pods) * (limits.min_share or 0.0) for each in self.services])
        if sum(np.minimum(caps, 1)) < 1 or lowest.sum() > 1 or (lowest > caps).any():
            given = [name for name in ("max_load", "survive", "min_share") if getattr(limits, name)]
            raise Infeasible(
                f"No shares for the Services meet {' and '.join(given) or 'their max_rate'}.",
                field=(given or ["max_rate"])[0],
                nearest=None,
            )
        return lowest, np.minimum(caps, 1.0)

    def by_capacity(self) -> Floats:
        """Or the nearest that keep the limits."""
        lowest, highest = self.bounds()
        usual = self.capacities / self.capacities.sum()
        factor = (
            scipy.optimize.brentq(
                lambda each: np.clip(each * usual, lowest, highest).sum() - (1 - 1e-12), 0, 1 / usual.min()
            )
            if lowest.sum() < 1 - 1e-9
            else 0.0
        )
        return np.asarray(np.clip(factor * usual, lowest, highest))

    def best_shares(self) -> Floats:
        """For the mean, or the loss. Each step of traffic goes where it adds least (Fox, 1966), which is
        optimal while each Service's part of the objective is convex in its share."""
        lowest, highest = self.bounds()
        full = self.capacities / peak_rates(self.system)[0]
        steps = np.arange(_STEPS + 2) / _STEPS
        parts = [self._part(at, full[at], steps) for at in range(len(full))]
        counts = np.maximum(np.ceil(lowest * _STEPS - 1e-9).astype(int), 1)

        def price(at: int) -> tuple[float, int]:
            is_open = counts[at] + 1 <= highest[at] * _STEPS and np.isfinite(parts[at][counts[at] + 1])
            return parts[at][counts[at] + 1] - parts[at][counts[at]] if is_open else np.inf, at

        offers = sorted(map(price, range(len(full))))
        while counts.sum() < _STEPS:
            cost, at = heapq.heappop(offers)
            if cost == np.inf:
                return self.by_capacity()
            counts[at] += 1
            heapq.heappush(offers, price(at))
        return np.asarray(counts / counts.sum())

    def _part(self, at: int, full: float, shares: Floats) -> Floats:
        """The Service's share times its mean or its loss. `full` is the share that it can just serve."""
        points = []
        for share in _LOADS * min(full, 1 / _LOADS[-1]):
            pool = self._pool(at, share)
            # The stand-in keeps the loads and the waits, but its jobs take longer by this factor.
            near = (
                stand_in(pool) if obstacle(pool) and choose_method(pool, Question()) is SIMULATION else pool
            )
            if report := service_report(near, Request()):
                alone = [1 / each.nodes[0].service_rate for each in (pool, near)]
                points.append(
                    (share, report.mean_response_time + alone[0] - alone[1], report.loss_probability)
                )
        if len(points) < 2:
            return np.full(len(shares), np.inf)
        solved, times, losses = np.array(points).T
        within = np.clip(shares, solved[0], solved[-1])
        # The reciprocal of a time stays smooth up to saturation.
        time = 1 / scipy.interpolate.PchipInterpolator(solved, 1 / times)(within)
        loss = scipy.interpolate.PchipInterpolator(solved, losses)(within)
        value = loss + 1e-9 * time / times[0] if self.request.measure == "loss" else time
        return np.where(shares <= solved[-1], shares * value, np.inf)

    def _pool(self, at: int, share: float) -> System:
        return self._written(self.services[at], self.system, share)

    def _written(self, service: Service, system: System, share: float) -> System:
        return as_written(service.pool(system, float(share)), self.target)

    def _solved(self, at: int, share: float) -> Report | None:
        if (key := (at, float(share))) not in self._reports:
            self._reports[key] = service_report(self._pool(at, share), self.request)
        return self._reports[key]

    def _stressed(self, shares: Floats, changed: dict[int, System | None]) -> Performance | None:
        """`changed` has the Services that are not as usual; None for one that is wholly down."""
        reports, lost = [], 0.0
        for at, share in enumerate(shares):
            if (pool := changed.get(at)) is None and at in changed:
                lost += share
            elif report := service_report(pool, self.request) if pool else self._solved(at, share):
                reports.append(report)
                lost += share * report.loss_probability
            else:
                return None
        if not reports:
            return None
        done = [report.throughput for report in reports]
        return Performance(
            mean_response_time=float(np.average([each.mean_response_time for each in reports], weights=done)),
            p99=percentiles_of(reports, [99])["p99"],
            loss_probability=float(lost / shares.sum()),
        )
