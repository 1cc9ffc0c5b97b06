"""The recommendation in words: one sentence of advice, and the cautions that go with it."""

import math
from collections.abc import Iterator, Mapping
from decimal import Decimal

from optimise.driver import cost_rise, hourly
from optimise.recommendation.answer import Alternative
from optimise.recommendation.choice import WORTH_A_CHANGE, Choice, loses_more
from optimise.recommendation.request import SafeRequest
from optimise.recommendation.safety import MOST_SLOWDOWN, Stress
from optimise.recommendation.table import Row
from optimise.search.objective import NEGLIGIBLE_LOSS
from optimise.simulated.samples import Unmeasured
from optimise.simulated.scenarios import significant_nodes, significant_outages
from solver.system import Dispatch
from solver.wording import either, rate_text, time_text

# Gains are written to a tenth of a percent, and losses down to this share.
_LEAST_GAIN, _LEAST_LOSS = 0.001, 1e-6
_WEIGHTS = {
    "equal": "equal weights",
    "capacity": "weights in proportion to capacity",
    "current": "the current weights",
    "best": "tuned weights",
}
_STRESSES: dict[Stress, str] = {"surge": "in a surge", "outage": "in an outage", "slow": "with a slow node"}


class Wording:
    def __init__(
        self,
        choice: Choice,
        rows: Mapping[Row, Alternative],
        request: SafeRequest,
        names: Mapping[Dispatch, str],
    ) -> None:
        self._names = names
        self._choice, self._rows, self._request = choice, rows, request
        self._chosen, self._system = choice.chosen, choice.chosen.set_up.system
        self._own = rows[choice.chosen]
        self._in_use = next((row for row in rows if row.set_up.is_in_use), None)
        defaults = [row for row, each in rows.items() if row.set_up.is_default and each.gain is not None]
        self._best_default = min(defaults, key=lambda row: rows[row].gain or 0.0, default=None)

    def advice(self) -> str:
        """What to use, its figure beside the defaults', its loss and cost, and the main trade."""
        request, own = self._request, self._own
        figure = {"mean": "mean response time"}.get(request.objective, request.objective)
        objective, loss = own.objective_value or 0.0, own.loss_probability or 0.0
        is_loss = request.measure == "loss"
        value = _loss_text(objective) if is_loss else self._time(objective)
        facts = [", ".join([f"the {figure} is {value}", *self._comparisons()])]
        if not is_loss and loss > NEGLIGIBLE_LOSS:
            facts.append(f"{_loss_text(loss)} of the jobs are lost")
        *first, last = [*facts, *self._cost(), *self._no_better()]
        trade = "".join(f"; {each}" for each in list(self._trades())[:1])
        if not self._chosen.is_allowed:
            trade = "; but it breaks the limits or a max_rate"
        verb = "Keep" if self._chosen.set_up.is_in_use else "Use"
        return (
            f"{verb} {self._named(self._chosen)}: {', '.join([*first, 'and ' * bool(first) + last])}{trade}."
        )

    def dangers(self) -> Iterator[str]:
        """The cautions about what can go wrong in service, the worst first."""
        chosen, surge = self._chosen, self._request.surge
        if not chosen.is_allowed:
            way_out = next(row for row in self._rows if row.is_allowed and row.usual)
            yield (
                "This set-up breaks the limits or a max_rate, as does every other that may be chosen. "
                f"The set-up {self._named(way_out)} meets them, but it {way_out.set_up.contender.withheld}."
            )
        has_quotas = any(node.max_rate for node in self._system.nodes)
        if chosen.failed:
            quota = "exceeds a max_rate, " * (has_quotas and "surge" in chosen.failed)
            yield (
                f"No set-up that may be chosen passed the safety check. This one {quota}is over "
                f"{MOST_SLOWDOWN - 1:.0%} slower than its reference, or loses more, "
                f"{_stresses(chosen.failed)}."
            )
        for stress in ("slow", "surge"):
            stressed = chosen.stressed.get(stress)
            if stressed and isinstance(stressed.result, Unmeasured) and stressed.result.is_overload:
                when = (
                    f"At {surge:g} times the traffic"
                    if stress == "surge"
                    else f"With {stressed.case!r} at {self._request.slow_node:.0%} of its speed"
                )
                yield f"{when}, this set-up is overloaded. {stressed.result.reason}"
        highest = chosen.margin.max_arrival_rate or math.inf
        if has_quotas and highest < surge * self._system.arrival_rate and self._own.surge:
            yield (
                f"At {surge:g} times the traffic a node would exceed its max_rate or its capacity: "
                f"this set-up takes at most {self._rate(highest)}."
            )
        others = filter(None, (self._in_use, self._best_default))
        roomiest = max(others, key=lambda row: row.highest_rate, default=chosen)
        if chosen.highest_rate < (1 - WORTH_A_CHANGE) * roomiest.highest_rate < math.inf:
            yield (
                f"This set-up sustains at most {self._rate(chosen.highest_rate)}, where "
                f"{self._named(roomiest)} sustains {self._rate(roomiest.highest_rate)}. "
                "If traffic may rise that far, set a higher surge."
            )
        if (in_use := self._in_use) and in_use.usual and loses_more(chosen, in_use):
            yield (
                f"This loses {self._loss(chosen)} of the jobs, and the current set-up {self._loss(in_use)}. "
                "Set max_loss to hold the loss there."
            )
        fragile = [row for row in self._rows if row.usual and row.is_allowed and row.failed == {"slow"}]
        if less_lossy := [row for row in fragile if loses_more(chosen, row)]:
            row = min(less_lossy, key=lambda row: self._rows[row].mean_response_time or 0.0)
            yield (
                f"The set-up {self._named(row)} loses only {self._loss(row)} of the jobs, but is not safe "
                "with a slow node. Set slow_node to 1 if loss matters more."
            )
        if chosen.undecided:
            yield f"The runs {_stresses(chosen.undecided)} gave up, so there only the loads were checked."

    def withheld(self) -> Iterator[str]:
        if row := self._choice.withheld:
            yield f"The set-up {self._quicker(row)}, but it {row.set_up.contender.withheld}."

    def remarks(self, most_cases: int) -> Iterator[str]:
        """The lesser trades, and what the safety check left out."""
        yield from (f"The set-up {trade}." for trade in list(self._trades())[1:])
        if self._chosen.is_safe and self._chosen.set_up.contender.is_held_back:
            yield "Capacity weights break the limits, so the safety check uses the nearest that do not."
        left_out = {
            "outages": significant_outages(self._system, most_cases)[1],
            "slow nodes": self._request.slow_node == 1 or significant_nodes(self._system, most_cases)[1],
        }
        if cases := [name for name, is_complete in left_out.items() if not is_complete]:
            yield f"The safety check tried the {most_cases} most significant {' and '.join(cases)}, not all."

    def _comparisons(self) -> Iterator[str]:
        chosen, in_use, default = self._chosen, self._in_use, self._best_default
        is_other = in_use is not None and in_use is not chosen
        if in_use and is_other and in_use.usual:
            yield self._compared(in_use, "the current set-up")
        if default and default not in (in_use, chosen):
            yield self._compared(default, "the best default")
        if in_use and is_other and not in_use.usual:
            yield self._compared(in_use, "the current set-up")

    def _no_better(self) -> Iterator[str]:
        choice, is_best_default = self._choice, self._best_default in (None, self._in_use, self._chosen)
        has_trade = choice.narrower or choice.lossier or choice.withheld
        if is_best_default and self._chosen.set_up.is_default and not has_trade:
            yield f"no safe set-up is more than {WORTH_A_CHANGE:.0%} better"

    def _compared(self, row: Row, role: str) -> str:
        """The gain over another row; and if that is slight, why the row was passed over."""
        shown, name = self._rows[row], self._named(row)
        if isinstance(row.result, Unmeasured):
            if not row.result.is_overload:
                return f"while the run for {role} ({name}) gave up"
            load = (
                f"loads a node to {row.result.load:.0%}"
                if row.result.load
                else "is overloaded in the long run"
            )
            return f"while {role} ({name}) {load}"
        assert shown.gain is not None
        doubt = max(shown.gain_half_width_95 or 0.0, _LEAST_GAIN)
        if shown.gain <= max(WORTH_A_CHANGE, doubt) and (fault := self._fault(row)):
            name += f", which {fault}"
        if abs(shown.gain) <= doubt:
            return f"level with {role} ({name})"
        size = "over 99.9%" if shown.gain > 1 - _LEAST_GAIN else f"{abs(shown.gain):.1%}"
        about = "roughly " * bool(row.usual and not row.usual.is_trusted and shown.gain < 1 - _LEAST_GAIN)
        return f"{about}{size} {'below' if shown.gain > 0 else 'above'} {role} ({name})"

    def _fault(self, row: Row) -> str | None:
        if row in (self._choice.lossier, self._choice.unsafe):
            return None
        if row.set_up.contender.withheld:
            return "may not be chosen" if self._choice.withheld else row.set_up.contender.withheld
        if not row.is_allowed and self._chosen.is_allowed:
            return "breaks the limits"
        if row.failed - self._chosen.failed:
            return f"is not safe {_stresses(row.failed)}"
        return "loses more jobs" if loses_more(row, self._chosen) else None

    def _cost(self) -> list[str]:
        """Beside that of the current set-up or, if that has no figures, of the best default."""
        if self._own.cost is None:
            return []
        before = next((row for row in (self._in_use, self._best_default) if row and row.usual), None)
        if before and (rise := cost_rise(self._system, self._rows[before].cost, self._own.cost)):
            return [f"it would {rise}"]
        return [f"it costs {hourly(self._system, self._own.cost)}"]

    def _trades(self) -> Iterator[str]:
        """What was given up, the most important first."""
        choice = self._choice
        if row := choice.lossier:
            yield f"{self._quicker(row)}, but loses {self._loss(row)} of the jobs (set max_loss to allow it)"
        if (row := choice.unsafe) and row.failed - row.unsure:
            yield f"{self._quicker(row)}, but is not safe {_stresses(row.failed)}"
        if row := choice.narrower:
            yield f"{self._quicker(row)}, but sustains only {self._rate(row.highest_rate)}"

    def _named(self, row: Row) -> str:
        dispatch = row.set_up.contender.dispatch
        return f"{self._names.get(dispatch, dispatch)} with {_WEIGHTS[row.set_up.weighting]}"

    def _quicker(self, row: Row) -> str:
        figure = "mean_response_time" if self._request.measure == "loss" else "objective_value"
        own, other = (getattr(self._rows[each], figure) for each in (self._chosen, row))
        return f"{self._named(row)} would be {self._time(own - other)} ({1 - other / own:.0%}) quicker"

    def _loss(self, row: Row) -> str:
        return _loss_text(self._rows[row].loss_probability or 0.0)

    def _time(self, time: float) -> str:
        unit = self._system.time_unit
        if unit == "s" and time < 1:
            time, unit = 1000 * time, "ms"
        number, unit = time_text(time, unit).split()
        return f"{_digits(float(number), 3)} {unit}"

    def _rate(self, rate: float) -> str:
        number, slash, unit = rate_text(rate, self._system.time_unit).partition("/")
        return f"{_digits(float(number), 4)}{slash}{unit}"


def _digits(value: float, count: int) -> str:
    """So many significant digits, and never an exponent."""
    return f"{Decimal(f'{value:.{count}g}'):f}"


def _loss_text(loss: float) -> str:
    if 0 < loss < _LEAST_LOSS:
        return f"under {_digits(100 * _LEAST_LOSS, 1)}%"
    return f"{_digits(100 * loss, 2)}%"


def _stresses(stresses: frozenset[Stress]) -> str:
    return either([text for stress, text in _STRESSES.items() if stress in stresses])
