"""What /metrics shows."""

import os
from collections.abc import Iterator
from contextlib import suppress

import psutil
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.api.uploads import Room
from app.workers.pool import WorkerPool

SECONDS = (0.005, 0.02, 0.1, 0.5, 2, 10, 60, 300, 900)


class LoadCollector(Collector):
    def __init__(self, pool: WorkerPool, room: Room) -> None:
        self._pool, self._room = pool, room
        self._processor_seconds = 0.0

    def collect(self) -> Iterator[Metric]:
        pool = self._pool
        yield GaugeMetricFamily("apportion_workers_busy", "Workers that are solving.", pool.busy)
        yield GaugeMetricFamily("apportion_requests_waiting", "Requests waiting for a worker.", pool.waiting)
        yield GaugeMetricFamily("apportion_body_bytes", "Request bodies held.", self._room.held_bytes)
        yield CounterMetricFamily("apportion_worker_restarts", "Workers replaced.", pool.restarts)
        memory, seconds = self._use_by_workers()
        yield GaugeMetricFamily("apportion_workers_resident_memory_bytes", "The workers' memory.", memory)
        yield CounterMetricFamily(
            "apportion_workers_cpu_seconds", "The workers' processor time, replaced ones included.", seconds
        )

    def _use_by_workers(self) -> tuple[int, float]:
        ended = os.times()
        memory, seconds = 0, ended.children_user + ended.children_system
        for worker in self._pool.workers:
            with suppress(psutil.Error):
                process = psutil.Process(worker.process_id)
                seconds += sum(process.cpu_times()[:2])
                memory += process.memory_info().rss
        # A worker that ends between the two readings is in neither, and a counter must not fall.
        self._processor_seconds = max(self._processor_seconds, seconds)
        return memory, self._processor_seconds


class Metrics:
    def __init__(self, pool: WorkerPool, room: Room) -> None:
        registry = self.registry = CollectorRegistry()
        registry.register(LoadCollector(pool, room))
        ProcessCollector(registry=registry)
        self.requests = Counter(
            "apportion_requests", "Requests finished.", ("route", "status"), registry=registry
        )
        self.seconds = Histogram(
            "apportion_request_seconds", "Time to answer.", ("route",), buckets=SECONDS, registry=registry
        )
        self.cache_hits = Counter("apportion_cache_hits", "Answers taken from the cache.", registry=registry)
