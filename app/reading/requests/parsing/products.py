"""Programs whose logs are tables or JSON, and whose documentation fixes what each column holds."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from app.reading.requests.log import Moment
from app.reading.requests.parsing.columns import NAMES, Column
from solver.arrays import Floats

Sample = Mapping[str, Sequence[str]]
"""The first cells of each column, by its `Column.name`."""

_GENERATED_ID = re.compile(r"[0-9a-f-]{32,}")
_FROM_HAPROXY = re.compile(r"\bhaproxy(?:\[\d+\]:|\")")


@dataclass(frozen=True, kw_only=True)
class Product:
    format: str | None
    """Its name in the answer; None keeps that of the container, csv or jsonl."""
    marks: str
    """The columns by which it is recognised."""
    names: Mapping[str, str]
    """For each role that it fills, the columns that may, the better first."""
    stamped_at: Moment
    duration_unit: str = "s"
    clock_unit: str | None = None
    is_request: Callable[[str], bool] | None = None
    """Tests the column with the role `kind`, where not every row is a request that a node served."""
    derive: Callable[[dict[str, Floats]], None] | None = None
    """Works out the node's time from the product's own timers."""
    remark_without_node: str | None = None


def _haproxy_timers(values: dict[str, Floats]) -> None:
    """As in its text log: queueing, connecting and waiting for the headers, and then the transfer."""
    if "node_time" in values:
        for timer in ("wait", "connect"):
            values["node_time"] = values["node_time"] + np.fmax(values.pop(timer, 0.0), 0.0)
        if "response" in values:
            values["transfer"] = values.pop("response") - values["node_time"]


_HAPROXY = Product(
    format="haproxy",
    marks="terminationstate",
    names={
        "time": f"requestdate acceptdate {NAMES['time']}",
        "node": "srvname servername server backendserver upstreamaddr serverip serveraddr serveraddress",
        "pool": "backendname bename backend",
        "node_time": "tr upstreamheadertime timebackendresponse serverresponsetime backendresponsetime "
        "responsetime upstreamresponsetime",
        "response": "ta activetime timeactive totaltime timeduration duration requesttime tt sessionduration",
        "wait": "tw queuetime timequeue waittime",
        "connect": "tc connecttime timebackendconnect upstreamconnecttime",
        "status": "statuscode httpstatuscode httpstatus status st",
        "error": "terminationstate",
        "retries": "retries rc",
        "path": NAMES["path"],
    },
    stamped_at="start",
    duration_unit="ms",
    derive=_haproxy_timers,
)
_LITELLM = Product(
    format="litellm",
    marks="starttime endtime calltype spend",
    names={
        "time": "starttime",
        "end": "endtime",
        "pool": "modelgroup",
        "status": "status",
        "kind": "cachehit",
        "input_tokens": "prompttokens",
        "output_tokens": "completiontokens",
    },
    stamped_at="start",
    duration_unit="ms",
    is_request=lambda cache_hit: cache_hit.casefold() != "true",
)
_TOKENS = {role: NAMES[role] for role in ("input_tokens", "output_tokens")}
_K6 = Product(
    format="k6",
    marks="metricname metricvalue timestamp",
    names={
        "time": "timestamp datatime",
        "response": "metricvalue datavalue",
        "status": "status",
        "kind": "metricname metric",
        "path": "url",
    },
    stamped_at="end",
    duration_unit="ms",
    is_request=lambda metric: metric == "http_req_duration",
)
# Mooncake's public traces count milliseconds from their own start.
_MOONCAKE = Product(
    format=None,
    marks="timestamp inputlength outputlength hashids",
    names={"time": "timestamp", **_TOKENS},
    stamped_at="start",
    clock_unit="ms",
)
PRODUCTS = (
    Product(
        format="traefik",
        marks="start duration servicename downstreamstatus",
        names={
            "time": "start",
            "node": "serviceaddr serviceurl",
            "pool": "servicename",
            "node_time": "originduration",
            "response": "duration",
            "status": "downstreamstatus originstatus",
            "retries": "retryattempts",
            "path": "requestpath",
        },
        stamped_at="start",
        duration_unit="ns",
    ),
    Product(
        format="caddy",
        marks="ts logger duration requesturi",
        names={
            "time": "ts",
            "node": "upstream upstreamaddr upstreamaddress upstreamhostport upstreamhost backend",
            "response": "duration",
            "status": "status",
            "kind": "logger",
            "path": "requesturi",
        },
        stamped_at="end",
        is_request=lambda logger: logger.startswith("http.log.access"),
        remark_without_node="Caddy's log names no backend. To log it, add "
        "`log_append upstream {http.reverse_proxy.upstream.hostport}` to the site.",
    ),
    # Its Latency is the time to the first byte, and its Hostname is the load generator's.
    Product(
        format="jmeter",
        marks="timestamp elapsed label",
        names={
            "time": "timestamp",
            "response": "elapsed",
            "status": "responsecode",
            "error": "success",
            "kind": "responsemessage",
            "path": "url",
        },
        stamped_at="start",
        duration_unit="ms",
        is_request=lambda message: not message.startswith("Number of samples in transaction"),
    ),
    _LITELLM,
    _K6,
    replace(_K6, marks="metric datatime datavalue"),
    _HAPROXY,
    replace(_HAPROXY, marks="frontendname backendname"),
    _MOONCAKE,
    # BurstGPT's public trace counts seconds from its own start.
    Product(
        format=None,
        marks="timestamp requesttokens responsetokens logtype",
        names={"time": "timestamp", **_TOKENS},
        stamped_at="start",
        clock_unit="s",
    ),
)


def product_of(columns: Sequence[Column], sample: Sample, head: str) -> Product | None:
    """The program that wrote these columns, if it is a known one. `head` is the start of the file."""
    names = {column.name for column in columns}
    product = next((each for each in PRODUCTS if names.issuperset(each.marks.split())), None)
    if product is _LITELLM:
        return replace(product, names={**product.names, "node": _deployment_column(sample)})
    if product is None and _FROM_HAPROXY.search(head.partition("\n")[0][:1_000]):
        return _HAPROXY
    if product is None and names == {"timestamp", "inputlength", "outputlength"}:
        stamps = sample["timestamp"]
        return _MOONCAKE if all(stamp.isdigit() and len(stamp) < 10 for stamp in stamps) else None
    return product


def _deployment_column(sample: Sample) -> str:
    """The most readable of LiteLLM's columns that tells each model group's deployments apart."""
    ids = sample.get("modelid", ())
    if any(each and not _GENERATED_ID.fullmatch(each) for each in ids):
        return "modelid"
    present = [name for name in ("apibase", "model", "modelid") if any(sample.get(name, ()))]
    groups = sample.get("modelgroup") or [""] * len(sample["starttime"])

    def deployments(name: str) -> int:
        rows = zip(groups, sample[name], ids or sample[name], strict=True)
        return len({(group, cell) for group, cell, served in rows if cell and served})

    return max(present, key=deployments, default="")
