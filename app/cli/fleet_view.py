"""The answer of `cheapest` as text: the advice, the fleets beside it, then the chosen fleet's report."""

from collections.abc import Iterator

from app.cli.figures import Units, probability
from app.cli.layout import Table, printable
from app.cli.report_view import show_report
from app.operations import Document


def is_chosen(answer: Document, fleet: Document) -> bool:
    return bool(fleet["counts"] == answer["counts"] and fleet["cost"] == answer["cost"])


def show_cheapest(answer: Document) -> Iterator[str]:
    units, objective = Units.of(answer), answer["objective"]
    fleets = [(_place(answer, each), each) for each in answer["frontier"]]
    fleets += [(title, answer[name]) for title, name in _COMPARISONS if name in answer]
    kinds = [name for name in answer["counts"] if any(each["counts"][name] for _, each in fleets)]
    if all(each["counts"] == answer["counts"] for _, each in fleets):
        kinds = []

    def row(title: str, fleet: Document) -> list[str]:
        value, saving = fleet["objective_value"], fleet.get("saving")
        figure = probability(value) if objective == "loss" else units.time(value)
        return [
            title,
            *(str(fleet["counts"][name]) for name in kinds),
            units.money(fleet["cost"]),
            "overloaded" if value is None else figure,
            "yes" if fleet["meets_target"] else "no",
            "" if saving is None else f"{saving:.1%}",
            fleet["method"] or "",
        ]

    heading = {"mean": "Mean time", "loss": "Lost"}.get(objective, str(objective))
    yield printable(answer["detail"])
    yield Table(
        [["Fleet", *kinds, "Cost", heading, "Met", "Saving", "Method"], *(row(*each) for each in fleets)]
    )
    yield f"Lower bound: no fleet that meets the target costs less than {units.money(answer['lower_bound'])}."
    yield from show_report(answer)


_COMPARISONS = (("in the file", "current"), ("best of one kind", "one_kind"))


def _place(answer: Document, fleet: Document) -> str:
    if is_chosen(answer, fleet):
        return "CHOSEN"
    return "cheaper" if fleet["cost"] < answer["cost"] else "dearer"
