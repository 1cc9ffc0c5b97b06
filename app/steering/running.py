"""Steering in real time: from the options to a controller, and the loop that drives it."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from threading import Event

from app.balancers.envoy.runtime import EnvoyCluster
from app.balancers.haproxy.runtime import HaproxyBackend
from app.balancers.live import LivePool
from app.options.steer import PROMETHEUS_INTERVAL_SECONDS, SAMPLED_INTERVAL_SECONDS, SteerOptions
from app.reading.units import read_time
from app.steering.answer import SteeringDecision
from app.steering.controller import Controller
from app.steering.copied_config import CopiedConfig
from app.steering.custody import Custody, PoolLock
from app.steering.eds_file import EdsFile
from app.steering.files import WatchedFile
from app.steering.known_nodes import KnownNodes
from app.steering.metrics import MetricsServer
from app.steering.observation import SAMPLES_AN_INTERVAL
from app.steering.policy import Policy
from app.steering.scraped import ScrapedCounts
from solver.errors import Invalid, Unsupported
from solver.system import System

_INTERVALS = (0.1, 3_600.0)
# Reading a large pool may take at most this part of the time.
_READING_SHARE = 0.1
# A trial costs jobs until its errors are seen, so its readings start this close together.
_FIRST_GAP_OF_A_TRIAL = 1 / 16
# For each source, the options that it needs and those that it may have.
_NEEDS = {
    "haproxy": ((), ()),
    "envoy": (("write",), ()),
    "prometheus": (("config", "write"), ("run", "metrics", "match", "node_label")),
}

Listener = Callable[[SteeringDecision], object]


def run(system: System | None, options: SteerOptions, listener: Listener, stop: Event) -> None:
    """Steer until `stop` is set or the duration is over. However it ends, the weights found are put back."""
    duration = math.inf if options.duration is None else read_time(options.duration, name="duration")
    if duration <= 0:
        raise Invalid("The option duration must be above 0.", field="duration")
    with ExitStack() as stack:
        controller = stack.enter_context(connected(system, options))
        listeners = [listener]
        if options.metrics_port is not None:
            server = stack.enter_context(closing(MetricsServer(options.metrics_host, options.metrics_port)))
            listeners.insert(0, server.record)
        try:
            for decision in _decisions(controller, options, time.monotonic() + duration, stop):
                for each in listeners:
                    each(decision)
        finally:
            last = controller.stop()
        if last is not None:
            listener(last)


@contextmanager
def connected(
    system: System | None, options: SteerOptions, clock: Callable[[], float] | None = None
) -> Iterator[Controller]:
    """A controller that has its pool to itself. `clock` is as for `ScrapedCounts`."""
    _check_combination(options)
    interval = interval_of(options)
    known = KnownNodes() if system is None else KnownNodes.of(system)
    with ExitStack() as stack:
        pool = _pool(options, clock, stack)
        balancer_count = known.stage.balancer_count if known.stage else 1
        if pool.is_sampled and balancer_count > 1:
            raise Unsupported(
                "With a balancer_count above 1, this balancer sees only part of each node's jobs, and the "
                "file's servers would mislead. Leave the system file out, or steer from Prometheus."
            )
        record = None
        if options.apply:
            record = stack.enter_context(
                closing(PoolLock(pool.identity, pool.title, options.state_dir))
            ).record
        policy = Policy(interval, options.slow_node, pool.weight_range, balancer_count)
        yield Controller(pool, known, Custody(record), policy, applies=options.apply)


def interval_of(options: SteerOptions) -> float:
    if options.interval is None:
        return PROMETHEUS_INTERVAL_SECONDS if options.prometheus else SAMPLED_INTERVAL_SECONDS
    seconds = read_time(options.interval, name="interval")
    if not _INTERVALS[0] <= seconds <= _INTERVALS[1]:
        raise Invalid("The option interval must be from 100ms to 1h.", field="interval")
    return seconds


def _decisions(
    controller: Controller, options: SteerOptions, end: float, stop: Event
) -> Iterator[SteeringDecision]:
    interval = interval_of(options)
    spacing = interval if options.prometheus else interval / SAMPLES_AN_INTERVAL
    due, gap = time.monotonic() + interval, spacing
    while not stop.is_set() and (now := time.monotonic()) < end:
        is_urgent = controller.sample(now)
        least_gap, gap = (time.monotonic() - now) / _READING_SHARE, min(2 * gap, spacing)
        if is_urgent or now >= due:
            decision = controller.step(now)
            yield decision
            due = now + interval
            if decision.applied and controller.has_doubts and not options.prometheus:
                gap = spacing * _FIRST_GAP_OF_A_TRIAL
        next_sample = now + max(gap, least_gap)
        stop.wait(max(min(next_sample, due, end) - time.monotonic(), 0))


def _check_combination(options: SteerOptions) -> None:
    sources = [name for name in _NEEDS if getattr(options, name)]
    if len(sources) != 1:
        raise Invalid("Give exactly one of the options haproxy, envoy and prometheus.")
    needed, allowed = _NEEDS[sources[0]]
    for name in ("config", "write", *_NEEDS["prometheus"][1]):
        if name in needed and getattr(options, name) is None:
            raise Invalid(f"With {sources[0]}, the option {name} is required.", field=name)
        if name not in (*needed, *allowed) and getattr(options, name) is not None:
            raise Invalid(f"The option {name} has no use with {sources[0]}.", field=name)
    if options.apply and options.write and not os.access(Path(options.write).resolve().parent, os.W_OK):
        raise Invalid(f"Cannot write {options.write}: its folder must exist and be writable.", field="write")


def _pool(options: SteerOptions, clock: Callable[[], float] | None, stack: ExitStack) -> LivePool:
    if options.haproxy:
        return HaproxyBackend(options.haproxy, options.name, will_write=options.apply)
    assert options.write is not None
    if options.envoy:
        cluster = stack.enter_context(closing(EnvoyCluster(options.envoy, options.name)))
        return EdsFile(cluster, Path(options.write))
    assert options.config is not None
    config = WatchedFile(Path(options.config), options.name)
    counts = ScrapedCounts(
        options, interval_of(options), is_route=config.pool().format == "gateway", clock=clock
    )
    return CopiedConfig(config, Path(options.write), options.run, stack.enter_context(closing(counts)))
