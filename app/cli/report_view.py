"""A system's report as text. The nodes come first, so that the summary stays in sight under a long list."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from statistics import fmean

from app.cli.figures import NEGLIGIBLE, Units, elasticity, number, probability, share, weight, with_interval
from app.cli.layout import Table
from app.operations import Document

# In a longer list, neighbours with the same figures share a line.
LONG_LIST = 24
LIKELIEST_OUTAGES = 16


def node_name(node: Document) -> str:
    """NODE, or STAGE.NODE in a network."""
    return node["name"] if node.get("stage") is None else f"{node['stage']}.{node['name']}"


def show_report(report: Document) -> Iterator[str]:
    """The tables and paragraphs, in order, of a report in its JSON form."""
    yield _nodes(report)
    if any("sensitivity" in node for node in report["nodes"]):
        yield "How the objective moves when a node's figure rises by 1%:"
        yield _sensitivities(report["nodes"])
    for node in report["nodes"]:
        if "queue_length_distribution" in node:
            yield queue_lengths(f"Jobs at {node_name(node)}", node["queue_length_distribution"])
    if "stages" in report:
        yield _stages(report)
    for routed in (report, *report.get("stages", ())):
        if "routing_table" in routed:
            yield from _routing_table(routed["routing_table"])
    if "baselines" in report:
        yield _baselines(report)
        if report.get("margin"):
            yield _margins(report)
    units = Units.of(report)
    yield Table([*outcome(report, units), *_margin(report), *_provenance(report)], headed=False)


def kinds_of(nodes: list[Document]) -> list[tuple[str, list[Document]]]:
    """The lines of a table: nodes of one kind and one weight share a line, and any other has its own."""
    groups: dict[tuple[object, ...], list[Document]] = {}
    for node in nodes:
        key = (node.get("stage"), node.get("kind"), node.get("kind") or node["name"], f"{node['weight']:.3g}")
        groups.setdefault(key, []).append(node)
    sizes = Counter((node.get("stage"), node.get("kind")) for node in nodes)

    def title(members: list[Document]) -> str:
        first = members[0]
        if len(members) == 1:
            return node_name(first)
        if len(members) == sizes[first.get("stage"), first["kind"]]:
            return f"{node_name(first | {'name': first['kind']})} (each of {len(members)})"
        return f"{node_name(first)} and {len(members) - 1} more (each)"

    return [(title(members), members) for members in groups.values()]


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def _node_table(headings: list[str], rows: list[list[str]]) -> str:
    if len(rows) > LONG_LIST:
        runs = [list(run) for _, run in groupby(rows, key=lambda row: row[1:])]
        rows = [
            [f"{run[0][0]} to {run[-1][0]} (each of {len(run)})", *run[0][1:]] if len(run) > 1 else run[0]
            for run in runs
        ]
    return Table([["Node", *headings], *rows])


def _nodes(report: Document) -> str:
    units, nodes = Units.of(report), report["nodes"]
    percentiles = list(dict.fromkeys(name for node in nodes for name in node.get("percentiles", ())))
    # A thousand nodes get about 0.1% each.
    decimals = 2 if len(nodes) <= 100 else 4

    def cells(members: list[Document]) -> Iterator[str]:
        def figure(name: str) -> float:
            return fmean(node[name] for node in members)

        is_idle = figure("traffic_share") < NEGLIGIBLE
        yield from (weight(figure(name), decimals) for name in ("weight", "traffic_share"))
        yield share(figure("utilisation"))
        yield number(0 if is_idle and figure("mean_jobs") < NEGLIGIBLE else figure("mean_jobs"))
        times = [[node["mean_response_time"] for node in members]]
        times += [[node.get("percentiles", {}).get(name) for node in members] for name in percentiles]
        # An idle node's times are those of the rare jobs that it gets while the others are down.
        yield from (units.time(None if is_idle else _mean(each)) for each in times)
        if "cost" in report:
            yield units.money(figure("cost"))

    headings = ["Weight", "Traffic", "Load", "Mean jobs", "Mean time", *percentiles]
    rows = [[title, *cells(members)] for title, members in kinds_of(nodes)]
    return _node_table([*headings, *["Cost"] * ("cost" in report)], rows)


def _sensitivities(nodes: list[Document]) -> str:
    rows = [
        [
            title,
            *(
                elasticity(fmean(node["sensitivity"][name] for node in members))
                for name in ("speed", "mttf", "mttr")
            ),
        ]
        for title, members in kinds_of(nodes)
    ]
    return _node_table(["Speed", "MTTF", "MTTR"], rows)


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
    return Table([[title, "Probability"], *rows])


def _stages(report: Document) -> str:
    units = Units.of(report)
    rows = [
        [
            stage["name"] or "",
            units.rate(stage["arrival_rate"]),
            number(stage["mean_jobs"]),
            units.time_within(stage["mean_response_time"], stage.get("half_width_95")),
        ]
        for stage in report["stages"]
    ]
    return Table([["Stage", "Arrivals", "Mean jobs", "Mean visit"], *rows])


def _routing_table(entries: list[Document]) -> Iterator[str]:
    names = list(dict.fromkeys(name for entry in entries for name in entry["weights"]))
    rows = [
        [
            ", ".join(entry["down"]) or "(none)",
            probability(entry["probability"]),
            *(weight(entry["weights"].get(name, 0)) for name in names),
        ]
        for entry in entries[:LIKELIEST_OUTAGES]
    ]
    yield Table([["Down", "Probability", *names], *rows])
    if rest := len(entries) - len(rows):
        yield f"{rest} rarer configurations are in the JSON answer."


def _baselines(report: Document) -> str:
    objective, units = report["search"]["objective"], Units.of(report)
    loses = objective != "loss" and any(each["loss_probability"] for each in report["baselines"].values())
    priced = "cost" in report

    def row(name: str, value: float | None, answer: Document, gain: str) -> list[str]:
        figure = probability(value) if objective == "loss" else units.time(value)
        extras = [probability(answer["loss_probability"])] * loses + [
            units.money(answer.get("cost"))
        ] * priced
        return [name, "overloaded" if value is None else figure, *extras, gain]

    rows = [row("best", report["search"]["objective_value"], report, "")]
    for name, each in report["baselines"].items():
        gain = with_interval(share, each["gain"], each.get("gain_half_width_95"))
        rows.append(row(name, each["objective_value"], each, gain))
    heading = {"mean": "Mean time", "loss": "Lost"}.get(objective, objective)
    return Table([["Weights", heading, *["Lost"] * loses, *["Cost"] * priced, "Gain"], *rows])


def _margins(report: Document) -> str:
    units = Units.of(report)
    rows = [
        [name, units.rate(margin["sustained_arrival_rate"]), units.rate(margin["max_arrival_rate_one_down"])]
        for name, each in ({"best": report} | report["baselines"]).items()
        if (margin := each.get("margin"))
    ]
    return Table([["Margin: highest arrival rate", "Sustained", "Worst outage"], *rows])


def _margin(report: Document) -> Iterator[tuple[str, str]]:
    """With baselines, the margins have a table of their own."""
    if (
        "baselines" not in report
        and (margin := report.get("margin"))
        and margin["max_arrival_rate"] is not None
    ):
        names = ("sustained_arrival_rate", "max_arrival_rate_one_down")
        sustained, one_down = (Units.of(report).rate(margin[name]) for name in names)
        is_same = margin["max_arrival_rate_one_down"] == margin["max_arrival_rate"]
        outage = "" if is_same else f" in the long run, and {one_down} in the worst outage"
        yield "Margin", f"arrivals up to {sustained}{outage}"


def outcome(report: Document, units: Units) -> Iterator[tuple[str, str]]:
    """What becomes of the jobs, in a system or in one queue."""
    run = report.get("run", {})
    yield (
        "Mean response time",
        units.time_within(report["mean_response_time"], report.get("half_width_95")),
    )
    for name, value in report.get("percentiles", {}).items():
        yield name, units.time_within(value, run.get("percentile_half_widths_95", {}).get(name))
    yield "Throughput", units.rate(report["throughput"])
    if report["loss_probability"]:
        loss = with_interval(probability, report["loss_probability"], run.get("loss_half_width_95"))
        causes = (
            f"{cause.replace('_', ' ')} {probability(part)}"
            for cause, part in report["loss_by_cause"].items()
            if part
        )
        yield "Lost jobs", f"{loss} ({', '.join(causes)})"
    if "cost" in report:
        yield "Cost", units.money(report["cost"])


def method(report: Document) -> str:
    """The method, with its error if it is approximate."""
    error = report["error_estimate"]
    if error == 0:
        return report["method"]
    size = "unknown" if error is None else f"about {probability(error)}"
    return f"{report['method']}, approximate: error {size}"


def _provenance(report: Document) -> Iterator[tuple[str, str]]:
    if run := report.get("run"):
        counts = f"{run['jobs']:,} jobs and {run['failures']:,} failures in {run['replications']} runs"
        yield "Simulated", f"{counts}, seed {run['seed']}; intervals are 95%"
        for approximation in run.get("approximations") or ():
            yield "Approximation", approximation
    else:
        yield "Method", method(report)
    for title, steps in (("Iteration", "rounds"), ("Search", "evaluations")):
        if loop := report.get(title.lower()):
            verdict = "converged" if loop["converged"] else "NOT converged"
            yield title, ", ".join(filter(None, [loop.get("name"), verdict, f"{steps}: {loop[steps]}"]))
    if report.get("search", {}).get("max_loss"):
        yield "Loss allowed", probability(report["search"]["max_loss"])
    if check := report.get("verification"):
        for title, figure in outcome(check, Units.of(report)):
            yield f"{title}, simulated", figure
