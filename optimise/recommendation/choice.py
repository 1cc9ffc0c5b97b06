"""Which row to recommend: within the limits, safe, not lossier than need be, sturdy, quick, and plain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from optimise.recommendation import loss_bar
from optimise.recommendation.table import Row
from optimise.request import Request
from optimise.simulated.experiment import Sample
from solver.pool.solution import Measure

# A gain smaller than this is not worth leaving a stock set-up for: few service times are known as well.
WORTH_A_CHANGE = 0.02
# Nor is one smaller than this worth leaving the capacity weights for.
_WORTH_TUNING = 0.005
# Taking a quarter more traffic before a node overloads is worth being 5% slower.
_MORE_MARGIN, _PRICE_OF_MARGIN = 1.25, 1.05


@dataclass(frozen=True)
class Choice:
    chosen: Row
    narrower: Row | None
    """A clearly quicker row that was passed over for its margin."""
    lossier: Row | None
    """A clearly quicker row that was passed over for its loss."""


def choose(rows: Sequence[Row], request: Request) -> Choice:
    """`rows` must have one that is not overloaded. Each demand is waived only if no row meets it."""
    measure = "mean" if all(row.set_up.rule.measure == "mean" for row in rows) else request.measure
    running = [row for row in rows if row.usual]
    running = _those(running, lambda row: row.is_allowed)
    if request.max_loss is not None:
        bound = max(request.max_loss, min(_least_loss(row) for row in running))
        running = _those(running, lambda row: _least_loss(row) <= bound)
    safe = running = _those(running, lambda row: row.is_safe)
    if request.max_loss is None and measure != "loss":
        by_capacity = _those(running, lambda row: row.set_up.weighting == "capacity")
        stock = [row for row in running if row.set_up.is_stock]
        bar = loss_bar.bar_among(map(_sample, by_capacity), map(_sample, stock), measure)
        running = _those(running, lambda row: bar is None or not loss_bar.loses_more(_sample(row), bar))
    if measure == "loss":
        thriftiest = min(running, key=lambda row: _sample(row).values["loss"])
        running = _those(running, lambda row: not _is_beaten(row, thriftiest, "loss", WORTH_A_CHANGE))
        safe, measure = running, "mean"
    sturdy = [row for row in running if not any(_is_sturdier(each, row, measure) for each in running)]
    leader = min(sturdy, key=lambda row: _sample(row).values[measure])
    as_good = [
        row
        for row in sturdy
        if not _is_beaten(row, leader, measure, WORTH_A_CHANGE if row.set_up.is_stock else _WORTH_TUNING)
    ]
    chosen = min(as_good, key=lambda row: (_fuss(row), _sample(row).values[measure]))

    def passed_over(among: list[Row], kept: list[Row]) -> Row | None:
        quickest = min(among, key=lambda row: _sample(row).values[measure])
        is_missed = quickest not in kept and _is_beaten(chosen, quickest, measure, WORTH_A_CHANGE)
        return quickest if is_missed else None

    return Choice(chosen, passed_over(running, sturdy), passed_over(safe, running))


def loses_more(row: Row, other: Row) -> bool:
    return loss_bar.loses_more(_sample(row), _sample(other))


def _is_sturdier(row: Row, other: Row, measure: Measure) -> bool:
    is_as_quick = _sample(row).values[measure] <= _PRICE_OF_MARGIN * _sample(other).values[measure]
    return is_as_quick and row.max_arrival_rate > _MORE_MARGIN * other.max_arrival_rate


def _those(rows: list[Row], test: Callable[[Row], bool]) -> list[Row]:
    return [row for row in rows if test(row)] or rows


def _sample(row: Row) -> Sample:
    assert row.usual is not None
    return row.usual


def _least_loss(row: Row) -> float:
    return _sample(row).values["loss"] - _sample(row).error("loss")


def _is_beaten(row: Row, leader: Row, measure: Measure, by: float) -> bool:
    """By more than the share `by`, and by more than two standard errors."""
    own, best = _sample(row), _sample(leader)
    gain = own.values[measure] - best.values[measure]
    return gain > max(by * own.values[measure], 2 * own.error_beside(measure, best))


def _fuss(row: Row) -> int:
    """How much there is to change, and to get wrong."""
    return (
        0
        if row.set_up.is_in_use
        else 1 + ("equal", "capacity", "current", "best").index(row.set_up.weighting)
    )
