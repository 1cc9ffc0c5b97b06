"""A fitted system's figures beside those of its log."""

from collections.abc import Iterator

from app.cli.figures import Units, number, share, with_interval
from app.cli.layout import Table
from app.operations import Document

_HEADINGS = [
    *("Node", "Requests", "Share", "Service time", "cv", "Servers", "Capacity of one, /s", "Its range"),
    *("Mean, measured", "Mean, fitted"),
]
_time = Units("s", "s").time


def show_fit(answer: Document) -> Iterator[str]:
    check = answer["check"]
    kinds: dict[tuple[bool, str], list[Document]] = {}
    for node in check["nodes"]:
        kinds.setdefault(("kind" in node, node.get("kind", node["name"])), []).append(node)
    yield Table([_HEADINGS, *(_row(name, nodes) for (_, name), nodes in kinds.items())])
    rows = (
        [
            name,
            with_interval(_time, each["mean_response_time"], each.get("half_width_95")),
            _time(each["p99"]),
        ]
        for name, each in (("The log", check["log"]), ("The fitted system", check["fitted"]))
    )
    yield Table([["Check", "Mean time", "p99"], *rows])


def _row(name: str, nodes: list[Document]) -> list[str]:
    node = nodes[0]
    low, high = node["capacity_range"]
    return [
        f"{name} ({len(nodes):,} nodes)" if len(nodes) > 1 else name,
        f"{sum(each['requests'] for each in nodes):,}",
        share(sum(each["share"] for each in nodes)),
        _time(node["service_time"]),
        number(node["service_cv"]),
        f"{node['servers']:,} ({node['servers_basis']})" if node["model"] == "slots" else node["model"],
        f"{number(node.get('capacity'))} ({node['capacity_basis']})",
        f"{number(low)} or more" if high is None else f"{number(low)} to {number(high)}",
        _time(_mean(nodes, "response_time")),
        _time(_mean(nodes, "fitted_response_time")),
    ]


def _mean(nodes: list[Document], field: str) -> float | None:
    """Over the nodes' requests."""
    pairs = [(node[field], node["requests"] or 1) for node in nodes if node[field] is not None]
    return sum(time * count for time, count in pairs) / sum(count for _, count in pairs) if pairs else None
