"""The examples in /docs. Each runs as it stands."""

from typing import Any

# Outages are frequent and brief, so that a simulation of it ends quickly.
POOL = {
    "arrival_rate": 350,
    "nodes": [
        {"name": "a", "service_rate": 300, "mttf": "1min", "mttr": "0.2s", "address": "a.example.com:8080"},
        {"name": "b", "service_time": "4ms", "mttf": "2min", "mttr": "0.3s", "address": "b.example.com:8080"},
        {"name": "c", "service_rate": 150, "address": "c.example.com:8080"},
    ],
}
PRICED_POOL = {
    "arrival_rate": 350,
    "nodes": [
        {"name": "small", "service_time": "10ms", "min_count": 0, "max_count": 20, "cost": "$0.1/h"},
        {"name": "large", "service_time": "4ms", "min_count": 0, "max_count": 20, "cost": "$0.3/h"},
    ],
}
PIPELINE = {
    "arrival_rate": "5/min",
    "time_unit": "min",
    "stages": [
        {
            "name": "cut",
            "nodes": [
                {"name": "old", "service_time": "10s", "mttf": "1h", "mttr": "2min"},
                {"name": "new", "service_time": "6s", "mttf": "4h", "mttr": "2min"},
            ],
        },
        {"name": "pack", "nodes": [{"name": "line", "service_time": "7s"}]},
    ],
}
MODULATED = {
    "kind": "modulated",
    "states": [
        {"name": "up", "arrival_rate": 2, "service_rate": 3},
        {"name": "down", "arrival_rate": 0, "service_rate": 0},
    ],
    "transitions": [
        {"from": "up", "to": "down", "rate": 0.2, "effect": "flush"},
        {"from": "down", "to": "up", "rate": 0.9},
    ],
}
PRIORITY = {
    "kind": "priority",
    "service_rates": [3],
    "arrivals_up": {"rate": 2},
    "failure_rate": 0.2,
    "repair": {"mean": 1.25, "distribution": "deterministic"},
}
MULTIPROCESSOR = {
    "kind": "multiprocessor",
    "processors": 3,
    "arrival_rate": 2,
    "service_rate": 1.5,
    "failure_rate": 0.25,
    "repair_rate": 1.2,
}
INCIDENTS = """node,start,end
a,2025-01-03T10:00Z,2025-01-03T10:12Z
b,2025-01-20T22:15Z,2025-01-20T23:40Z
a,2025-02-11T04:30Z,2025-02-11T04:34Z
b,2025-03-02T13:00Z,2025-03-02T13:25Z
"""
REQUESTS = "time,node,duration_ms\n" + "".join(
    f"2025-03-02T13:00:{second:02}.{second * 37 % 100:02}Z,{node},{least + second * 7 % 31}\n"
    for second, (node, least) in enumerate([("a", 40), ("a", 40), ("b", 90)] * 20)
)

LOGS = {"estimate": INCIDENTS, "fit": REQUESTS}
SYSTEMS = {"pool": POOL, "pipeline": PIPELINE}
# Where the options' examples suit only one system.
SYSTEMS_BY_ROUTE = {
    **{route: {"pool": POOL} for route in ("sweep", "headroom", "export", "recommend")},
    "cheapest": {"pool": PRICED_POOL},
}
QUEUES = {"modulated": MODULATED, "priority": PRIORITY, "multiprocessor": MULTIPROCESSOR}
# A value for each option that is required.
OPTIONS: dict[str, Any] = {"start": "50", "stop": "500", "target": "20ms"}
# And for others, where the defaults would make a slow or a bare example.
OPTIONS_BY_ROUTE: dict[str, dict[str, Any]] = {
    "recommend": {"format": "nginx", "precision": 0.05},
    "export": {"format": "nginx"},
}
