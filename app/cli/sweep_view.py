"""A sweep as a table of its points."""

from collections.abc import Iterator

from app.cli.figures import NONE, Units, number, probability, share, weight
from app.cli.layout import Table, printable
from app.cli.report_view import node_name
from app.operations import Document
from app.reading.units import convert, suited_unit

MOST_WEIGHT_COLUMNS = 8


class Columns:
    """What a sweep's solved points have in common. Refused points have a `code` in place of a report."""

    def __init__(self, sweep: Document) -> None:
        self.solved = [point for point in sweep["points"] if "code" not in point]
        first = self.solved[0] if self.solved else {}
        self.units = Units.of({"time_unit": first.get("time_unit", "s"), "rate_unit": sweep.get("rate_unit")})
        self.percentiles = list(first.get("percentiles", ()))
        self.nodes = [node_name(node) for node in first.get("nodes", ())]
        self.loses_jobs = any(point["loss_probability"] for point in self.solved)
        self.optimised = "search" in first
        self.varied: str = sweep["vary"]
        self._scale = 1.0
        field, time_unit = self.varied.rpartition(".")[2], self.units.time_unit
        if self.solved and field.endswith("_rate"):
            self.varied += f" (/{self.units.rate_unit})"
            self._scale = convert(1, self.units.rate_unit, time_unit)
        elif self.solved and field in ("service_time", "mttf", "mtbf", "mttr", "timeout", "detection_delay"):
            unit = suited_unit(max(point["value"] for point in sweep["points"]), time_unit)
            self.varied += f" ({unit})"
            self._scale = convert(1, time_unit, unit)

    def value(self, point: Document) -> float:
        """The varied figure, in the unit that `varied` names."""
        return self._scale * point["value"]


def show_sweep(sweep: Document) -> Iterator[str]:
    columns = Columns(sweep)
    weights = columns.nodes if columns.optimised and len(columns.nodes) <= MOST_WEIGHT_COLUMNS else []
    headings = ["Mean time", *columns.percentiles, *["Lost"] * columns.loses_jobs, "Highest load", *weights]

    def cells(point: Document) -> list[str]:
        if "code" in point:
            return [
                "overloaded" if point["code"] == "unstable" else point["code"],
                *[NONE] * len(headings[1:]),
            ]
        times = [point["mean_response_time"], *(point["percentiles"][name] for name in columns.percentiles)]
        return [
            *(columns.units.time(each) for each in times),
            *[probability(point["loss_probability"])] * columns.loses_jobs,
            share(max(node["utilisation"] for node in point["nodes"])),
            *(weight(node["weight"]) for node in point["nodes"] if weights),
        ]

    rows = ([number(columns.value(point)), *cells(point)] for point in sweep["points"])
    yield Table([[columns.varied, *headings], *rows])
    first_of_each_kind = {point["code"]: point for point in reversed(sweep["points"]) if "code" in point}
    for point in first_of_each_kind.values():
        yield printable(f"At {number(columns.value(point))}: {point['detail']}")
