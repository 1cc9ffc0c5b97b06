"""The recommendation in words."""

from collections.abc import Mapping

from optimise.recommendation.choice import WORTH_A_CHANGE, Choice, loses_more
from optimise.recommendation.promise import MOST_SLOWDOWN
from optimise.recommendation.table import Row
from optimise.request import Request
from optimise.simulated.scenarios import MOST_OUTAGES, telling_outages
from solver.report import Baseline

_WEIGHTS = {
    "equal": "equal weights",
    "capacity": "weights in proportion to capacity",
    "current": "the current weights",
    "best": "these weights",
}


def advice(choice: Choice, gains: Mapping[Row, Baseline], request: Request) -> str:
    chosen = choice.chosen
    figure = {"mean": "mean response time"}.get(request.objective, request.objective)
    if chosen.set_up.is_stock:
        opening = f"Keep {_named(chosen)}" if chosen.set_up.is_in_use else f"Use {_named(chosen)}"
        sentences = [
            f"{opening}: this stock set-up is as good as any that was found to be safe. None lowers the "
            f"{figure} by more than {WORTH_A_CHANGE:.0%} and by more than the noise."
        ]
    else:
        sentences = [f"Use {_named(chosen)}.", _against_stock(gains, figure)]
    if choice.lossier and choice.lossier.usual and chosen.usual:
        sentences.append(
            f"It would be quicker to use {_named(choice.lossier, 'its best weights')}, but that loses "
            f"{gains[choice.lossier].loss_probability:.2g} of the jobs against "
            f"{gains[chosen].loss_probability:.2g}; set max_loss to allow it."
        )
    return " ".join(sentences)


def cautions(chosen: Row, gains: Mapping[Row, Baseline], surge: float) -> list[str]:
    """Where the promise, or the gain, is less than a reader would suppose."""
    notes, set_up = [], chosen.set_up
    if not chosen.is_safe:
        notes.append(
            f"Within the limits, no weights were found that stay within {MOST_SLOWDOWN - 1:.0%} "
            "of capacity weights, and lose no more, in the surge and in every outage. The limits came first."
        )
    elif set_up.rule.is_held_back:
        notes.append(
            "Capacity weights break the limits, so the promise is measured against the nearest that do not."
        )
    if chosen.in_surge is None:
        notes.append(f"At {surge:g} times the traffic this set-up is overloaded. It needs more capacity.")
    if not telling_outages(set_up.system)[1]:
        notes.append(f"Only the {MOST_OUTAGES} heaviest outages were tried for the promise.")
    for row in gains:
        if row.set_up.is_in_use and row.usual and loses_more(chosen, row):
            notes.append(
                f"This loses {gains[chosen].loss_probability:.2g} of the jobs, and the set-up in use "
                f"{gains[row].loss_probability:.2g}. Set max_loss to hold the loss there."
            )
    return notes


def _against_stock(gains: Mapping[Row, Baseline], figure: str) -> str:
    stock = {row: each for row, each in gains.items() if row.set_up.is_stock and each.gain is not None}
    if not stock:
        return "Every stock set-up overloads a node."
    row, baseline = min(stock.items(), key=lambda pair: pair[1].gain or 0.0)
    gain, half_width = baseline.gain or 0.0, baseline.gain_half_width_95
    if gain > max(WORTH_A_CHANGE, half_width or 0.0):
        interval = f" (give or take {half_width:.1%})" if half_width else ""
        return f"Its {figure} is {gain:.1%}{interval} below that of the best stock set-up, {_named(row)}."
    if not row.is_allowed:
        fault = "breaks the limits"
    elif not row.is_safe:
        fault = "is not safe in a surge or an outage"
    elif (baseline.loss_probability or 0.0) > min(each.loss_probability or 0.0 for each in gains.values()):
        fault = "loses more jobs"
    else:
        fault = "is slower"
    return f"The {figure} of {_named(row)} is about as low, or lower, but that set-up {fault}."


def _named(row: Row, best: str | None = None) -> str:
    rule, weighting = row.set_up.rule.dispatch, row.set_up.weighting
    weights = best if best and weighting == "best" else _WEIGHTS[weighting]
    return f"{rule} with {weights}"
