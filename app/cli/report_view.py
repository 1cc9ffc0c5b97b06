"""A system's report as text. The nodes come first, so that the summary stays in sight under a long list."""

from collections.abc import Iterator
from itertools import groupby

from app.cli.figures import number, probability, rate, share, time
from app.cli.terminal import table
from app.operations import Document

# In a longer list, neighbours with the same figures share a line.
LONG_LIST = 24
LIKELIEST_OUTAGES = 16


def node_name(node: Document) -> str:
    return node["name"] if node.get("stage") is None else f"{node['stage']}.{node['name']}"


def show_report(report: Document) -> Iterator[str]:
    yield _nodes(report)
    if any("sensitivity" in node for node in report["nodes"]):
        yield _sensitivities(report["nodes"])
    for node in report["nodes"]:
        if "queue_length_distribution" in node:
            yield queue_lengths(f"Jobs at {node_name(node)}", node["queue_length_distribution"])
    if "stages" in report:
        yield _stages(report)
    for routed in (report, *report.get("stages", ())):
        if "routing_table" in routed:
            yield _routing_table(routed["routing_table"])
    if "baselines" in report:
        yield _baselines(report)
    yield table([*outcome(report), *_provenance(report)], headed=False)


def _node_table(headings: list[str], rows: list[list[str]]) -> str:
    if len(rows) > LONG_LIST:
        runs = [list(run) for _, run in groupby(rows, key=lambda row: row[1:])]
        rows = [
            [f"{run[0][0]} to {run[-1][0]} (each of {len(run)})", *run[0][1:]] if len(run) > 1 else run[0]
            for run in runs
        ]
    return table([["Node", *headings], *rows])


def _nodes(report: Document) -> str:
    unit, nodes = report["time_unit"], report["nodes"]
    percentiles = list(dict.fromkeys(name for node in nodes for name in node.get("percentiles", ())))
    # A thousand nodes get about 0.1% each.
    decimals = 2 if len(nodes) <= 100 else 4
    rows = [
        [
            node_name(node),
            *(f"{node[name]:.{decimals}%}" for name in ("weight", "traffic_share")),
            share(node["utilisation"]),
            number(node["mean_jobs"]),
            time(node["mean_response_time"], unit),
            *(time(node.get("percentiles", {}).get(name), unit) for name in percentiles),
        ]
        for node in nodes
    ]
    return _node_table(["Weight", "Traffic", "Load", "Mean jobs", "Mean time", *percentiles], rows)


def _sensitivities(nodes: list[Document]) -> str:
    rows = [
        [node_name(node), *(f"{node['sensitivity'][name]:+.3g}%" for name in ("speed", "mttf", "mttr"))]
        for node in nodes
    ]
    title = "How the objective moves when a node's figure rises by 1%"
    return f"{title}\n{_node_table(['Speed', 'MTTF', 'MTTR'], rows)}"


def queue_lengths(title: str, distribution: list[float]) -> str:
    """In ranges that double, since a distribution may have thousands of entries."""
    starts = [0, *(2**power for power in range((len(distribution) - 1).bit_length()))]
    ranges = zip(starts, [*starts[1:], len(distribution)], strict=True)
    rows = [
        [
            f"{start} to {end - 1}" if end - start > 1 else str(start),
            probability(sum(distribution[start:end])),
        ]
        for start, end in ranges
    ]
    return table([[title, "Probability"], *rows])


def _stages(report: Document) -> str:
    unit = report["time_unit"]
    rows = [
        [
            stage["name"] or "",
            rate(stage["arrival_rate"], unit),
            number(stage["mean_jobs"]),
            _with_interval(stage["mean_response_time"], stage.get("half_width_95"), unit),
        ]
        for stage in report["stages"]
    ]
    return table([["Stage", "Arrivals", "Mean jobs", "Mean visit"], *rows])


def _routing_table(entries: list[Document]) -> str:
    names = list(dict.fromkeys(name for entry in entries for name in entry["weights"]))
    rows = [
        [
            ", ".join(entry["down"]) or "(none)",
            probability(entry["probability"]),
            *(share(entry["weights"].get(name, 0)) for name in names),
        ]
        for entry in entries[:LIKELIEST_OUTAGES]
    ]
    rest = len(entries) - len(rows)
    footnote = f"\n{rest} rarer configurations are in the answer that --json prints." if rest else ""
    return table([["Down", "Probability", *names], *rows]) + footnote


def _baselines(report: Document) -> str:
    objective = report["search"]["objective"]
    loses = objective != "loss" and any(each["loss_probability"] for each in report["baselines"].values())

    def row(name: str, value: float | None, loss: float | None, gain: str) -> list[str]:
        figure = probability(value) if objective == "loss" else time(value, report["time_unit"])
        return [name, "overloaded" if value is None else figure, *([probability(loss)] * loses), gain]

    return table(
        [
            [
                "Weights",
                {"mean": "Mean time", "loss": "Lost"}.get(objective, objective),
                *["Lost"] * loses,
                "Gain",
            ],
            row("best", report["search"]["objective_value"], report["loss_probability"], ""),
            *(
                row(name, each["objective_value"], each["loss_probability"], share(each["gain"]))
                for name, each in report["baselines"].items()
            ),
        ]
    )


def _with_interval(value: float | None, half_width: float | None, unit: str) -> str:
    return time(value, unit) + ("" if half_width is None else f" +/- {time(half_width, unit)}")


def outcome(report: Document) -> Iterator[tuple[str, str]]:
    """What becomes of the jobs, in a system or in one queue."""
    unit = report["time_unit"]
    yield (
        "Mean response time",
        _with_interval(report["mean_response_time"], report.get("half_width_95"), unit),
    )
    half_widths = report.get("run", {}).get("percentile_half_widths_95", {})
    for name, value in report.get("percentiles", {}).items():
        yield name, _with_interval(value, half_widths.get(name), unit)
    yield "Throughput", rate(report["throughput"], unit)
    if report["loss_probability"]:
        causes = (
            f"{cause.replace('_', ' ')} {probability(part)}"
            for cause, part in report["loss_by_cause"].items()
            if part
        )
        yield "Lost jobs", f"{probability(report['loss_probability'])} ({', '.join(causes)})"


def method(report: Document) -> str:
    error = report["error_estimate"]
    if error == 0:
        return report["method"]
    size = "unknown" if error is None else f"about {probability(error)}"
    return f"{report['method']}, approximate: error {size}"


def _provenance(report: Document) -> Iterator[tuple[str, str]]:
    if run := report.get("run"):
        counts = f"{run['jobs']:,} jobs and {run['failures']:,} failures in {run['replications']} runs"
        yield "Simulated", f"{counts}, seed {run['seed']}; intervals are 95%"
    else:
        yield "Method", method(report)
    for title, steps in (("Iteration", "rounds"), ("Search", "evaluations")):
        if loop := report.get(title.lower()):
            verdict = "converged" if loop["converged"] else "NOT converged"
            yield title, ", ".join(filter(None, [loop.get("name"), verdict, f"{steps}: {loop[steps]}"]))
    if report.get("search", {}).get("max_loss"):
        yield "Loss allowed", probability(report["search"]["max_loss"])
    if check := report.get("verification"):
        for title, figure in outcome(check):
            yield f"{title}, simulated", figure
