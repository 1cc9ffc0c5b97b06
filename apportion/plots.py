"""Answers as Matplotlib figures. Nothing here touches pyplot, so no window opens and no figure is kept."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.cli.fleet_plot import plot_frontier
from app.cli.report_view import node_name
from app.cli.sweep_plot import STYLE, label, plot_sweep
from app.operations import Document
from app.reading.units import convert, suited_unit

# More bars than this have no room for their names.
_MOST_NAMED = 40


class NotebookFigure(Figure):
    """Shows in a notebook even where pyplot has not been set up."""

    def _repr_png_(self) -> bytes:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def report_figure(report: Document, figure: Figure | None) -> Figure:
    nodes = report["nodes"]
    names = [node_name(node) for node in nodes]
    with _panels(figure, names) as (drawn, shares, loads):
        _bars(shares, "Weight (%)", [100 * node["weight"] for node in nodes])
        _bars(loads, "Load (%)", [100 * node["utilisation"] for node in nodes])
        loads.set_xlim(0, max(100, loads.get_xlim()[1]))
    return drawn


def recommendation_figure(answer: Document, figure: Figure | None) -> Figure:
    rows, time_unit = answer["alternatives"], answer["time_unit"]
    names = [f"{row['dispatch']}, {row['weighting']}" for row in rows]
    unit = suited_unit(answer["mean_response_time"], time_unit)
    colours = ["C1" if row["recommended"] else "C0" for row in rows]
    with _panels(figure, names) as (drawn, means, tails):
        for axes, field, title in ((means, "mean_response_time", "Mean"), (tails, "p99", "p99")):
            times = [convert(row[field] or 0.0, time_unit, unit) for row in rows]
            _bars(axes, f"{title} ({unit})", times, colours)
        for position, row in enumerate(rows, 1):
            if row["mean_response_time"] is None:
                means.text(0, position, " overloaded", verticalalignment="center")
    return drawn


def sweep_figure(sweep: Document, figure: Figure | None, *, log: bool) -> Figure:
    with matplotlib.rc_context(STYLE):
        return plot_sweep(sweep, figure or NotebookFigure(), log=log)


def frontier_figure(answer: Document, figure: Figure | None) -> Figure:
    with matplotlib.rc_context(STYLE):
        return plot_frontier(answer, figure or NotebookFigure())


@contextmanager
def _panels(figure: Figure | None, names: list[str]) -> Iterator[tuple[Figure, Axes, Axes]]:
    """Two side by side, with a row for each name."""
    with matplotlib.rc_context(STYLE):
        height = 1.3 + 0.28 * min(len(names), _MOST_NAMED)
        figure = figure or NotebookFigure(figsize=(8, height), layout="constrained")
        left, right = figure.subplots(1, 2, sharey=True, squeeze=False)[0]
        if len(names) <= _MOST_NAMED:
            left.set_yticks(range(1, len(names) + 1), [label(name) for name in names], parse_math=False)
        else:
            left.set_ylabel("Node, in the file's order")
        left.set_ylim(len(names) + 0.6, 0.4)
        yield figure, left, right


def _bars(axes: Axes, title: str, lengths: list[float], colours: Sequence[str] = ("C0",)) -> None:
    axes.barh(range(1, len(lengths) + 1), lengths, color=colours)
    axes.set_xlabel(title)
    axes.set_axisbelow(True)
    axes.yaxis.grid(visible=False)
