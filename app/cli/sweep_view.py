"""A sweep as a table of its points."""

from collections.abc import Iterator

from app.cli.figures import NONE, number, probability, share, time
from app.cli.report_view import node_name
from app.cli.terminal import printable, table
from app.operations import Document

MOST_WEIGHT_COLUMNS = 8


class Columns:
    """What a sweep's solved points have in common. Refused points have a `code` in place of a report."""

    def __init__(self, sweep: Document) -> None:
        self.solved = [point for point in sweep["points"] if "code" not in point]
        first = self.solved[0] if self.solved else {}
        self.time_unit: str = first.get("time_unit", "s")
        self.percentiles = list(first.get("percentiles", ()))
        self.nodes = [node_name(node) for node in first.get("nodes", ())]
        self.loses_jobs = any(point["loss_probability"] for point in self.solved)
        self.optimised = "search" in first
        self.varied: str = sweep["vary"]
        field = self.varied.rpartition(".")[2]
        if self.solved and field.endswith("_rate"):
            self.varied += f" (/{self.time_unit})"
        elif self.solved and field in ("service_time", "mttf", "mtbf", "mttr"):
            self.varied += f" ({self.time_unit})"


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
            *(time(each, columns.time_unit) for each in times),
            *[probability(point["loss_probability"])] * columns.loses_jobs,
            share(max(node["utilisation"] for node in point["nodes"])),
            *(share(node["weight"]) for node in point["nodes"] if weights),
        ]

    rows = ([number(point["value"]), *cells(point)] for point in sweep["points"])
    yield table([[columns.varied, *headings], *rows])
    first_of_each_kind = {point["code"]: point for point in reversed(sweep["points"]) if "code" in point}
    for point in first_of_each_kind.values():
        yield printable(f"At {number(point['value'])}: {point['detail']}")
