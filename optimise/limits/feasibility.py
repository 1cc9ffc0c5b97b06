"""Whether any weights meet the limits, and if none do, the nearest limits that can be met."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from optimise.limits.shares import Limits, StageLimits
from optimise.search.starts import stable_start
from solver.errors import Infeasible, Unstable
from solver.margin import follows_weights, peak_rates
from solver.model.arrivals import mean_factor
from solver.pool.stability import HIGHEST_LOAD, loads
from solver.system import SMALLEST_RATE, System
from solver.wording import rate_text

# These settle a value to about 1e-9 of its range.
_BISECTIONS = 30


def stage_limits(system: System, limits: Limits) -> list[StageLimits]:
    """The limits of each stage.

    Raises:
        Infeasible: No weights meet them. Beside `field` and `nearest`, the fact `max_arrival_rate` is the
            highest at which they can be met as they stand.
    """
    found = _of(system, limits)
    for each in found:
        if not _has_weights(system, each):
            raise _refusal(system, limits, each)
    return found


def _of(system: System, limits: Limits) -> list[StageLimits]:
    pairs = zip(system.stages, peak_rates(system).tolist(), strict=True)
    return [StageLimits.of(system, stage, rate, limits) for stage, rate in pairs]


def _has_weights(system: System, limits: StageLimits) -> bool:
    """A pool's must also be stable, unless no weights are: that is for `Unstable` to say."""
    stage, rate = limits.stage, float(system.outside_rates[0]) * mean_factor(system)
    if limits.levellest is None:
        return False
    if not (limits.binds and system.is_pool and follows_weights(stage)) or stage.strategy == "table":
        return True
    try:
        weights = limits.stable_near(stable_start(stage, rate), rate)
    except Unstable:
        return True
    return bool(loads(stage.with_weights(weights), rate).max() < HIGHEST_LOAD)


def _can_be_met(system: System, limits: Limits) -> bool:
    return all(_has_weights(system, each) for each in _of(system, limits))


def _edge(is_met: Callable[[float], bool], met: float, missed: float) -> float | None:
    """The value nearest to `missed` that is met; None if not even `met` is."""
    if not is_met(met):
        return None
    for _ in range(_BISECTIONS):
        middle = math.sqrt(met * missed)
        met, missed = (middle, missed) if is_met(middle) else (met, middle)
    return met


def _rounded(value: float, direction: Callable[[float], int], digits: int = 4) -> float:
    unit = 10 ** (math.floor(math.log10(value)) + 1 - digits)
    return float(f"{direction(value / unit) * unit:.{digits}g}")


def _nearest(is_met: Callable[[float], bool], met: float, missed: float, digits: int = 4) -> float | None:
    if (edge := _edge(is_met, met, missed)) is None:
        return None
    plain = _rounded(edge, round, digits)
    return plain if is_met(plain) else _rounded(edge, math.ceil if met > missed else math.floor, digits)


def _refusal(system: System, limits: Limits, failing: StageLimits) -> Infeasible:
    label, when = failing.stage.label, " during every single outage" if limits.survive else ""
    if not failing.up.any(axis=1).all():
        return Infeasible(
            f"{label} cannot survive every outage, because one outage stops all its nodes. Add a node that "
            "fails apart from them, or leave out survive.",
            field="survive",
            nearest=None,
            max_arrival_rate=None,
        )
    rate = _highest_rate(system, limits)
    or_less = f" The limits as they stand allow an arrival_rate of up to {rate_text(rate)}." if rate else ""

    def refusal(field: str, nearest: float | None, detail: str) -> Infeasible:
        return Infeasible(detail + or_less, field=field, nearest=nearest, max_arrival_rate=rate)

    if share := _relaxed(system, limits, "min_share", 1e-12):
        return refusal(
            "min_share",
            share,
            f"{label} cannot give every node the min_share of {limits.min_share:g}. "
            f"The highest min_share that can be met is {share:g}.",
        )
    for others, aside in ((limits, ""), (replace(limits, min_share=None), ", with no min_share,")):
        if load := _relaxed(system, others, "max_load", 1.0):
            return refusal(
                "max_load",
                load,
                f"{label} cannot keep every node within the max_load of {limits.max_load:g}{when}. "
                f"The lowest max_load that can be met{aside} is {load:g}.",
            )
    too_much = f"{label} cannot take an arrival_rate of {rate_text(system.arrival_rate)}{when}"
    if _can_be_met(
        _without_quotas(system), replace(limits, max_load=limits.max_load and 1.0, min_share=None)
    ):
        return refusal("max_rate", rate, f"{too_much} within its nodes' max_rate.")
    return refusal(
        "survive" if limits.survive else "max_load", rate, f"{too_much}, even with every node full."
    )


def _relaxed(system: System, limits: Limits, name: str, loosest: float) -> float | None:
    """The nearest value of one limit that can be met, if it was given and any can."""

    def is_met(value: float) -> bool:
        changed: dict[str, Any] = {name: value}
        return _can_be_met(system, replace(limits, **changed))

    given = getattr(limits, name)
    return _nearest(is_met, loosest, given) if given else None


def _highest_rate(system: System, limits: Limits) -> float | None:
    lowest = system.arrival_rate / 1e9
    if lowest < SMALLEST_RATE:
        return None
    return _nearest(
        lambda rate: _can_be_met(replace(system, arrival_rate=rate), limits),
        lowest,
        system.arrival_rate,
        digits=6,
    )


def _without_quotas(system: System) -> System:
    stages = (
        replace(stage, nodes=tuple(replace(node, max_rate=None) for node in stage.nodes))
        for stage in system.stages
    )
    return replace(system, stages=tuple(stages))
