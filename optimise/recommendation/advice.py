"""The recommendation in words."""

import math
from collections.abc import Mapping

from optimise.recommendation.choice import WORTH_A_CHANGE, Choice, loses_more
from optimise.recommendation.promise import MOST_SLOWDOWN
from optimise.recommendation.table import Row
from optimise.request import Request
from optimise.simulated.scenarios import MOST_OUTAGES, telling_outages
from solver.report import Baseline
from solver.wording import rate_text

# Gains are written to a tenth of a percent.
_LEAST_SHOWN = 0.001
_WEIGHTS = {
    "equal": "equal weights",
    "capacity": "weights in proportion to capacity",
    "current": "the current weights",
    "best": "these weights",
}


def advice(choice: Choice, gains: Mapping[Row, Baseline], request: Request) -> str:
    chosen = choice.chosen
    figure = {"mean": "mean response time"}.get(request.objective, request.objective)
    sentences = [f"{'Keep' if chosen.set_up.is_in_use else 'Use'} {_named(chosen)}."]
    in_use = next((row for row in gains if row.set_up.is_in_use), None)
    stock = [row for row, each in gains.items() if row.set_up.is_stock and each.gain is not None]
    best_stock = min(stock, key=lambda row: gains[row].gain or 0.0, default=None)
    if in_use and in_use is not chosen:
        role = "the set-up described" + (" and the best stock one" if in_use is best_stock else "")
        sentences.append(_compared(chosen, in_use, role, gains[in_use], figure))
    if chosen.set_up.is_stock and not (choice.narrower or choice.lossier):
        sentences.append(
            f"This stock set-up is as good as any: no safe one lowers the {figure} by more than "
            f"{WORTH_A_CHANGE:.0%} and by more than the noise."
        )
    elif best_stock is None:
        sentences.append("Every stock set-up overloads a node.")
    elif best_stock not in (in_use, chosen):
        sentences.append(_compared(chosen, best_stock, "the best stock set-up", gains[best_stock], figure))
    roomiest = max(filter(None, (in_use, best_stock)), key=lambda row: row.max_arrival_rate, default=chosen)
    if chosen.max_arrival_rate < (1 - WORTH_A_CHANGE) * roomiest.max_arrival_rate < math.inf:
        sentences.append(
            f"It overloads a node at an arrival rate of {_highest_rate(chosen)}, where "
            f"{_named(roomiest)} takes {_highest_rate(roomiest)}; "
            "raise surge to keep more in hand."
        )
    if choice.narrower:
        sentences.append(
            f"It would be a little quicker to use {_named(choice.narrower, 'its best weights')}, but that "
            f"overloads a node at an arrival rate of {_highest_rate(choice.narrower)}."
        )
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
        has_capacity = chosen.max_arrival_rate > surge * set_up.system.arrival_rate
        can_storm = any(stage.retries or stage.timeout for stage in set_up.system.stages)
        notes.append(
            f"At {surge:g} times the traffic this set-up is overloaded. "
            + (
                "The nodes have the capacity, but retries or timeouts can feed a backlog that does not clear."
                if has_capacity and can_storm
                else "It needs more capacity."
            )
        )
    if not telling_outages(set_up.system)[1]:
        notes.append(f"Only the {MOST_OUTAGES} heaviest outages were tried for the promise.")
    for row in gains:
        if row.set_up.is_in_use and row.usual and loses_more(chosen, row):
            notes.append(
                f"This loses {gains[chosen].loss_probability:.2g} of the jobs, and the set-up in use "
                f"{gains[row].loss_probability:.2g}. Set max_loss to hold the loss there."
            )
    return notes


def _compared(chosen: Row, row: Row, role: str, baseline: Baseline, figure: str) -> str:
    """The gain over another row; and if that is slight, why the row was passed over."""
    other, gain, half_width = f"{role}, {_named(row)}", baseline.gain, baseline.gain_half_width_95
    if gain is None:
        return f"A node is overloaded under {other}."
    if abs(gain) <= max(half_width or 0.0, _LEAST_SHOWN):
        verdict = f"Its {figure} cannot be told from that of {other}"
    else:
        interval = f" (give or take {max(half_width, _LEAST_SHOWN):.1%})" if half_width else ""
        side = "below" if gain > 0 else "above"
        size = "over 99.9%" if gain > 1 - _LEAST_SHOWN else f"{abs(gain):.1%}{interval}"
        verdict = f"Its {figure} is {size} {side} that of {other}"
    if gain > max(WORTH_A_CHANGE, half_width or 0.0):
        return f"{verdict}."
    if not row.is_allowed:
        return f"{verdict}, which breaks the limits."
    if not row.is_safe:
        return f"{verdict}, which is not safe in a surge or an outage."
    return f"{verdict}, which loses more jobs." if loses_more(row, chosen) else f"{verdict}."


def _named(row: Row, best: str | None = None) -> str:
    rule, weighting = row.set_up.rule.dispatch, row.set_up.weighting
    weights = best if best and weighting == "best" else _WEIGHTS[weighting]
    return f"{rule} with {weights}"


def _highest_rate(row: Row) -> str:
    return rate_text(float(f"{row.max_arrival_rate:.4g}"), row.set_up.system.time_unit)
