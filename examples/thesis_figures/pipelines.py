"""Chapter 6: stages in series. The thesis's simple approximation is `isolated`; `backlog` is added."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from examples.thesis_figures.curves import stage, times_at
from examples.thesis_figures.plotting import Curve, Plot
from examples.thesis_figures.pools import LONG_OUTAGES, RATE, REPAIR, SHARE
from solver import evaluate
from solver.report import Report
from solver.simulation import simulate
from solver.system import Stage, Strategy, System

METHODS = {"isolated": ":", "two_stage": "--", "backlog": "-"}
MOST_JOBS = 10_000_000


def pipeline(rate: float, *stages: Stage) -> System:
    return System(rate, tuple(replace(each, name=f"stage {index + 1}") for index, each in enumerate(stages)))


def twins(failure: float, repair: float, strategy: Strategy) -> Stage:
    return stage([10, 10], [failure] * 2, [repair] * 2, strategy)


def whole(report: Report) -> tuple[float, float]:
    return report.mean_response_time, report.half_width_95 or 0.0


def last_stage(report: Report) -> tuple[float, float]:
    last = (report.stages or [])[-1]
    return last.mean_response_time or 0.0, last.half_width_95 or 0.0


def compare(
    system_at: Callable[[float], System],
    values: Sequence[float],
    simulated: Sequence[float],
    read: Callable[[Report], tuple[float, float]] = whole,
    suffix: str = "",
    colour: int | None = None,
) -> list[Curve]:
    def analysed(method: str, value: float) -> float:
        return read(evaluate(system_at(value), method=method))[0]

    curves = [
        Curve(method + suffix, values, times_at(values, partial(analysed, method)), style, colour)
        for method, style in METHODS.items()
    ]
    if simulated:
        runs = [read(simulate(system_at(value), precision=0.02, max_jobs=MOST_JOBS)) for value in simulated]
        times, widths = zip(*runs, strict=True)
        curves.append(Curve("simulation" + suffix, simulated, times, "o", colour, widths))
    return curves


def by_rate(strategy: Strategy, repair: float, highest: float) -> Plot:
    each = twins(0.01, repair, strategy)
    rates = np.linspace(highest / 8, highest, 8).tolist()
    curves = compare(lambda rate: pipeline(rate, each, each), rates, rates[1::2])
    return Plot(f"two stages, {strategy}, repair rate {repair}", RATE, curves)


def by_repair_rate() -> Plot:
    def system_at(repair: float) -> System:
        return pipeline(2, *[twins(repair / 10, repair, "selective")] * 2)

    curves = compare(system_at, np.geomspace(1e-3, 10, 9).tolist(), [0.01, 0.1, 1, 10])
    return Plot("two stages, selective, constant availability", REPAIR, curves, log=True)


def shared(rate: float, before: Sequence[Stage], last: Stage, share: float) -> System:
    return pipeline(rate, *before, last.with_weights([share, 1 - share]))


def after_long_outages(strategy: Strategy, highest: float) -> Plot:
    first, last = twins(1e-4, 1e-3, strategy), stage([14, 9], [0.01, 0.01], [0.1, 0.07], strategy)
    curves = compare(partial(shared, 17, [first], last), np.linspace(0.55, 0.73, 19).tolist(), [], last_stage)
    return Plot(f"second stage, {strategy}", SHARE, curves, highest)


def final_stage(strategy: Strategy) -> Plot:
    shares, curves = np.linspace(0.55, 0.71, 9).tolist(), []
    for count in (2, 3):
        system_at = partial(
            shared, 15, [twins(0.01, 0.2, strategy)] * (count - 1), stage(*LONG_OUTAGES, strategy)
        )
        curves += compare(system_at, shares, shares[1:7:2], last_stage, f", {count} stages", count - 2)
    return Plot(f"final stage, {strategy}", SHARE, curves)


FIGURES: dict[str, Callable[[], Plot]] = {
    "6.2": partial(by_rate, "fixed", 0.1, 16),
    "6.3": partial(by_rate, "selective", 0.1, 16),
    "6.4": partial(by_rate, "fixed", 0.01, 8),
    "6.5": by_repair_rate,
    "6.6": partial(after_long_outages, "selective", 150),
    "6.7": partial(after_long_outages, "fixed", 150),
    "6.8": partial(final_stage, "selective"),
    "6.9": partial(final_stage, "fixed"),
}
