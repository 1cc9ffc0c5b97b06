"""Which metrics each program has for its backends, and PromQL that selects them.

PromQL is written here alone. Label names are checked and values are quoted, so a user's text stays text.
"""

import json
import re
from dataclasses import dataclass, replace
from typing import Literal

from app.reading.metrics.client import Prometheus
from app.reading.text import quoted
from solver.errors import Invalid
from solver.wording import either

SourceName = Literal["vllm", "otel", "istio", "envoy", "haproxy"]

_LABEL = r"[A-Za-z_][A-Za-z0-9_]*"
_MATCHER = re.compile(
    rf"""\s*({_LABEL})\s*(=~|!~|!=|=)\s*("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[^\s,"'{{}}]+)\s*(?:,|\Z)""",
    re.DOTALL,
)
_FAILED = "5..|429|499|0"


@dataclass(frozen=True)
class Matcher:
    label: str
    operator: str
    value: str

    def __str__(self) -> str:
        return f"{self.label}{self.operator}{json.dumps(self.value, ensure_ascii=False)}"


@dataclass(frozen=True)
class Metric:
    name: str
    matchers: tuple[Matcher, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Source:
    title: str
    node_label: str
    """The label that tells backends apart, unless the user names another."""
    pool_label: str | None
    """The label that tells one pool from another."""
    requests: Metric
    """A counter of all requests, failed ones included."""
    errors: Metric
    """A counter of those that failed. It may have no series until one does."""
    latency: Metric | None = None
    """A histogram of the successes' response times: the name that _sum, _count and _bucket follow."""
    seconds_per_unit: float = 1.0
    """Of `latency`."""
    running: Metric | None = None
    """A gauge of the requests at the backend, apart from any in `waiting`."""
    waiting: Metric | None = None
    healthy: Metric | None = None
    """A gauge that is 0 while the backend is down. Without one, `up` shows whether its scrape succeeded."""
    other_node_label: str | None = None
    """Used where the series lack `node_label`."""
    names_addresses: bool = False
    """Whether that label holds the address that requests go to."""
    blind_spot: str | None = None
    """What a fit must say that these metrics leave out."""


def _metric(name: str, *matchers: tuple[str, str, str]) -> Metric:
    return Metric(name, tuple(Matcher(*each) for each in matchers))


_AT_DESTINATION = ("reporter", "!=", "source")

SOURCES: dict[SourceName, Source] = {
    "vllm": Source(
        title="vLLM",
        node_label="instance",
        pool_label="model_name",
        requests=_metric("vllm:request_success_total"),
        errors=_metric("vllm:request_success_total", ("finished_reason", "=~", "abort|error")),
        latency=_metric("vllm:e2e_request_latency_seconds"),
        running=_metric("vllm:num_requests_running"),
        waiting=_metric("vllm:num_requests_waiting"),
        names_addresses=True,
        blind_spot="vLLM's times leave out the network. Requests are taken to be as long at every load.",
    ),
    "otel": Source(
        title="OpenTelemetry",
        node_label="instance",
        pool_label="job",
        requests=_metric("http_server_request_duration_seconds_count"),
        errors=_metric(
            "http_server_request_duration_seconds_count", ("http_response_status_code", "=~", _FAILED)
        ),
        latency=_metric("http_server_request_duration_seconds", ("http_response_status_code", "!~", _FAILED)),
        running=_metric("http_server_active_requests"),
        blind_spot="OpenTelemetry's times begin when the application takes a request. If requests queue "
        "before then, as for a worker, the capacity is overstated and predictions are too quick.",
    ),
    "istio": Source(
        title="Istio",
        node_label="pod",
        pool_label="destination_service",
        requests=_metric("istio_requests_total", _AT_DESTINATION),
        errors=_metric("istio_requests_total", _AT_DESTINATION, ("response_code", "=~", _FAILED)),
        latency=_metric(
            "istio_request_duration_milliseconds", _AT_DESTINATION, ("response_code", "!~", _FAILED)
        ),
        seconds_per_unit=0.001,
        other_node_label="destination_workload",
    ),
    "envoy": Source(
        title="Envoy",
        node_label="envoy_endpoint_address",
        pool_label="envoy_cluster_name",
        requests=_metric("envoy_cluster_endpoint_rq_total"),
        errors=_metric("envoy_cluster_endpoint_rq_error"),
        running=_metric("envoy_cluster_endpoint_rq_active"),
        healthy=_metric("envoy_cluster_endpoint_healthy"),
        names_addresses=True,
        blind_spot="Envoy's times come from samples of the requests in flight, and leave out its own queue.",
    ),
    "haproxy": Source(
        title="HAProxy",
        node_label="server",
        pool_label="proxy",
        requests=_metric("haproxy_server_sessions_total"),
        errors=_metric("haproxy_server_http_responses_total", ("code", "=", "5xx")),
        running=_metric("haproxy_server_current_sessions"),
        waiting=_metric("haproxy_server_current_queue"),
        healthy=_metric("haproxy_server_status", ("state", "=", "UP")),
        blind_spot="HAProxy's times come from samples of the requests in flight. They leave out the "
        "backend's queue, so if servers reach their maxconn, give it as servers.",
    ),
}


@dataclass(frozen=True)
class Selection:
    """One pool's series. Each method gives PromQL with one series for each node, labelled `node_label`."""

    source: Source
    matchers: tuple[Matcher, ...]
    node_label: str

    def selector(self, metric: Metric, suffix: str = "") -> str:
        return f"{metric.name}{suffix}{{{','.join(map(str, metric.matchers + self.matchers))}}}"

    def total(self, metric: Metric, suffix: str = "") -> str:
        """The latest value of a counter or a gauge."""
        return f"sum by ({self.node_label}) ({self.selector(metric, suffix)})"

    def rate(self, metric: Metric, seconds: float, suffix: str = "") -> str:
        """A counter's increase a second, allowing for resets. The window must hold two scrapes."""
        labels = f"{self.node_label}, le" if suffix == "_bucket" else self.node_label
        return f"sum by ({labels}) (rate({self.selector(metric, suffix)}{window(seconds)}))"

    def mean(self, metric: Metric, seconds: float) -> str:
        """A gauge's mean over the window."""
        return f"sum by ({self.node_label}) (avg_over_time({self.selector(metric)}{window(seconds)}))"

    def most(self, metric: Metric, seconds: float) -> str:
        """A gauge's highest value in the window."""
        return f"sum by ({self.node_label}) (max_over_time({self.selector(metric)}{window(seconds)}))"


def window(seconds: float) -> str:
    return f"[{max(round(seconds * 1000), 1)}ms]"


def parse_matchers(text: str | None) -> tuple[Matcher, ...]:
    """Those of text such as `job="api", zone=~"eu-.*"`. Raises `Invalid` if it holds anything else."""
    inner = (text or "").strip()
    inner = inner[1:-1].strip() if inner.startswith("{") and inner.endswith("}") else inner
    matchers, position = [], 0
    while position < len(inner):
        if not (found := _MATCHER.match(inner, position)):
            raise Invalid(
                f'match must be label matchers such as job="api",zone=~"eu-.*", not {quoted(text)}.',
                field="match",
            )
        label, operator, value = found.groups()
        if value[0] in "\"'":
            value = re.sub(r"""\\([\\"'])""", r"\1", value[1:-1])
        matchers.append(Matcher(label, operator, value))
        position = found.end()
    return tuple(matchers)


def select(
    prometheus: Prometheus,
    metrics: SourceName | None = None,
    match: str | None = None,
    node_label: str | None = None,
    *,
    until: float | None = None,
    seconds: float = 300.0,
) -> Selection:
    """The one pool that these options name, among the series of the `seconds` before `until` (or now).

    Raises:
        Invalid: An option is malformed, or they name no pool or several. The message lists the choices.
        Unreadable: As `Prometheus` does.
    """
    matchers = parse_matchers(match)
    if node_label is not None and not re.fullmatch(_LABEL, node_label):
        raise Invalid(
            f"node_label must be the name of a label, not {quoted(node_label)}.", field="node_label"
        )
    found: dict[SourceName, tuple[Selection, list[dict[str, str]]]] = {}
    for name in [metrics] if metrics else SOURCES:
        source = SOURCES[name]
        selection = Selection(source, matchers, node_label or source.node_label)
        labels = ", ".join(filter(None, [selection.node_label, source.other_node_label, source.pool_label]))
        present = f"count_over_time({selection.selector(source.requests)}{window(seconds)})"
        if series := prometheus.query(f"count by ({labels}) ({present})", until):
            found[name] = selection, [each.labels for each in series]
    if not found:
        wanted = ", ".join(SOURCES[name].requests.name for name in ([metrics] if metrics else SOURCES))
        raise Invalid(
            f"Prometheus has no series in that period of {wanted}"
            f"{f' with {quoted(match)}' if matchers else ''}."
        )
    if len(found) > 1:
        raise Invalid(
            f"Prometheus has several kinds of metrics. Choose one with metrics: {either(list(found))}.",
            field="metrics",
        )
    [(selection, labels_found)] = found.values()
    other = selection.source.other_node_label
    if other and not node_label and not any(selection.node_label in labels for labels in labels_found):
        selection = replace(selection, node_label=other)
    _check_one_pool(selection, labels_found)
    return selection


def _check_one_pool(selection: Selection, series: list[dict[str, str]]) -> None:
    if not any(selection.node_label in labels for labels in series):
        raise Invalid(
            f"{selection.source.requests.name} has no label {quoted(selection.node_label)}. Name the label "
            "that tells the nodes apart with node_label.",
            field="node_label",
        )
    label = selection.source.pool_label
    if label is None or label in (selection.node_label, *(each.label for each in selection.matchers)):
        return
    if len(pools := sorted({labels.get(label, "") for labels in series})) > 1:
        choices = ", ".join(quoted(str(Matcher(label, "=", pool))) for pool in pools[:8])
        raise Invalid(
            f"These metrics are of {len(pools)} pools. Choose one with match: {choices}.", field="match"
        )
