"""Options for fitting a system to the metrics in Prometheus. No HTTP route takes them."""

from typing import Literal

from pydantic import Field

from app.options.base import Options, Text
from solver.system import MAX_SERVERS, Balancer, Dispatch


class PrometheusOptions(Options):
    """Those that a request log does not have."""

    prometheus: str | None = Field(
        default=None,
        description="The URL of a Prometheus server, to fit its metrics in place of a log. A bearer token is "
        "read from APPORTION_PROMETHEUS_TOKEN.",
    )
    metrics: Literal["vllm", "otel", "istio", "envoy", "haproxy"] | None = Field(
        default=None, description="Whose metrics to read from Prometheus. By default it is detected."
    )
    match: Text | None = Field(default=None, description='Labels that choose the pool, as in job="api".')
    node_label: Text | None = Field(
        default=None, description="The label that tells nodes apart. By default it is the source's own."
    )


class MetricsOptions(PrometheusOptions):
    since: Text | None = None
    until: Text | None = None
    servers: int | None = Field(default=None, ge=1, le=MAX_SERVERS)
    dispatch: Dispatch | None = None
    balancer: Balancer | None = None
