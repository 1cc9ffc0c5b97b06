"""Questions beyond a limit, each as its path and a function that makes its body."""

import gzip
import json

from tests.app.api.asking import SINGLE, varied_pool

MEGABYTE = 2**20
NODE = {"service_rate": 5, "mttf": 100, "mttr": 1}
ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


def pool_of(nodes):
    return json.dumps({"arrival_rate": 1, "nodes": nodes})


OVERSIZED = {
    "body": ("evaluate", lambda: b" " * (9 * MEGABYTE)),
    "chunked body": ("evaluate", lambda: (b" " * MEGABYTE for _ in range(40))),
    "JSON nesting": ("evaluate", lambda: "[" * MEGABYTE),
    "YAML nesting": ("evaluate", lambda: "nodes: " + "[" * MEGABYTE),
    "YAML aliases": ("evaluate", lambda: ALIASES),
    "nodes": ("optimise", lambda: pool_of([NODE] * 100_000)),
    "YAML nodes": ("optimise", lambda: "arrival_rate: 1\nnodes:\n" + "- service_rate: 5\n" * 400_000),
    "CSV nodes": ("optimise?arrival_rate=1", lambda: "name,service_rate\n" + "a,5\n" * 1_000_000),
    "count": ("optimise", lambda: pool_of([NODE | {"count": 10**9}])),
    "counts together": ("optimise", lambda: pool_of([NODE | {"count": 5_000}] * 5_000)),
    "servers": ("optimise", lambda: pool_of([NODE | {"servers": 10**9}])),
    "queue limit": ("optimise", lambda: pool_of([NODE | {"queue_limit": 10**12}])),
    "exact states": ("optimise?method=exact", lambda: json.dumps(varied_pool(40))),
    "table rows": ("optimise?strategy=table&method=exact", lambda: json.dumps(varied_pool(11))),
    "processors": (
        "queue",
        lambda: json.dumps(
            {"kind": "multiprocessor", "processors": 10**6, "arrival_rate": 1, "service_rate": 1}
        ),
    ),
    "sweep points": ("sweep?start=1&stop=2&points=1000000000", lambda: json.dumps(SINGLE)),
    "nodes to recommend for": ("recommend", lambda: pool_of([NODE | {"count": 10**9}])),
    "packed request log": ("fit", lambda: gzip.compress(b"time,node,duration\n" + b" " * 70 * MEGABYTE, 1)),
    "simulation length": (f"simulate?max_jobs={10**18}", lambda: json.dumps(SINGLE)),
}
