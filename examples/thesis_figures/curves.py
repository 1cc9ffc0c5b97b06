"""The thesis's systems, and response times along a range of them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from optimise.planning.sweep import sweep
from solver.errors import Unstable
from solver.report import Report
from solver.system import Node, Stage, Strategy, System

# The values along a curve, and the mean response time at each.
Trace = tuple[list[float], list[float]]


def stage(
    speeds: Sequence[float],
    failures: Sequence[float],
    repairs: Sequence[float],
    strategy: Strategy = "selective",
    accepting: int | None = None,
) -> Stage:
    """Under fixed(m) and selective(m), only the first m nodes are `accepting` while down."""
    nodes = (
        Node(f"n{index + 1}", *rates, accepts_when_down=index < (accepting or len(speeds)))
        for index, rates in enumerate(zip(speeds, failures, repairs, strict=True))
    )
    return Stage(tuple(nodes), strategy)


def times_at(values: Iterable[float], time_at: Callable[[Any], float]) -> list[float]:
    def time_or_gap(value: float) -> float:
        try:
            return time_at(value)
        except Unstable:
            return math.nan

    return [time_or_gap(value) for value in values]


def swept(system: System, start: float, stop: float, **options: Any) -> Trace:
    points = sweep(system, start=start, stop=stop, **{"points": 25, **options}).points
    values = [point.value if isinstance(point, Report) else point["value"] for point in points]
    return values, [point.mean_response_time if isinstance(point, Report) else math.nan for point in points]
