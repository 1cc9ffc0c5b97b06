"""What steering shows to Prometheus."""

import time
from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.steering.answer import SteeringDecision
from solver.errors import Invalid

_PREFIX = "apportion_steer_"
_NODE_GAUGES = {
    "found_weight": ("found_weight", "The user's own weight, which a stop puts back."),
    "target_weight": ("target_weight", "The weight that steering is heading for."),
    "service_time": ("service_time_seconds", "The estimated time of one job alone."),
    "in_flight": ("in_flight", "The mean number of jobs at the node."),
    "throughput": ("successes_per_second", "Jobs that the node completed."),
    "error_rate": ("errors_per_second", "Jobs that the node failed."),
}
_POOL_GAUGES = {
    "arrival_rate": ("arrivals_per_second", "The traffic that the weights are planned for."),
    "mean_response_time": ("predicted_mean_seconds", "The predicted mean response time."),
    "gain": ("predicted_gain_ratio", "The part of the mean that the change in hand should save."),
}


class MetricsServer(Collector):
    """Serves the latest decision, so that a node that leaves the pool leaves no series behind."""

    def __init__(self, host: str, port: int) -> None:
        self._latest: SteeringDecision | None = None
        self._decided_at, self._changes = 0.0, 0
        self._actions = Counter(dict.fromkeys(("hold", "set", "restore"), 0))
        registry = CollectorRegistry()
        registry.register(self)
        try:
            self._server, self._thread = start_http_server(port, host, registry)
        except (OSError, UnicodeError) as failure:
            raise Invalid(
                f"Cannot serve metrics on {host}:{port}: {failure}.", field="metrics_port"
            ) from None

    def record(self, decision: SteeringDecision) -> None:
        self._actions[decision.action] += 1
        self._changes += decision.applied
        self._latest, self._decided_at = decision, time.time()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()

    def collect(self) -> Iterator[Metric]:
        decisions = CounterMetricFamily(f"{_PREFIX}decisions", "Decisions made.", labels=["action"])
        for action, count in self._actions.items():
            decisions.add_metric([action], count)
        yield decisions
        yield CounterMetricFamily(f"{_PREFIX}changes", "Changes of weights that were applied.", self._changes)
        if (latest := self._latest) is None:
            return
        yield GaugeMetricFamily(
            f"{_PREFIX}decided_at_seconds", "The Unix time of the last decision.", self._decided_at
        )
        yield GaugeMetricFamily(f"{_PREFIX}blind", "1 if it had no usable data.", latest.arrival_rate is None)
        for field, (name, about) in _POOL_GAUGES.items():
            if (value := getattr(latest, field)) is not None:
                yield GaugeMetricFamily(_PREFIX + name, about, value)
        weights = GaugeMetricFamily(f"{_PREFIX}weight", "The weight in force.", labels=["node"])
        states = GaugeMetricFamily(
            f"{_PREFIX}node_state", "1 for the node's state.", labels=["node", "state"]
        )
        for node in latest.nodes:
            weights.add_metric([node.name], latest.weights[node.name] if latest.applied else node.weight)
            states.add_metric([node.name, node.state], 1)
        yield from (weights, states)
        for field, (name, about) in _NODE_GAUGES.items():
            gauge = GaugeMetricFamily(_PREFIX + name, about, labels=["node"])
            for node in latest.nodes:
                if (value := getattr(node, field)) is not None:
                    gauge.add_metric([node.name], value)
            yield gauge
