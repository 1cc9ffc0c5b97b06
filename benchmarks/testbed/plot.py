"""Each set-up's measured figures, with their intervals, beside the stated ones."""

from itertools import groupby

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

_DEFAULT, _RECOMMENDED, _MISSED = "#b8c2cc", "#2a9d8f", "#d62828"


def draw(results, path):
    pools = [list(rows) for _, rows in groupby(results, lambda each: each.set_up.pool.name)]
    figure = Figure(figsize=(11, 4.2 * len(pools)), layout="constrained")
    for part, rows in zip(figure.subfigures(len(pools), squeeze=False).flat, pools, strict=True):
        panels = [("mean", "Mean (ms)", 1e3), ("p99", "p99 (ms)", 1e3)]
        if rows[0].set_up.pool.faults:
            panels.append(("loss", "Jobs lost (%)", 100))
        part.suptitle(rows[0].set_up.pool.title, x=0.01, ha="left", fontweight="bold", fontsize=11)
        for axes, panel in zip(part.subplots(1, len(panels), sharey=True), panels, strict=True):
            _panel(axes, rows, *panel)
    marker = {"marker": "D", "linestyle": "", "markersize": 4}
    keys = [
        Patch(color=_DEFAULT, label="Measured, with 95% interval: default"),
        Patch(color=_RECOMMENDED, label="Measured: recommended"),
        Line2D([], [], color="black", label="Stated", **marker),
    ]
    if not all(each.agrees(name) for each in results for name in each.measured):
        keys.append(Line2D([], [], color=_MISSED, label="Stated, and off target", **marker))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False, fontsize=9)
    figure.savefig(path, dpi=100)


def _panel(axes, rows, name, label, scale):
    programs = list(dict.fromkeys(each.set_up.program for each in rows))
    places = [row + 0.6 * programs.index(each.set_up.program) for row, each in enumerate(rows)]
    values = scale * np.array([each.measured[name].value for each in rows])
    axes.barh(
        places,
        values,
        xerr=abs(scale * np.transpose([each.measured[name].interval for each in rows]) - values),
        color=[_RECOMMENDED if each.set_up.is_recommended else _DEFAULT for each in rows],
        error_kw={"ecolor": "#5c6770", "elinewidth": 1},
    )
    axes.scatter(
        [each.set_up.stated[name] * scale for each in rows],
        places,
        c=["black" if each.agrees(name) else _MISSED for each in rows],
        marker="D",
        s=14,
        zorder=3,
    )
    axes.set_yticks(places, [f"{each.set_up.balancer}: {each.set_up.label}" for each in rows])
    axes.set_ylim(places[-1] + 0.7, -0.7)
    axes.set_xlim(left=0)
    axes.set_xlabel(label, fontsize=9)
    axes.tick_params(labelsize=8)
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right"]].set_visible(False)
