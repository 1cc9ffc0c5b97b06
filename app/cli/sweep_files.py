"""`--csv` and `--plot`, for the points of a sweep or the frontier of `cheapest`."""

from pathlib import Path
from typing import Any

import typer

from app.cli.files import STANDARD, check_writable, write_file
from app.cli.flags import parameter
from app.cli.layout import printable
from app.cli.spreadsheet import write_csv
from app.cli.sweep_view import Columns
from app.operations import Document
from app.options.analysis import SweepOptions
from app.options.fleets import CheapestOptions
from solver.errors import Invalid

OPTIONS = (SweepOptions, CheapestOptions)
"""Those of the operations that have the two flags."""
PLOT_FORMATS = ("png", "svg", "pdf")
PARAMETERS = [
    parameter(
        "csv", str | None, typer.Option(metavar="FILE", help="Write the points as CSV; - prints them.")
    ),
    parameter("plot", str | None, typer.Option(metavar="FILE", help="Draw them, to a .png, .svg or .pdf.")),
]


def _plot_format(name: str) -> str:
    return Path(name).suffix[1:].lower()


def check(given: dict[str, Any], inputs: list[str]) -> None:
    """Refuses, before any work, what could not be written or would replace one of the `inputs`."""
    if given["plot"] is not None and _plot_format(given["plot"]) not in PLOT_FORMATS:
        raise Invalid(f"--plot needs a file name that ends in .{', .'.join(PLOT_FORMATS)}.", field="plot")
    if given["csv"] == STANDARD and given["json"]:
        raise Invalid("--csv - and --json would both print. Give --csv a file name.", field="csv")
    for name in (given["csv"], given["plot"]):
        if name not in (None, STANDARD):
            check_writable(name, inputs)


def write(answer: Document, given: dict[str, Any]) -> None:
    """Write the files that were asked for. Raises `Invalid` if one cannot be."""
    if given["csv"]:
        write_file(given["csv"], (_as_csv if "points" in answer else _frontier_as_csv)(answer).encode())
    if given["plot"]:
        write_file(given["plot"], _picture(answer, _plot_format(given["plot"]), log=bool(given.get("log"))))


def _picture(answer: Document, file_format: str, *, log: bool) -> bytes:
    # Matplotlib is slow to load.
    from app.cli.fleet_plot import plot_frontier
    from app.cli.sweep_plot import as_file, draw

    if "points" in answer:
        return draw(answer, file_format, log=log)
    return as_file(lambda figure: plot_frontier(answer, figure), file_format)


def _frontier_as_csv(answer: Document) -> str:
    figures = ["cost", "objective_value", "meets_target", "method"]
    rows = (
        [*map(each.get, figures), answer["time_unit"], *each["counts"].values()]
        for each in answer["frontier"]
    )
    return write_csv(
        [*figures, "time_unit", *(printable(f"count {name}") for name in answer["counts"])], rows
    )


def _as_csv(sweep: Document) -> str:
    columns = Columns(sweep)
    figures = ["mean_response_time", *columns.percentiles, "throughput", "loss_probability"]
    figures += ["time_unit", "method", "error_estimate", "code", "detail"]

    def row(point: Document) -> list[Any]:
        flat = point | point.get("percentiles", {})
        weights = (
            [None] * len(columns.nodes) if "code" in point else [each["weight"] for each in point["nodes"]]
        )
        return [point["value"], *map(flat.get, figures), *weights]

    header = [sweep["vary"], *figures, *(f"weight {name}" for name in columns.nodes)]
    return write_csv([printable(each) for each in header], map(row, sweep["points"]))
