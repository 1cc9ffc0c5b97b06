"""A recommendation as text: the advice, the rules side by side, the winner's report and its configuration."""

from collections.abc import Iterator

from app.cli.figures import NONE, Units, number, probability
from app.cli.layout import Table, printable
from app.cli.report_view import show_report
from app.operations import Document

_CASES = {"outage": "worst_outage", "slow": "slowest_case"}
_SAFETY_CHECK = (
    "A row fails the safety check if it exceeds a quota, or is over 10% slower than a reference or loses "
    "more. In a surge or an outage the reference is capacity weights under the same rule; with a slow node, "
    "plain least connections if the balancer has it."
)


def show_recommendation(answer: Document) -> Iterator[str]:
    rows = _distinct(answer)
    yield printable(answer["advice"])
    yield _usual(answer, rows)
    yield _stressed(answer, rows)
    if any(row["unsafe_in"] for row in rows):
        yield _SAFETY_CHECK
    yield f"With {answer['dispatch']} and the recommended weights:"
    # The alternatives include the baselines.
    yield from show_report({name: part for name, part in answer.items() if name != "baselines"})
    if configuration := answer.get("configuration"):
        yield configuration.rstrip("\n")


def _distinct(answer: Document) -> list[Document]:
    """The advice first, and then from the quickest down. Rows of one rule at the same weights are folded."""
    alike: dict[object, list[Document]] = {}
    for row in answer["alternatives"]:
        alike.setdefault((row["dispatch"], *row["weights"]), []).append(row)
    folded = [
        max(rows, key=lambda row: (row["recommended"], row["method"] == "simulation"))
        | {"weighting": " = ".join(row["weighting"] for row in rows)}
        for rows in alike.values()
    ]
    return sorted(folded, key=lambda row: (not row["recommended"], row["gain"] is None, row["gain"] or 0))


def _name(row: Document) -> str:
    return f"{row['dispatch']}, {row['weighting']}"


def _verdict(row: Document) -> str:
    if row["recommended"]:
        return "recommended"
    if row["mean_response_time"] is None:
        return ""
    if not row["within_limits"]:
        return "beyond the limits"
    if surely := [each for each in row["unsafe_in"] if each not in row["unsure_in"]]:
        return f"fails: {', '.join(surely)}"
    return (
        f"may fail: {', '.join(row['unsure_in'])}" if row["unsure_in"] else "withheld" * ("withheld" in row)
    )


def _missing(row: Document, case: str) -> str:
    """An overload is shown with its load. Where only a drift shows it, the JSON answer has that."""
    why = row["unmeasured"][case]
    if why["outcome"] == "undecided":
        return "undecided"
    return f"overloaded ({why['load']:.0%})" if "load" in why else "backlog grows"


def _gain(row: Document) -> str:
    if row["recommended"] or row["gain"] is None:
        return ""
    half_width = row["gain_half_width_95"]
    return f"{row['gain']:.1%}" + ("" if half_width is None else f" +/- {half_width:.1%}")


def _method(row: Document) -> str:
    """An analysis is shown with its error."""
    error = row.get("error_estimate")
    return (row["method"] or NONE) + (f" ({error:.0%})" if error and error >= 0.005 else "")


def _usual(answer: Document, rows: list[Document]) -> str:
    units = Units.of(answer)
    has_loss, has_cost = any(row["loss_probability"] for row in rows), "cost" in answer

    def cells(row: Document) -> Iterator[str]:
        mean = row["mean_response_time"]
        yield _name(row)
        yield _missing(row, "usual") if mean is None else units.time(mean)
        yield units.time(row["p99"])
        yield from [probability(row["loss_probability"])] * has_loss
        yield from [units.money(row.get("cost"))] * has_cost
        yield units.rate(row["margin"].get("sustained_arrival_rate"))
        yield from (_gain(row), _method(row), _verdict(row))

    headings = ["Rule, weights", "Mean time", "p99", *["Lost"] * has_loss, *["Cost"] * has_cost]
    return Table([[*headings, "Highest rate", "Gain", "Method", ""], *(list(cells(row)) for row in rows)])


def _stressed(answer: Document, rows: list[Document]) -> str:
    units, rows = Units.of(answer), [row for row in rows if row["mean_response_time"] is not None]
    titles = {
        "surge": f"At {number(answer['surge'])} x traffic",
        "outage": "Worst outage",
        "slow": f"Worst node at {answer['slow_node']:.0%} speed",
    }
    stresses = [each for each in titles if each not in _CASES or any(row[_CASES[each]] for row in rows)]

    def cell(row: Document, stress: str) -> str:
        case = f"{row[_CASES[stress]]}: " if stress in _CASES else ""
        if not (figures := row[stress]):
            return case + _missing(row, stress) if stress in row["unmeasured"] else NONE
        loss = figures["loss_probability"]
        return (
            case + units.time(figures["mean_response_time"]) + f", {probability(loss)} lost" * (loss > 1e-6)
        )

    cells = ([_name(row), *(cell(row, each) for each in stresses)] for row in rows)
    return Table([["Mean time under stress", *(titles[each] for each in stresses)], *cells])
