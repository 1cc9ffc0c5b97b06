"""Each node's counts, from what Prometheus has scraped."""

import math
import time
from collections.abc import Callable, Collection
from dataclasses import replace

from app.balancers.addresses import parse_address
from app.balancers.live import NodeReading
from app.options.steer import SteerOptions
from app.reading.metrics.client import Prometheus
from app.reading.metrics.sources import SOURCES, Matcher, Metric, Selection, parse_matchers, select
from app.reading.text import listed, quoted
from app.steering.known_nodes import host_and_port
from solver.errors import Unreadable

_TIMEOUT_SECONDS = 10.0
# Prometheus's default time between scrapes is a minute.
_OLDEST_SECONDS = 75.0
# A rate needs two scrapes, so its window is doubled as far as this.
_WIDEST_SECONDS = 150.0

Values = dict[str, float]


class ScrapedCounts:
    """Prometheus gives rates, which allow for resets. They are summed here into counters that have none.

    Args:
        is_route: Whether the nodes are the Services of a Gateway API route.
        clock: Unix time to ask about. By default Prometheus answers for its own present time.
    """

    def __init__(
        self,
        options: SteerOptions,
        interval: float,
        *,
        is_route: bool,
        clock: Callable[[], float] | None = None,
    ) -> None:
        assert options.prometheus is not None
        self._prometheus = Prometheus(options.prometheus, timeout=_TIMEOUT_SECONDS)
        self._interval, self._clock = interval, clock
        self._counted: dict[str, NodeReading] = {}
        self._labels: dict[str, str] = {}
        self._read_at: float | None = None
        try:
            self._selection = (is_route and self._at_gateway(options)) or select(
                self._prometheus, options.metrics, options.match, options.node_label, until=self._moment()
            )
        except BaseException:
            self.close()
            raise

    def added_to(self, nodes: tuple[NodeReading, ...]) -> tuple[NodeReading, ...]:
        """Raises `Unreadable` if some node in service has no fresh counts, and is not known to be down."""
        selection, source = self._selection, self._selection.source
        now = self._moment() or time.monotonic()
        seconds, self._read_at = min(now - (self._read_at or now), _WIDEST_SECONDS + self._interval), now
        label, requests = selection.node_label, selection.selector(source.requests)
        ages = self._values(f"time() - max by ({label}) (timestamp({requests}))")
        reachable = self._values(f"max by ({label}) (up)")
        self._labels = {
            node.name: found
            for node in nodes
            if (
                found := _label_of(node, nodes, ages)
                or self._labels.get(node.name)
                or _exact_label(node, reachable)
            )
        }
        serving = [node for node in nodes if node.state == "up"]
        lost = {node.name for node in serving if reachable.get(self._labels.get(node.name, "")) == 0}
        self._check(serving, lost, ages, reachable)
        rates = self._rates(
            {self._labels.get(node.name, "") for node in serving if node.name not in lost} & ages.keys()
        )
        healthy = self._values(selection.total(source.healthy)) if source.healthy else {}

        counted = {}
        for node in nodes:
            key, before = self._labels.get(node.name, ""), self._counted.get(node.name, node)
            requested, failed, timed, in_flight = (each.get(key, 0.0) for each in rates)
            # A job is timed only as it succeeds, so a node that hangs shows in its gauge alone.
            jobs = timed if timed and requested > failed else in_flight
            state = "unreachable" if node.name in lost else "down" if healthy.get(key) == 0 else "up"
            counted[node.name] = node._replace(
                state=state if node.state == "up" else node.state,  # type: ignore[arg-type]
                in_flight=jobs,
                successes=before.successes + max(requested - failed, 0) * seconds,
                errors=before.errors + failed * seconds,
                job_seconds=(before.job_seconds or 0) + jobs * seconds if source.latency else None,
            )
        self._counted = counted
        return tuple(counted.values())

    def close(self) -> None:
        self._prometheus.close()

    def _check(self, serving: list[NodeReading], lost: set[str], ages: Values, reachable: Values) -> None:
        if 2 * len(lost) > len(serving):
            raise Unreadable("Prometheus cannot scrape most of the nodes, so the fault may be its own.")
        labels = {node.name: self._labels.get(node.name, "") for node in serving if node.name not in lost}
        # A node that is scraped may have no counter until its first job.
        if missing := [name for name, key in labels.items() if key not in ages and not reachable.get(key)]:
            label = quoted(self._selection.node_label)
            seen = f" Its label {label} has the {listed('value', sorted(ages))}." if ages else ""
            raise Unreadable(f"Prometheus has no metrics for {listed('node', missing)}.{seen}")
        oldest = max(_OLDEST_SECONDS, 2 * self._interval)
        if stale := [name for name, key in labels.items() if ages.get(key, 0) > oldest]:
            raise Unreadable(f"The metrics are stale, over {oldest:.0f} s old, for {listed('node', stale)}.")

    def _rates(self, wanted: set[str]) -> list[Values]:
        """Requests, errors and seconds of response time, each per second; and the mean jobs in flight."""
        selection, source, seconds = self._selection, self._selection.source, self._interval
        while not wanted <= (requests := self._values(selection.rate(source.requests, seconds))).keys():
            if seconds >= _WIDEST_SECONDS:
                raise Unreadable(
                    f"Prometheus has no rate yet for {listed('node', sorted(wanted - requests.keys()))}."
                )
            seconds *= 2
        timed = self._values(selection.rate(source.latency, seconds, "_sum")) if source.latency else {}
        gauges = [
            self._values(selection.mean(each, seconds)) for each in (source.running, source.waiting) if each
        ]
        return [
            requests,
            self._values(selection.rate(source.errors, seconds)),
            {key: value * source.seconds_per_unit for key, value in timed.items()},
            {key: sum(gauge.get(key, 0.0) for gauge in gauges) for key in wanted},
        ]

    def _values(self, expression: str) -> Values:
        label = self._selection.node_label
        series = self._prometheus.query(expression, self._moment())
        self._prometheus.warnings.clear()  # They would pile up for as long as steering runs.
        values = {each.labels[label]: float(each.values[0]) for each in series if each.labels.get(label)}
        if absurd := [
            key for key, value in values.items() if key in self._labels.values() and math.isnan(value)
        ]:
            raise Unreadable(f"The metrics are not numbers for {listed('node', absurd)}.")
        return values

    def _moment(self) -> float | None:
        return self._clock() if self._clock else None

    def _at_gateway(self, options: SteerOptions) -> Selection | None:
        """Istio's counts from the callers' side, since a Service with no pods reports nothing itself."""
        if options.metrics not in (None, "istio"):
            return None

        def by_caller(metric: Metric) -> Metric:
            others = (each for each in metric.matchers if each.label != "reporter")
            return Metric(metric.name, (Matcher("reporter", "=", "source"), *others))

        istio = SOURCES["istio"]
        assert istio.latency is not None
        source = replace(
            istio,
            requests=by_caller(istio.requests),
            errors=by_caller(istio.errors),
            latency=by_caller(istio.latency),
        )
        selection = Selection(source, parse_matchers(options.match), "destination_service_name")
        is_wanted = options.node_label in (None, selection.node_label)
        return (
            selection
            if is_wanted and self._prometheus.query(selection.total(source.requests), self._moment())
            else None
        )


def _exact_label(node: NodeReading, labels: Collection[str]) -> str | None:
    spellings = {host_and_port(text) for text in (node.name, node.address) if text}
    return next((label for label in labels if host_and_port(label) in spellings), None)


def _label_of(node: NodeReading, nodes: tuple[NodeReading, ...], labels: Collection[str]) -> str | None:
    """By name or address, or else by a host that it has to itself: metrics may have their own port."""
    if exact := _exact_label(node, labels):
        return exact
    host = _host(node.address or node.name)
    alike = [label for label in labels if _host(label) == host]
    is_alone = len(alike) == 1 and sum(_host(each.address or each.name) == host for each in nodes) == 1
    return alike[0] if is_alone else None


def _host(text: str) -> str:
    """For a Kubernetes Service, its name alone."""
    host = address.host if (address := parse_address(text)) else text
    return host.partition(".")[0] if ".svc" in host else host
