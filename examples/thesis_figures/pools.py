"""Chapters 4 and 5: one pool."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from examples.thesis_figures.curves import Trace, stage, swept, times_at
from examples.thesis_figures.plotting import Curve, Plot
from optimise import optimise
from solver import evaluate
from solver.system import Strategy, System

RATE, SHARE, REPAIR = "Arrival rate", "Weight q of node 1", "Repair rate"
FAMILIES: tuple[Strategy, ...] = ("fixed", "selective")
Rates = tuple[list[float], list[float], list[float]]
THREE: Rates = [150, 170, 190], [20, 30, 40], [50, 50, 50]
FIVE: Rates = [150, 160, 170, 180, 190], [50] * 5, [50, 60, 70, 80, 100]
SHORT_OUTAGES: Rates = [150, 100], [1, 1], [10, 10]
LONG_OUTAGES: Rates = [12, 8], [0.01, 0.01], [0.2, 0.1]
TWINS: Rates = [10, 10], [0.1, 0.1], [1, 1]


def pool(rate: float, rates: Rates, strategy: Strategy = "selective", accepting: int | None = None) -> System:
    return System(rate, (stage(*rates, strategy, accepting),))


def strategies(rate: float, rates: Rates) -> Iterator[tuple[str, System, str, int]]:
    """Every fixed(m) and selective(m), with its label, line style and colour."""
    count = len(rates[0])
    for family, style in zip(FAMILIES, ("--", "-"), strict=True):
        for accepting in range(count, 0, -1):
            label = family if accepting == count else f"{family}({accepting})"
            yield label, pool(rate, rates, family, accepting), style, count - accepting


def by_share(system: System, method: str = "exact", least: float = 0, most: float = 1) -> Trace:
    shares = np.linspace(least, most, 101).tolist()
    return shares, times_at(
        shares,
        lambda share: evaluate(system.with_weights([share, 1 - share]), method=method).mean_response_time,
    )


def by_repair_rate(system: System, method: str = "exact", best: bool = False) -> Trace:
    lengths, times = swept(
        system, 0.01, 100, vary="outage_length", log=True, points=9, method=method, optimise=best
    )
    return [system.nodes[0].repair_rate / length for length in lengths], times


def by_accepting(family: Strategy, search: str = "gradient", method: str = "exact") -> Trace:
    counts: list[float] = [1, 2, 3, 4, 5]
    return counts, times_at(
        counts,
        lambda count: (
            optimise(pool(350, FIVE, family, count), search=search, method=method).mean_response_time
        ),
    )


def each_strategy(rate: float, rates: Rates, trace: Callable[[System], Trace]) -> list[Curve]:
    return [
        Curve(label, *trace(system), style, colour)
        for label, system, style, colour in strategies(rate, rates)
    ]


def exact_and_approximate(systems: dict[str, System], trace: Callable[..., Trace]) -> list[Curve]:
    return [
        Curve(f"{label}, {method}", *trace(system, method=method), style, colour)
        for colour, (label, system) in enumerate(systems.items())
        for method, style in (("exact", "-"), ("two_state", "--"))
    ]


def figure_4_2() -> Plot:
    return Plot(
        "three nodes, equal weights",
        RATE,
        each_strategy(1, THREE, partial(swept, start=10, stop=290, points=57)),
        0.15,
    )


def figure_4_3() -> Plot:
    return Plot("two nodes, short outages", SHARE, each_strategy(50, SHORT_OUTAGES, by_share), 0.045)


def figure_4_4() -> Plot:
    trace = partial(swept, start=25, stop=450, points=18, optimise=True)
    return Plot("five nodes, best weights", RATE, each_strategy(1, FIVE, trace), 0.15)


def figure_4_5() -> Plot:
    return Plot(
        "two nodes, long outages",
        SHARE,
        each_strategy(15, LONG_OUTAGES, partial(by_share, least=0.45, most=0.85)),
        12,
    )


def figure_4_6() -> Plot:
    """The caption has failures ten times as fast as repairs, an overload; this is the reverse."""
    return Plot("constant availability", REPAIR, each_strategy(4, TWINS, by_repair_rate), log=True)


def figure_4_7() -> Plot:
    system, trace = pool(1, FIVE), partial(swept, start=25, stop=475, points=19)
    curves = [
        Curve("equal", *trace(system)),
        Curve("heuristic", *trace(system, optimise=True, search="capacity")),
        Curve("best", *trace(system, optimise=True), "--"),
    ]
    return Plot("five nodes, selective", RATE, curves, 0.15)


def figure_4_8() -> Plot:
    curves = [
        Curve(f"{family}(m), {label}", *by_accepting(family, search), style, colour)
        for colour, family in enumerate(FAMILIES)
        for label, search, style in (("best", "gradient", "o-"), ("heuristic", "capacity", "x--"))
    ]
    return Plot("heuristic and best weights", "m", curves)


def figure_5_1() -> Plot:
    systems = {"fixed(4)": pool(1, FIVE, "fixed", 4), "selective": pool(1, FIVE)}
    trace = partial(swept, start=25, stop=450, points=18, optimise=True)
    return Plot("five nodes, best weights", RATE, exact_and_approximate(systems, trace), 0.15)


def figure_5_2() -> Plot:
    curves = [
        Curve(f"{family}(m), {method}", *by_accepting(family, method=method), style, colour)
        for colour, family in enumerate(FAMILIES)
        for method, style in (("exact", "o-"), ("two_state", "x--"))
    ]
    return Plot("five nodes, best weights", "m", curves)


def _two_nodes(rate: float, rates: Rates) -> dict[str, System]:
    return {"fixed(1)": pool(rate, rates, "fixed", 1), "selective": pool(rate, rates)}


def figure_5_3() -> Plot:
    trace = partial(by_share, least=0.45, most=0.85)
    return Plot(
        "two nodes, long outages", SHARE, exact_and_approximate(_two_nodes(15, LONG_OUTAGES), trace), 8
    )


def figure_5_4() -> Plot:
    curves = exact_and_approximate(_two_nodes(10, TWINS), partial(by_repair_rate, best=True))
    return Plot("constant availability, best weights", REPAIR, curves, log=True)


FIGURES = {
    "4.2": figure_4_2,
    "4.3": figure_4_3,
    "4.4": figure_4_4,
    "4.5": figure_4_5,
    "4.6": figure_4_6,
    "4.7": figure_4_7,
    "4.8": figure_4_8,
    "5.1": figure_5_1,
    "5.2": figure_5_2,
    "5.3": figure_5_3,
    "5.4": figure_5_4,
}
