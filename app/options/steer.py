"""The options of `steer`. It connects to other programs, so it has no HTTP route."""

from pydantic import Field

from app.options.base import Options, Quantity, Text
from app.reading.metrics.sources import SourceName
from solver.margin import SLOW_NODE

SAMPLED_INTERVAL_SECONDS = 2.0
PROMETHEUS_INTERVAL_SECONDS = 30.0


class SteerOptions(Options):
    haproxy: Text | None = Field(None, description="HAProxy's stats socket: a path, or HOST:PORT.")
    envoy: Text | None = Field(None, description="The URL of Envoy's admin port. It needs write.")
    prometheus: Text | None = Field(None, description="The URL of Prometheus. It needs config and write.")
    name: Text | None = Field(None, description="The backend, cluster or upstream, if there are several.")
    config: Text | None = Field(None, description="Your balancer's configuration, which is never changed.")
    write: Text | None = Field(
        None, description="Envoy's EDS file, or where to write the copy of config that has the new weights."
    )
    run: Text | None = Field(None, description="A command that loads the copy. It is run without a shell.")
    apply: bool = Field(False, description="Set the weights. Without it, nothing is changed.")
    interval: Quantity | None = Field(
        None,
        description=f"The time between decisions. Default: {SAMPLED_INTERVAL_SECONDS:g}s, or "
        f"{PROMETHEUS_INTERVAL_SECONDS:g}s with Prometheus.",
    )
    duration: Quantity | None = Field(None, description="Stop after this long, as in 10min.")
    slow_node: float = Field(
        SLOW_NODE,
        gt=0,
        le=1,
        description="Stay safe with any one node at this share of its speed; 1 turns that off.",
    )
    metrics: SourceName | None = Field(None, description="Whose metrics to read, if there are several kinds.")
    match: Text | None = Field(None, description='Labels that select the pool\'s metrics, as in job="api".')
    node_label: Text | None = Field(None, description="The label that tells the nodes' metrics apart.")
    metrics_port: int | None = Field(
        None, ge=1, lt=2**16, description="Serve Prometheus metrics on this port."
    )
    metrics_host: Text = Field("127.0.0.1", description="The address to serve them on.")
    state_dir: Text | None = Field(
        None,
        description="Where to keep the weights that were found, for a restart. Default: systemd's "
        "STATE_DIRECTORY, or your own folder for state.",
    )
