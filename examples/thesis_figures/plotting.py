"""A figure as numbers, and how it is drawn."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Curve:
    label: str
    values: Sequence[float]
    times: Sequence[float]
    """NaN where the system is overloaded."""
    style: str = "-"
    colour: int | None = None
    half_widths: Sequence[float] | None = None


@dataclass(frozen=True)
class Plot:
    title: str
    across: str
    curves: Sequence[Curve]
    highest: float | None = None
    """Near overload a curve leaves for infinity, and would flatten the others."""
    log: bool = False


def _draw(axes: Axes, number: str, plot: Plot) -> None:
    for index, curve in enumerate(plot.curves):
        axes.errorbar(
            curve.values,
            curve.times,
            curve.half_widths,
            fmt=curve.style,
            color=f"C{index if curve.colour is None else curve.colour}",
            label=curve.label,
            markersize=4,
        )
    axes.set_title(f"{number}: {plot.title}", fontsize=10)
    axes.set(xlabel=plot.across, ylabel="Mean response time")
    if plot.log:
        axes.set(xscale="log", yscale="log")
    else:
        axes.set_ylim(0, plot.highest)
    if plot.across == "m":
        axes.set_xticks(plot.curves[0].values)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=7, ncols=1 + len(plot.curves) // 7)


def save_picture(plots: dict[str, Plot], path: Path, dots_per_inch: int) -> None:
    columns = min(len(plots), 3)
    rows = math.ceil(len(plots) / columns)
    figure = Figure(figsize=(5 * columns, 3.6 * rows), layout="constrained")
    for place, (number, plot) in enumerate(plots.items(), start=1):
        _draw(figure.add_subplot(rows, columns, place), number, plot)
    figure.savefig(path, dpi=dots_per_inch)


def save_numbers(plots: dict[str, Plot], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["figure", "curve", "value", "mean_response_time", "half_width_95"])
        for number, plot in plots.items():
            for curve in plot.curves:
                widths = curve.half_widths or [math.nan] * len(curve.values)
                for row in zip(curve.values, curve.times, widths, strict=True):
                    cells = ("" if math.isnan(each) else f"{each:.6g}" for each in row)
                    writer.writerow([number, curve.label, *cells])
