"""Which row to recommend: within the limits, safe, not lossier than need be, sturdy, quick, and plain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from optimise.recommendation import default_loss
from optimise.recommendation.table import Row
from optimise.request import Request
from optimise.simulated.samples import Result, Sample, is_overload
from solver.pool.solution import Measure

# A gain smaller than this is not worth leaving a default for: few service times are known as well.
WORTH_A_CHANGE = 0.02
# Nor is one smaller than this worth leaving the capacity weights for.
_WORTH_TUNING = 0.005
# Set-ups within this share of the leader are tied.
_TIED = 0.01
# One does better under stress if it sustains this much more traffic, or by this product of ratios of times.
_MORE_CAPACITY, _BETTER_UNDER_STRESS = 1.05, 1.05
# Taking a quarter more traffic before a node overloads is worth being 5% slower.
_MORE_MARGIN, _PRICE_OF_MARGIN = 1.25, 1.05


@dataclass(frozen=True)
class Choice:
    """Beside the chosen row, the clearly quicker ones that were passed over, by the reason."""

    chosen: Row
    narrower: Row | None
    """For its margin."""
    lossier: Row | None
    unsafe: Row | None
    withheld: Row | None


def choose(rows: Sequence[Row], request: Request) -> Choice:
    """`rows` must have one with figures. Each demand is waived only if no row meets it."""
    measure = "mean" if all(row.set_up.contender.measure == "mean" for row in rows) else request.measure
    with_figures = [row for row in rows if row.usual]
    running = _those(with_figures, lambda row: not row.set_up.contender.withheld)
    running = _those(running, lambda row: row.is_allowed)
    if request.max_loss is not None:
        bound = max(request.max_loss, min(_least_loss(row) for row in running))
        running = _those(running, lambda row: _least_loss(row) <= bound)
    allowed = running
    running = _those(running, lambda row: row.is_safe)
    running = _those(running, lambda row: not (row.failed and is_overload(_when_slow(row))))
    safe = running = _those(running, lambda row: row.failed <= {"slow"})
    if request.max_loss is None and measure != "loss":
        by_capacity = _those(running, lambda row: row.set_up.weighting == "capacity")
        defaults = [row for row in running if row.set_up.is_default]
        least = default_loss.least_lossy(map(_sample, by_capacity), map(_sample, defaults), measure)
        running = _those(
            running, lambda row: least is None or not default_loss.loses_more(_sample(row), least)
        )
    if measure == "loss":
        safest = min(running, key=lambda row: _sample(row).values["loss"])
        running = _those(running, lambda row: not _is_beaten(row, safest, "loss", WORTH_A_CHANGE))
        allowed = safe = with_figures = running
        measure = "mean"
    sturdy = [row for row in running if not any(_is_sturdier(each, row, measure) for each in running)]
    chosen = _among_the_tied(sturdy, measure)

    def passed_over(among: list[Row], kept: list[Row]) -> Row | None:
        quickest = min(
            (row for row in among if row not in kept),
            key=lambda row: _sample(row).values[measure],
            default=None,
        )
        return quickest if quickest and _is_surely_beaten(chosen, quickest, measure) else None

    withheld = [
        row for row in with_figures if row.set_up.contender.withheld and row.is_safe and row.is_allowed
    ]
    return Choice(
        chosen,
        narrower=passed_over(running, sturdy),
        lossier=passed_over(safe, running),
        unsafe=passed_over(allowed, safe),
        withheld=passed_over(withheld, []),
    )


def loses_more(row: Row, other: Row) -> bool:
    return default_loss.loses_more(_sample(row), _sample(other))


def _among_the_tied(rows: list[Row], measure: Measure) -> Row:
    """Of those that are tied with the quickest, the best under stress; and of those, the plainest."""

    def near(rows: list[Row], by: float) -> list[Row]:
        leader = min(rows, key=lambda row: _sample(row).values[measure])
        return [
            row
            for row in rows
            if not _is_beaten(row, leader, measure, WORTH_A_CHANGE if row.set_up.is_default else by)
        ]

    tied = near(rows, _TIED)
    tied = _those(tied, lambda row: not any(_copes_better(each, row, measure) for each in tied))
    return min(near(tied, _WORTH_TUNING), key=lambda row: (_fuss(row), _sample(row).values[measure]))


def _copes_better(row: Row, other: Row, measure: Measure) -> bool:
    """Under the stresses: fewer overloads, then less loss, then more capacity, then shorter times."""
    pairs = [
        (row.stressed[each].result, other.stressed[each].result)
        for each in row.stressed.keys() & other.stressed
    ]
    if overloads := sum(is_overload(own) - is_overload(theirs) for own, theirs in pairs):
        return overloads < 0
    samples = [
        (own, theirs) for own, theirs in pairs if isinstance(own, Sample) and isinstance(theirs, Sample)
    ]
    if losses := sum(
        default_loss.loses_more(*pair) - default_loss.loses_more(*pair[::-1]) for pair in samples
    ):
        return losses < 0
    if max(row.highest_rate, other.highest_rate) > _MORE_CAPACITY * min(row.highest_rate, other.highest_rate):
        return row.highest_rate > other.highest_rate
    gain = math.fsum(math.log(theirs.values[measure] / own.values[measure]) for own, theirs in samples)
    noise = math.hypot(*(own.relative_error(measure, theirs) for own, theirs in samples))
    return gain > max(math.log(_BETTER_UNDER_STRESS), 2 * noise)


def _when_slow(row: Row) -> Result | None:
    return row.stressed["slow"].result if "slow" in row.stressed else None


def _is_sturdier(row: Row, other: Row, measure: Measure) -> bool:
    is_as_quick = _sample(row).values[measure] <= _PRICE_OF_MARGIN * _sample(other).values[measure]
    return is_as_quick and row.highest_rate > _MORE_MARGIN * other.highest_rate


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


def _is_surely_beaten(row: Row, other: Row, measure: Measure) -> bool:
    """By enough to mention, and by more than an analysis that is not trusted could be out."""
    sample = _sample(other)
    return _is_beaten(
        row, other, measure, max(WORTH_A_CHANGE, 0 if sample.is_trusted else sample.model_error_in(measure))
    )


def _fuss(row: Row) -> int:
    """How much there is to change, and to get wrong."""
    if row.set_up.is_in_use:
        return 0
    return 1 + ("equal", "capacity", "current", "best").index(row.set_up.weighting)
