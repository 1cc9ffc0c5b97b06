"""The frontier of `cheapest` as a picture: cost against the objective."""

from matplotlib.figure import Figure

from app.cli.sweep_plot import label
from app.operations import Document
from app.reading.units import convert, suited_unit

# A fleet that misses the target by more than this factor would flatten the rest of the picture.
_WORST = 4
_COMPARISONS = (("current", "in the file", "s", "C2"), ("one_kind", "best of one kind", "D", "C4"))


def plot_frontier(answer: Document, figure: Figure) -> Figure:
    """Draw on an empty figure, under `sweep_plot.STYLE`."""
    time_unit, objective, hour = (
        answer["time_unit"],
        answer["objective"],
        convert(1, "h", answer["time_unit"]),
    )
    unit = "%" if objective == "loss" else suited_unit(answer["target"], time_unit)
    scale = 100 if objective == "loss" else convert(1, time_unit, unit)
    figure.set_size_inches(7.5, 4.5)
    figure.set_layout_engine("constrained")
    axes = figure.subplots()

    def points(*fleets: Document) -> tuple[list[float], list[float]]:
        return [hour * each["cost"] for each in fleets], [scale * each["objective_value"] for each in fleets]

    axes.plot(*points(*answer["frontier"]), marker="o", label="frontier")
    axes.plot(*points(answer), "*", color="C1", markersize=16, label="chosen")
    for name, title, marker, colour in _COMPARISONS:
        value = answer.get(name, {}).get("objective_value")
        if value is not None and value <= _WORST * answer["target"]:
            axes.plot(
                *points(answer[name]), marker, color=colour, fillstyle="none", markersize=9, label=title
            )
    axes.axhline(scale * answer["target"], color="C3", linestyle="--", label="target")
    axes.axvline(hour * answer["lower_bound"], color="grey", linestyle=":", label="lower bound")
    measure = {"mean": "Mean response time", "loss": "Lost jobs"}.get(objective, objective)
    axes.set_xlabel(label(f"Cost ({answer['currency']}/h)" if answer.get("currency") else "Cost per hour"))
    axes.set_ylabel(f"{measure} ({unit})")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
