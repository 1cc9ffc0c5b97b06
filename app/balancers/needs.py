"""What a stage asks of its balancer, in seconds, and the health checks that meet its detection delay."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from app.reading.units import convert
from solver.margin import SingleOutages, peak_rates
from solver.model.arrivals import mean_factor, sustained_factor
from solver.model.dispatch import rule_of
from solver.system import Balancer, Dispatch, Node, Stage, System

# No check sees an outage at once. Where the system says that one is, a job that finds a node dead is sent
# on instead. A second retry covers an outage that stops several nodes.
STAND_IN_RETRIES = 2
# Enough for a lost SYN to be sent again, which Linux does after a second.
CONNECT_SECONDS = 2.0
# nginx's default wait for an answer.
USUAL_PATIENCE_SECONDS = 60.0
# A lognormal job with a coefficient of variation of 2 outlasts this many means once in 10,000.
_LONG_JOB = 50


@dataclass(frozen=True)
class Needs:
    stage: Stage
    second: float
    """In the stage's own unit of time."""
    rate: float
    """The jobs that arrive in an average second."""
    repair_times: list[float]
    """The mean of each kind of outage that stops any of its nodes."""
    hangs: bool
    """Whether a node that is down can take a job and not answer."""
    neighbours_fail: bool
    """Whether one outage stops two nodes that are listed side by side, and leaves two others."""

    @classmethod
    def of(cls, system: System) -> list[Self]:
        second = convert(1, "s", system.time_unit)
        rates = peak_rates(system) * mean_factor(system) / sustained_factor(system) * second
        found = []
        for stage, rate in zip(system.stages, rates.tolist(), strict=True):
            down = ~SingleOutages.of(system, stage).up
            repair_rates = [node.repair_rate for node in stage.nodes if node.fails] + [
                failure.repair_rate
                for failure in system.shared_failures
                if any(name == stage.name for name, _ in failure.nodes)
            ]
            repair_times = [1 / each / second for each in repair_rates]
            hangs = bool((down & stage.accepts_when_down).any())
            neighbours = (down & np.roll(down, 1, axis=1)).any(axis=1) & ((~down).sum(axis=1) > 1)
            found.append(cls(stage, second, rate, repair_times, hangs, bool(neighbours.any())))
        return found

    def under(self, dispatch: Dispatch, balancer: Balancer | None) -> Self:
        stage = replace(self.stage, dispatch=dispatch, balancer=balancer or self.stage.balancer)
        return replace(self, stage=stage)

    @property
    def has_outages(self) -> bool:
        return bool(self.repair_times)

    @property
    def delay(self) -> float:
        return self.stage.detection_delay / self.second

    @property
    def timeout(self) -> float | None:
        return None if self.stage.timeout is None else self.stage.timeout / self.second

    @property
    def service_time(self) -> float:
        """The slowest node's."""
        return max(map(_time_in_service, self.stage.nodes)) / self.second

    @property
    def patience(self) -> float:
        """A wait that next to no job needs, for where a balancer must be given a limit."""
        return max(USUAL_PATIENCE_SECONDS, math.ceil(_LONG_JOB * self.service_time))

    @property
    def written_timeout(self) -> float | None:
        """None leaves the user's own, unless jobs are so long that a usual one would cut them off."""
        return self.timeout or (self.patience if self.patience > USUAL_PATIENCE_SECONDS else None)

    @property
    def connect_timeout(self) -> float:
        return min(self.timeout or CONNECT_SECONDS, CONNECT_SECONDS)

    @property
    def retries(self) -> int:
        """The stage's own, as far as there are other nodes to try."""
        return min(self.stage.retries, len(self.stage.nodes) - 1)

    @property
    def stand_in_retries(self) -> int:
        is_needed = not self.stage.retries and not self.stage.detection_delay
        return min(STAND_IN_RETRIES, len(self.stage.nodes) - 1) if is_needed else 0

    @property
    def has_queue_limits(self) -> bool:
        return any(node.queue_limit for node in self.stage.nodes)

    @property
    def destroys_jobs(self) -> bool:
        return self.has_outages and any(node.on_failure != "keep" for node in self.stage.nodes)

    def connection_limit(self, node: Node) -> int | None:
        """One balancer's part of the jobs that the node may be given at once."""
        is_held = rule_of(self.stage).holds_jobs and not node.has_unlimited_servers
        limit = node.usable_servers if is_held else node.queue_limit
        return limit and math.ceil(limit / self.stage.balancer_count)


@dataclass(frozen=True)
class ActiveChecks:
    """A node is down after `failures` checks in a row, `interval` apart, fail or outlast `timeout`."""

    interval: float
    timeout: float
    failures: int

    @classmethod
    def meeting(cls, needs: Needs) -> Self:
        """An outage starts halfway between two checks on average, so it is seen after 88% to 92% of the
        delay. Where nodes can hang, one that refuses checks is seen after a quarter of it."""
        # A check may queue behind real jobs, so it is given as long as the delay allows.
        unhurried = max(5.0, math.ceil(5 * needs.service_time))
        if not needs.delay:
            return cls(1.0, unhurried, 3)
        interval = max(math.floor(round(needs.delay * 1000 / (6 if needs.hangs else 4), 6)), 50) / 1000
        return (
            cls(interval, 2 * interval, 2) if needs.hangs else cls(interval, max(unhurried, needs.delay), 4)
        )

    def delay(self, *, hangs: bool) -> float:
        """The longest that an outage goes unseen."""
        return self.failures * (self.interval + hangs * self.timeout)


@dataclass(frozen=True)
class PassiveChecks:
    """A node is left alone for `pause` seconds once `failures` jobs have failed there."""

    failures: int
    pause: int

    @classmethod
    def meeting(cls, needs: Needs) -> Self:
        rate = needs.rate / len(needs.stage.nodes)
        # At least two, so that one dropped connection idles no node. At most ten, so that an outage is still
        # seen soon at night. A system with no delay is given a second.
        window = (needs.delay or 1.0) - (needs.timeout or 0.0) * needs.hangs
        failures = min(max(math.floor(rate * window), 2), 10)
        # After each pause a job tries the dead node. Those should be a twentieth of its jobs at most, and
        # the pause, which holds back a repaired node, a twentieth of an outage.
        longest = min(min(needs.repair_times, default=100.0) / 20, 30.0)
        return cls(failures, max(math.floor(min(20 / max(rate, 1e-9), longest)), 1))

    def delay(self, needs: Needs, timeout: float) -> float:
        """How long an outage goes unseen, at a node with an even share of the jobs."""
        return needs.hangs * timeout + self.failures * len(needs.stage.nodes) / max(needs.rate, 1e-9)


def _time_in_service(node: Node) -> float:
    """Under load, at a node whose jobs slow each other down: with as many as its curve was measured for."""
    if not node.shares_processors:
        return 1 / node.service_rate
    jobs = min(node.usable_servers, float(node.curve_points[0][-1]))
    return float(node.slowdown_at(jobs)) / node.service_rate


def milliseconds(seconds: float) -> int:
    """As nginx and HAProxy take it: at least 1, and within 31 bits."""
    return min(max(round(seconds * 1000), 1), 2_000_000_000)


def duration(seconds: float) -> str:
    """As in 2s or 250ms."""
    whole, rest = divmod(milliseconds(seconds), 1000)
    return f"{milliseconds(seconds)}ms" if rest else f"{whole}s"
