"""How much more traffic the weights can take, with all nodes up and during the worst single outage.

With s_k the share of a stage's jobs sent to node k in a configuration, and c_k its speed (servers times
service rate), the stage's limit there is the least c_k / s_k over the nodes that are up. A rule that looks at
the jobs in flight moves work off a full node. Then the limit is the least c(S) / P(S) over sets S of nodes,
where P(S) is the chance that the rule has no choice outside S (Foss and Chernova, 1998). Under
`least_connections` and `first_free` that is 0 for any set but the whole; under `two_choices` it is the
chance that both draws fall in S.

Jobs that a stage loses are counted as passed on, so a network's margin errs low.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from solver.arrays import Flags, Floats
from solver.model import routing
from solver.model.arrivals import sustained_factor
from solver.report import Margin, Report
from solver.system import Stage, System
from solver.wording import name_some

# The rise in traffic that weights are expected to take.
SURGE = 1.25
# A load within this of a bound counts as on it.
_SLACK = 1e-6
_CONFIGURATIONS_AT_ONCE = 256


@dataclass(frozen=True)
class SingleOutages:
    """Each outage that stops some of a stage's nodes: a node's own, or a shared one."""

    names: list[str]
    up: Flags
    """Outages by nodes."""

    @classmethod
    def of(cls, system: System, stage: Stage) -> "SingleOutages":
        failing = [index for index, node in enumerate(stage.nodes) if node.fails]
        names = [stage.nodes[index].name for index in failing]
        rows = [np.arange(len(stage.nodes)) != index for index in failing]
        for failure in system.shared_failures:
            stopped = set(failure.nodes)
            up = np.array([(stage.name, node.name) not in stopped for node in stage.nodes])
            if not up.all():
                names.append(failure.name)
                rows.append(up)
        return cls(names, np.array(rows, dtype=bool).reshape(len(rows), len(stage.nodes)))


def all_up(stage: Stage) -> Flags:
    return np.ones((1, len(stage.nodes)), dtype=bool)


def speeds(stage: Stage) -> Floats:
    return np.array([node.speed for node in stage.nodes])


def follows_weights(stage: Stage) -> bool:
    """Whether the weights alone settle each node's share, however full it is."""
    return stage.dispatch in ("random", "round_robin")


def peak_rates(system: System) -> Floats:
    """Each stage's arrival rate at the highest sustained factor, if no job is lost."""
    return sustained_factor(system) * _carried(system, system.outside_rates)


def unit_loads(stage: Stage, up: Flags) -> Floats:
    """Configurations by nodes: the load that each node cannot escape, if one job arrives per unit time."""
    pieces = np.array_split(up, len(up) // _CONFIGURATIONS_AT_ONCE + 1)
    return np.concatenate([_unit_loads(stage, piece) for piece in pieces])


def margin(system: System) -> Margin:
    """The margin at the system's own weights."""
    usual, one_down = [], []
    for stage in system.stages:
        up = np.vstack([all_up(stage), SingleOutages.of(system, stage).up])
        highest = np.where(up.any(axis=1), unit_loads(stage, up).max(axis=1), np.inf)
        with np.errstate(divide="ignore"):
            usual.append(1 / highest[0])
        one_down.append(1 / highest.max())
    return Margin(
        max_arrival_rate=_highest_arrival_rate(system, np.array(usual)),
        max_arrival_rate_one_down=_highest_arrival_rate(system, np.array(one_down)),
    )


def with_margin(system: System, report: Report) -> Report:
    """The report on `system`, with its margin and the warnings of overload."""
    if report.margin is not None:
        return report
    warnings = [
        warning if system.is_pool else f"{stage.label}: {warning}"
        for stage, rate in zip(system.stages, peak_rates(system).tolist(), strict=True)
        for warning in (*_load_warnings(system, stage, rate), *_quota_warnings(system, stage, rate))
    ]
    return replace(report, margin=margin(system), warnings=[*report.warnings, *warnings])


def _carried(system: System, entering: Floats) -> Floats:
    return np.maximum(np.linalg.solve(np.eye(len(entering)) - system.transfers.T, entering), 0.0)


def _highest_arrival_rate(system: System, limits: Floats) -> float | None:
    visits = _carried(system, np.eye(len(limits))[0])
    others = _carried(system, np.array([stage.arrival_rate for stage in system.stages], dtype=float))
    spare = limits / sustained_factor(system) - others
    if (spare < 0).any():
        return 0.0
    highest = float((spare[visits > 0] / visits[visits > 0]).min())
    return highest if np.isfinite(highest) else None


def _unit_loads(stage: Stage, up: Flags) -> Floats:
    shares, speed = routing.shares(stage, up), speeds(stage)
    if follows_weights(stage):
        return up * shares / speed
    used = up & (shares > 0)
    pooled = used / np.maximum(used @ speed, 1e-300)[:, None]
    # Envoy draws twice under least_connections if the weights are equal, and otherwise scales them by 1 / n.
    is_even = bool(np.ptp(stage.weights) == 0)
    draws_twice = stage.dispatch != "first_free" and (
        is_even if stage.balancer == "envoy" else stage.dispatch == "two_choices"
    )
    if not draws_twice:
        return pooled
    return np.maximum(
        pooled, used * _two_choice_loads(shares * up, speed, distinct=stage.balancer == "nginx")
    )


def _two_choice_loads(shares: Floats, speed: Floats, *, distinct: bool) -> Floats:
    """The sets tried are those of the nodes with the most weight for their speed."""
    order = np.argsort(-shares / speed, axis=1)
    ranked = np.take_along_axis(shares, order, axis=1)
    inside = ranked.cumsum(axis=1)
    both = inside**2
    if distinct:
        odds = ranked / np.maximum(1 - ranked, 1e-12)
        both = np.clip(inside * odds.cumsum(axis=1) - (ranked * odds).cumsum(axis=1), 0.0, 1.0)
    by_set = both / speed[order].cumsum(axis=1)
    loads = np.empty_like(shares)
    np.put_along_axis(loads, order, np.maximum.accumulate(by_set[:, ::-1], axis=1)[:, ::-1], axis=1)
    return loads


def _named(stage: Stage, loads: Floats, above: float) -> str:
    worst = [index for index in np.argsort(-loads, kind="stable") if loads[index] > above]
    return name_some("node", [f"{stage.nodes[index].name!r} ({loads[index]:.0%} load)" for index in worst])


def _load_warnings(system: System, stage: Stage, rate: float) -> Iterator[str]:
    loads = rate * unit_loads(stage, all_up(stage))[0]
    by_capacity = replace(stage, routing_table=()).with_weights(node.capacity for node in stage.nodes)
    safe = rate * unit_loads(by_capacity, all_up(stage)).max()
    at_peak = " at the peak of the load_profile" if system.load_profile else ""
    if loads.max() > 1 + _SLACK:
        mend = "Optimise with max_load to prevent that." if safe < 1 else "The nodes together are too few."
        yield (
            f"Even with all nodes up, these weights overload {_named(stage, loads, 1 + _SLACK)}{at_peak}: "
            f"jobs arrive faster than they can be served. {mend}"
        )
    elif SURGE * loads.max() > 1 + _SLACK and SURGE * safe < 1:
        # At 1 / SURGE the node would be exactly full in the surge, so less is advised if it can be had.
        advised = 0.75 if safe < 0.75 else 1 / SURGE
        yield (
            f"A {SURGE - 1:.0%} rise in traffic would overload {_named(stage, loads, (1 + _SLACK) / SURGE)}"
            f"{at_peak}, and capacity weights would take it. "
            f"Optimise with max_load={advised:g} to keep a margin."
        )
    outages = SingleOutages.of(system, stage)
    during = rate * unit_loads(stage, outages.up)
    overloading = (during > np.maximum(loads, 1.0) * (1 + 1e-12)).any(axis=1)
    if names := [repr(name) for name, overloads in zip(outages.names, overloading, strict=True) if overloads]:
        is_avoidable = rate < (outages.up @ speeds(stage)).min()
        yield (
            f"An outage of {'any of ' if len(names) > 1 else ''}{name_some('node', names, most=len(names))} "
            "overloads the rest: at these weights another node then gets jobs faster than it can serve them, "
            "until the repair."
            + (" Optimise with survive to look for weights that last." if is_avoidable else "")
        )


def _quota_warnings(system: System, stage: Stage, rate: float) -> Iterator[str]:
    quotas = np.array([node.max_rate or np.inf for node in stage.nodes])
    if np.isinf(quotas).all() or not follows_weights(stage):
        return
    for up, when in (
        (all_up(stage), "Even with all nodes up"),
        (SingleOutages.of(system, stage).up, "During an outage of another node"),
    ):
        over = (rate * unit_loads(stage, up) * speeds(stage) > quotas * (1 + _SLACK)).any(axis=0)
        if over.any():
            names = [repr(stage.nodes[index].name) for index in np.flatnonzero(over)]
            yield f"{when}, these weights pass the max_rate of {name_some('node', names)}."
            return
