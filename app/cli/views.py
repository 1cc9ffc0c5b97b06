"""Each operation's answer as blocks of text."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator

from app.cli.figures import NONE, Units, number, probability, share
from app.cli.fit_view import show_fit
from app.cli.fleet_view import show_cheapest
from app.cli.layout import Table, printable
from app.cli.recommendation_view import show_recommendation
from app.cli.report_view import method, outcome, queue_lengths, show_report
from app.cli.sweep_view import Columns, show_sweep
from app.operations import Document


def warnings_of(answer: Document) -> list[str]:
    """Those of the answer and of the reports inside it, each once. A sweep's say where they apply."""
    own = [*answer["warnings"], *answer.get("verification", {}).get("warnings", ())]
    places = defaultdict(list)
    if "points" in answer:
        columns = Columns(answer)
        for point in answer["points"]:
            for warning in point.get("warnings", ()):
                if warning not in own:
                    places[warning].append(number(columns.value(point)))
    for warning, values in places.items():
        others = f" and {len(values) - 1} more" if len(values) > 1 else ""
        own.append(f"At {values[0]}{others}: {warning}")
    return list(dict.fromkeys(own))


def beside_configuration(warnings: list[str], configuration: str | None) -> list[str]:
    """The warnings that a configuration's comments do not already give in full."""
    if not configuration:
        return warnings
    from app.balancers.comments import holds

    return [warning for warning in warnings if not holds(configuration, warning)]


def show_headroom(answer: Document) -> Iterator[str]:
    if "nodes" in answer:
        yield from show_report(answer)
    highest = "none" if answer["arrival_rate"] is None else Units.of(answer).rate(answer["arrival_rate"])
    yield Table([("Highest arrival rate", highest)], headed=False)
    yield printable(answer["detail"])


def show_queue(answer: Document) -> Iterator[str]:
    units = Units.of(answer)
    if states := answer.get("states"):
        rows = (
            [each["name"], probability(each["probability"]), number(each["mean_jobs"])] for each in states
        )
        yield Table([["State", "Probability", "Mean jobs"], *rows])
    if classes := answer.get("classes"):
        percentiles = list(dict.fromkeys(name for each in classes for name in each.get("percentiles", ())))
        rows = (
            [
                str(rank),
                number(each["mean_jobs"]),
                units.rate(each["throughput"]),
                probability(each["loss_probability"]),
                units.time(each["mean_response_time"]),
                *(units.time(each.get("percentiles", {}).get(name)) for name in percentiles),
            ]
            for rank, each in enumerate(classes, start=1)
        )
        yield Table([["Class", "Mean jobs", "Throughput", "Lost", "Mean time", *percentiles], *rows])
    if distribution := answer.get("queue_length_distribution"):
        yield queue_lengths("Jobs present", distribution)
    summary = [*outcome(answer, units), ("Mean jobs", number(answer["mean_jobs"]))]
    if "availability" in answer:
        summary.append(("Availability", _availability(answer["availability"])))
    yield Table([*summary, ("Method", method(answer))], headed=False)


def _availability(value: float) -> str:
    return f"{value:.4%}" if value > 0.99 else share(value)


def show_estimate(answer: Document) -> Iterator[str]:
    as_time = Units.of(answer).time

    def cells(node: Document) -> Iterator[str]:
        for name, write in (("mttf", as_time), ("mttr", as_time), ("repair_cv", number)):
            interval = node[f"{name}_interval"]
            yield write(node[name])
            yield " to ".join(map(write, interval)) if interval else NONE

    headings = [each for name in ("MTTF", "MTTR", "repair_cv") for each in (name, "95% interval")]
    rows = (
        [node["name"], f"{node['outages']:,}", _availability(node["availability"]), *cells(node)]
        for node in filter(None, [*answer["nodes"], answer.get("pooled")])
    )
    yield Table([["Node", "Outages", "Up", *headings], *rows])
    yield f"From {answer['rows']:,} rows, between {answer['since']} and {answer['until']}."


def show_system(answer: Document) -> Iterator[str]:
    yield json.dumps(answer["system"], indent=2)


VIEWS: dict[str, Callable[[Document], Iterator[str]]] = {
    "evaluate": show_report,
    "optimise": show_report,
    "simulate": show_report,
    "sweep": show_sweep,
    "headroom": show_headroom,
    "cheapest": show_cheapest,
    "queue": show_queue,
    "estimate": show_estimate,
    "recommend": show_recommendation,
    "fit": show_fit,
    "read": show_system,
}
