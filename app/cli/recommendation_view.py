"""A recommendation as text: the advice, the rules side by side, the winner's report and its configuration."""

from collections.abc import Iterator

from app.cli.figures import NONE, Units, number, probability, share, with_interval
from app.cli.layout import Table, printable
from app.cli.report_view import show_report
from app.operations import Document


def show_recommendation(answer: Document) -> Iterator[str]:
    yield printable(answer["advice"])
    yield _usual(answer)
    yield _stressed(answer)
    yield f"With {answer['dispatch']} and the recommended weights:"
    # The alternatives include the baselines.
    yield from show_report({name: part for name, part in answer.items() if name != "baselines"})
    if configuration := answer.get("configuration"):
        yield configuration.rstrip("\n")


def _distinct(answer: Document) -> list[Document]:
    """Rows of one rule at the same weights, folded into one that has their names."""
    alike: dict[object, list[Document]] = {}
    for row in answer["alternatives"]:
        alike.setdefault((row["dispatch"], *row["weights"]), []).append(row)
    return [
        max(rows, key=lambda row: row["recommended"])
        | {"weighting": " = ".join(row["weighting"] for row in rows)}
        for rows in alike.values()
    ]


def _name(row: Document) -> str:
    return f"{row['dispatch']}, {row['weighting']}"


def _verdict(row: Document) -> str:
    if row["recommended"]:
        return "recommended"
    if row["mean_response_time"] is None:
        return ""
    return "beyond the limits" if not row["within_limits"] else "" if row["safe"] else "unsafe"


def _figures(figures: Document | None, units: Units) -> list[str]:
    """The mean, p99 and loss."""
    if not figures or figures["mean_response_time"] is None:
        return ["overloaded", NONE, NONE]
    mean = units.time_within(figures["mean_response_time"], figures.get("half_width_95"))
    return [mean, units.time(figures["p99"]), probability(figures["loss_probability"])]


def _usual(answer: Document) -> str:
    units = Units.of(answer)
    rows = [
        [
            _name(row),
            *_figures(row, units),
            units.rate((row["margin"] or {}).get("max_arrival_rate")),
            "" if row["recommended"] else with_interval(share, row["gain"], row["gain_half_width_95"]),
            _verdict(row),
        ]
        for row in _distinct(answer)
    ]
    return Table([["Rule, weights", "Mean time", "p99", "Lost", "Highest rate", "Gain", ""], *rows])


def _stressed(answer: Document) -> str:
    units, alternatives = Units.of(answer), _distinct(answer)
    headings = ["Under stress", f"Mean at {number(answer['surge'])} x traffic", "p99", "Lost"]
    rows = [[_name(row), *_figures(row["surge"], units)] for row in alternatives]
    if any(row["worst_outage"] for row in alternatives):
        headings += ["Worst outage", "Mean", "p99", "Lost"]
        for cells, row in zip(rows, alternatives, strict=True):
            cells += (
                [row["worst_outage"], *_figures(row["outage"], units)] if row["worst_outage"] else [NONE] * 4
            )
    return Table([headings, *rows])
