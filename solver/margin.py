"""How much more traffic the weights can take, with all nodes up and during the worst single outage.

A stage's limit is one over the highest load that its rule forces on any node, as a share of that node's
capacity or of its quota. Jobs that a stage loses are counted as passed on, so a network's margin errs low.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from solver.arrays import Flags, Floats
from solver.extrapolation import curve_warnings
from solver.model.arrivals import sustained_factor
from solver.model.dispatch import rule_of
from solver.prices import with_costs
from solver.report import Margin, Report
from solver.system import Stage, System
from solver.wording import name_some

# The rise in traffic that weights are expected to take.
SURGE = 1.25
# The share of its speed at which any one node is expected to run at times, unseen by health checks.
SLOW_NODE = 0.5
# A load within this of a bound counts as on it.
_SLACK = 1e-6
_CONFIGURATIONS_AT_ONCE = 256
_MOST_CAUSES_COMBINED = 8


@dataclass(frozen=True)
class SingleOutages:
    """Each outage that stops some of a stage's nodes: a node's own, or a shared one."""

    names: list[str]
    up: Flags
    """Outages by nodes."""
    unavailability: Floats
    """The share of the time that each outage lasts."""

    @classmethod
    def of(cls, system: System, stage: Stage) -> "SingleOutages":
        failing = [index for index, node in enumerate(stage.nodes) if node.fails]
        names = [stage.nodes[index].name for index in failing]
        rows = [np.arange(len(stage.nodes)) != index for index in failing]
        down = [stage.nodes[index].unavailability for index in failing]
        for failure in system.shared_failures:
            stopped = set(failure.nodes)
            up = np.array([(stage.name, node.name) not in stopped for node in stage.nodes])
            if not up.all():
                names.append(failure.name)
                rows.append(up)
                down.append(failure.failure_rate / (failure.failure_rate + failure.repair_rate))
        return cls(names, np.array(rows, dtype=bool).reshape(len(rows), len(stage.nodes)), np.array(down))


def all_up(stage: Stage) -> Flags:
    return np.ones((1, len(stage.nodes)), dtype=bool)


def speeds(stage: Stage) -> Floats:
    return stage.capacities_when_up.copy()


def follows_weights(stage: Stage) -> bool:
    return rule_of(stage).follows_weights


def peak_rates(system: System) -> Floats:
    """Each stage's arrival rate at the highest sustained factor, if no job is lost."""
    return sustained_factor(system) * _carried(system, system.outside_rates)


def unit_loads(stage: Stage, up: Flags) -> Floats:
    """Configurations by nodes: the load that each node cannot escape, if one job arrives per unit time."""
    rule, pieces = rule_of(stage), np.array_split(up, len(up) // _CONFIGURATIONS_AT_ONCE + 1)
    return np.concatenate([rule.forced_loads(stage, piece) for piece in pieces])


def quota_loads(stage: Stage, up: Flags) -> Floats:
    """Like `unit_loads`, but as a share of each node's `max_rate`."""
    rule = rule_of(stage)
    return rule.quota_loads(rule.shares(stage, up) * up, stage)


def margin(system: System) -> Margin:
    """The margin at the system's own weights."""
    usual, one_down, sustained = [], [], []
    for stage in system.stages:
        outages = SingleOutages.of(system, stage)
        up = np.vstack([all_up(stage), outages.up])
        highest = np.where(up.any(axis=1), _loads_within_quotas(stage, up).max(axis=1), np.inf)
        usual.append(highest[0])
        one_down.append(highest.max())
        sustained.append(max(highest[0], _sustained_load(system, stage, outages)))
    with np.errstate(divide="ignore"):
        limits = 1 / np.array([usual, one_down, sustained])
    return Margin(
        max_arrival_rate=_highest_arrival_rate(system, limits[0]),
        max_arrival_rate_one_down=_highest_arrival_rate(system, limits[1]),
        sustained_arrival_rate=_highest_arrival_rate(system, limits[2]),
    )


def with_margin(system: System, report: Report) -> Report:
    """The report on `system`, with its margin, its costs, its kinds and the warnings of overload."""
    if report.margin is not None:
        return report
    warnings = [
        warning if system.is_pool else f"{stage.label}: {warning}"
        for stage, rate in zip(system.stages, peak_rates(system).tolist(), strict=True)
        for warning in (*_load_warnings(system, stage, rate), *_quota_warnings(system, stage, rate))
    ]
    warnings += curve_warnings(system, [node.throughput for node in report.nodes])
    pairs = zip(system.nodes, report.nodes, strict=True)
    nodes = [replace(reported, kind=node.kind) if node.kind else reported for node, reported in pairs]
    report = replace(report, nodes=nodes, margin=margin(system), warnings=[*report.warnings, *warnings])
    return with_costs(system, report)


def slow_node_warnings(system: System, share: float = SLOW_NODE) -> Iterator[str]:
    """Of the nodes that the system's own weights would overload if one slowed to `share` of its speed."""
    for stage, rate in zip(system.stages, peak_rates(system).tolist(), strict=True):
        rule, up = rule_of(stage), all_up(stage)
        if rate * rule.forced_loads(stage, up).max() > 1:
            continue
        overloads: dict[tuple[float, float], bool] = {}
        names = []
        for index, key in enumerate(zip(stage.capacities_when_up, stage.weights, strict=True)):
            if key not in overloads:
                capacities = stage.capacities_when_up * np.where(
                    np.arange(len(stage.nodes)) == index, share, 1
                )
                overloads[key] = rate * rule.forced_loads(stage, up, capacities).max() > 1 + _SLACK
            if overloads[key]:
                names.append(repr(stage.nodes[index].kind or stage.nodes[index].name))
        if names := list(dict.fromkeys(names)):
            speed = "half speed" if share == 0.5 else f"{share:.0%} of its speed"
            has_room = rate < stage.capacities_when_up.sum() - (1 - share) * stage.capacities_when_up.max()
            yield (
                ("" if system.is_pool else f"{stage.label}: ")
                + f"If {'any of ' if len(names) > 1 else ''}{name_some('node', names)} slowed to {speed}, "
                + ("these weights would cause" if len(stage.nodes) > 1 else "there would be")
                + " an overload."
                + (" Use recommend to find a rule that moves work off a slow node." if has_room else "")
            )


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


def _loads_within_quotas(stage: Stage, up: Flags) -> Floats:
    """`unit_loads`, or the share of the node's quota if that is more."""
    loads = unit_loads(stage, up)
    return loads if np.isinf(stage.quotas).all() else np.maximum(loads, quota_loads(stage, up))


def _sustained_load(system: System, stage: Stage, outages: SingleOutages) -> float:
    """The highest long-run load at one arrival per unit time: each node's mean share over its mean capacity.

    With few causes of outages the mean is over all their combinations. With many it is first order in their
    unavailabilities, whose error is small because the shares sum to 1 in every configuration.
    """
    rule, down = rule_of(stage), outages.unavailability
    if len(down) <= _MOST_CAUSES_COMBINED:
        active = (np.arange(2 ** len(down))[:, None] >> np.arange(len(down)) & 1).astype(bool)
        up, chances = ~(active @ ~outages.up), np.where(active, down, 1 - down).prod(axis=1)
    else:
        up, chances = np.vstack([all_up(stage), outages.up]), np.append(1 - down.sum(), down)
    shares = np.maximum(chances @ rule.shares(stage, up), 0.0)
    availability = np.exp(np.log(np.maximum(1 - down, 1e-100)) @ ~outages.up)
    working = np.where([node.serves_when_down for node in stage.nodes], 1.0, availability)
    capacities = stage.capacities_when_up * working
    if rule.follows_weights:
        return float((shares / np.minimum(capacities, stage.quotas)).max())
    usual = rule.shares(stage, all_up(stage))
    return float(shares @ (usual[0] > 0) * rule.loads_at(usual, capacities).max())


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
        is_avoidable = rate < (outages.up @ np.minimum(stage.capacities_when_up, stage.quotas)).min()
        yield (
            f"An outage of {'any of ' if len(names) > 1 else ''}{name_some('node', names, most=len(names))} "
            "overloads the rest: at these weights another node then gets jobs faster than it can serve them, "
            "until the repair."
            + (" Optimise with survive to look for weights that last." if is_avoidable else "")
        )


def _quota_warnings(system: System, stage: Stage, rate: float) -> Iterator[str]:
    if np.isinf(stage.quotas).all():
        return
    usual, during = all_up(stage), SingleOutages.of(system, stage).up
    verb = "exceed" if follows_weights(stage) else "may exceed"
    for up, factor, when in (
        (usual, 1, "Even with all nodes up"),
        (usual, SURGE, f"After a {SURGE - 1:.0%} rise in traffic"),
        (during, 1, "During an outage of another node"),
    ):
        over = (factor * rate * quota_loads(stage, up) > 1 + _SLACK).any(axis=0)
        if over.any():
            names = [repr(stage.nodes[index].name) for index in np.flatnonzero(over)]
            yield f"{when}, these weights {verb} the max_rate of {name_some('node', names)}."
            if up is usual and factor == 1:
                return
