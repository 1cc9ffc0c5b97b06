"""A sweep as a picture: response times, then lost jobs and best weights where there are any."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable
from functools import reduce
from operator import getitem
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.cli.layout import printable
from app.cli.sweep_view import Columns
from app.operations import Document
from app.reading.units import convert, suited_unit

MOST_LEGEND_ENTRIES = 10
# Names are text, never mathematics.
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "axes.grid": True, "grid.alpha": 0.3}


def draw(sweep: Document, file_format: str, *, log: bool) -> bytes:
    """The picture as a file in `file_format`, with a logarithmic axis if `log`."""
    return as_file(lambda figure: plot_sweep(sweep, figure, log=log), file_format)


def as_file(plot: Callable[[Figure], Figure], file_format: str) -> bytes:
    """What `plot` draws on an empty figure."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        output = io.BytesIO()
        plot(Figure()).savefig(output, format=file_format, dpi=130)
    return output.getvalue()


def label(text: str) -> str:
    """A user's name, short enough for a plot."""
    return textwrap.fill(printable(text), 40, max_lines=2)


def _panels(sweep: Document, columns: Columns) -> dict[str, list[tuple[str, list[float]]]]:
    """The named curves under each axis title."""

    def curve(scale: float, *path: str | int) -> list[float]:
        points: list[Any] = sweep["points"]
        return [math.nan if "code" in point else scale * reduce(getitem, path, point) for point in points]

    least = min((point["mean_response_time"] for point in columns.solved), default=1.0)
    unit = suited_unit(least, columns.units.time_unit)
    scale = convert(1, columns.units.time_unit, unit)
    times = [(name, curve(scale, "percentiles", name)) for name in columns.percentiles]
    panels = {f"Response time ({unit})": [("mean", curve(scale, "mean_response_time")), *times]}
    if columns.loses_jobs:
        panels["Lost jobs (%)"] = [("lost", curve(100, "loss_probability"))]
    if columns.optimised:
        panels["Best weight (%)"] = [
            (name, curve(100, "nodes", index, "weight")) for index, name in enumerate(columns.nodes)
        ]
    return panels


def plot_sweep(sweep: Document, figure: Figure, *, log: bool) -> Figure:
    """Draw on an empty figure, under `STYLE`."""
    columns = Columns(sweep)
    panels = _panels(sweep, columns)
    figure.set_size_inches(7.5, 1.5 + 2.5 * len(panels))
    figure.set_layout_engine("constrained")
    grid = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (title, curves) in zip(grid, panels.items(), strict=True):
        _draw_panel(axes, columns, sweep["points"], curves)
        axes.set_ylabel(title)
    grid[-1].set_xlabel(label(columns.varied))
    if log:
        grid[-1].set_xscale("log")
        grid[-1].xaxis.set_major_formatter("{x:g}")
        grid[-1].xaxis.set_minor_formatter("")
    return figure


def _draw_panel(
    axes: Axes, columns: Columns, points: list[Document], curves: list[tuple[str, list[float]]]
) -> None:
    values = [columns.value(point) for point in points]
    drawn = [(axes.plot(values, heights, marker=".")[0], name) for name, heights in curves]
    legend = drawn if len(drawn) <= MOST_LEGEND_ENTRIES else []
    refused = [point for point in points if "code" in point]
    if refused:
        marks = [axes.axvline(columns.value(point), color="grey", linestyle=":") for point in refused]
        only_overload = all(point["code"] == "unstable" for point in refused)
        legend.append((marks[0], "overloaded" if only_overload else "no answer"))
    axes.set_ylim(bottom=0)
    if legend:
        lines, names = zip(*legend, strict=True)
        axes.legend(lines, map(label, names), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
