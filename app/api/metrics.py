"""What /metrics shows."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.api.bodies import BodyReader
from app.workers.pool import WorkerPool

SECONDS = (0.005, 0.02, 0.1, 0.5, 2, 10, 60, 300, 900)


class LoadCollector(Collector):
    def __init__(self, pool: WorkerPool, bodies: BodyReader) -> None:
        self._pool, self._bodies = pool, bodies

    def collect(self) -> Iterator[Metric]:
        pool = self._pool
        yield GaugeMetricFamily("apportion_workers_busy", "Workers that are solving.", pool.busy)
        yield GaugeMetricFamily("apportion_requests_waiting", "Requests waiting for a worker.", pool.waiting)
        yield GaugeMetricFamily("apportion_body_bytes", "Request bodies held.", self._bodies.held_bytes)
        yield CounterMetricFamily("apportion_worker_restarts", "Workers replaced.", pool.restarts)


class Metrics:
    def __init__(self, pool: WorkerPool, bodies: BodyReader) -> None:
        registry = self.registry = CollectorRegistry()
        registry.register(LoadCollector(pool, bodies))
        ProcessCollector(registry=registry)
        self.requests = Counter(
            "apportion_requests", "Requests finished.", ("route", "status"), registry=registry
        )
        self.seconds = Histogram(
            "apportion_request_seconds", "Time to answer.", ("route",), buckets=SECONDS, registry=registry
        )
        self.cache_hits = Counter("apportion_cache_hits", "Answers taken from the cache.", registry=registry)
