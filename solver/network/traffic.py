"""The traffic equations: how many jobs reach each stage, and whether its nodes can take them."""

import numpy as np

from solver.arrays import Flags, Floats
from solver.errors import Unstable
from solver.pool import stability
from solver.system import Stage, System
from solver.wording import name_some, rate_text


def visit_rates(system: System, survival: Floats | None = None) -> Floats:
    """Each stage's arrival rate, if it completes the share `survival` of its jobs: by default, all."""
    return carried(system, system.outside_rates, survival)


def carried(system: System, entering: Floats, survival: Floats | None) -> Floats:
    """The same for any rates of jobs entering each stage from outside."""
    onward = system.transfers if survival is None else survival[:, None] * system.transfers
    return np.maximum(np.linalg.solve(np.eye(len(onward)) - onward.T, entering), 0.0)


def repeat_visits(system: System) -> Floats:
    """How many times in all a job that has reached each stage can expect to be there, if none is lost."""
    return np.linalg.inv(np.eye(len(system.stages)) - system.transfers).diagonal().astype(float)


def has_feedback(system: System) -> bool:
    """Whether a job can come to some stage twice."""
    position = np.argsort(flow_order(system))
    source, target = np.nonzero(system.transfers)
    return bool((position[target] <= position[source]).any())


def flow_order(system: System) -> list[int]:
    """The stages, each after all that feed it, as far as loops allow."""
    order: list[int] = []
    seen: set[int] = set()

    def visit(stage: int) -> None:
        if stage not in seen:
            seen.add(stage)
            for target in np.flatnonzero(system.transfers[stage]).tolist():
                visit(target)
            order.append(stage)

    for entry in np.flatnonzero(system.outside_rates).tolist():
        visit(entry)
    return order[::-1]


def unit_loads(stage: Stage) -> Floats:
    """Each node's load when one job arrives at the stage per unit time."""
    return stability.loads(stage, 1.0)


def sure_survival(stage: Stage) -> float:
    """The share of the stage's arrivals that go to nodes which never drop a job."""
    if not stage.can_lose_jobs:
        return 1.0
    return float(stability.traffic_shares(stage) @ [not node.drops_jobs for node in stage.nodes])


def check_stable(system: System, weights_are: str = "these weights") -> None:
    """Raises if some node is certainly overloaded.

    That is the whole truth unless nodes drop jobs. What those pass on is known only after solving them.
    """
    survival = np.array([sure_survival(stage) for stage in system.stages])
    rates, loads = visit_rates(system, survival), [unit_loads(stage) for stage in system.stages]
    heaviest = np.array([load.max() for load in loads])
    if (rates * heaviest < stability.HIGHEST_LOAD).all():
        return
    highest = None
    if not drops_midway(system):
        visits = carried(system, np.eye(len(rates))[0], survival)
        others = carried(system, np.array([stage.arrival_rate for stage in system.stages]), survival)
        spare, used = 1 - others * heaviest, visits * heaviest
        highest = float((spare[used > 0] / used[used > 0]).min()) if (spare > 0).all() else 0.0
    raise overload(system, rates, highest, weights_are)


def drops_midway(system: System) -> bool:
    """Whether some stage that feeds another has a node that drops jobs."""
    pairs = zip(system.stages, system.transfers, strict=True)
    return any(onward.any() and stage.drops_jobs for stage, onward in pairs)


def overload(
    system: System, rates: Floats, highest: float | None, weights_are: str = "these weights"
) -> Unstable:
    """The refusal for stages that get these rates. `highest` is the system's highest stable arrival rate."""
    found = [
        (float(load), stage, node.name)
        for stage, rate in zip(system.stages, rates, strict=True)
        for node, load in zip(stage.nodes, rate * unit_loads(stage), strict=True)
        if load >= stability.HIGHEST_LOAD
    ]
    found.sort(key=lambda each: -each[0])
    described = [
        repr(name) + ("" if stage.name is None else f" of stage {stage.name!r}") + f" (load {load:.4g})"
        for load, stage, name in found
    ]
    advice = ""
    if highest:
        advice = f" With {weights_are} the arrival_rate must stay below {rate_text(highest)}."
    elif highest == 0:
        advice = f" With {weights_are} the stages' own arrivals are too many even with no others."
    return Unstable(
        f"An arrival_rate of {rate_text(system.arrival_rate)} overloads {name_some('node', described)}, "
        f"so jobs pile up without bound.{advice}",
        nodes=[{"name": name, "stage": stage.name, "load": load} for load, stage, name in found],
        max_arrival_rate=highest,
        field="arrival_rate",
    )


def disturbed_stages(system: System) -> Flags:
    """Those downstream of a node that fails or has a limit. The others behave as in Jackson's networks."""
    linked = system.transfers > 0
    uneven = np.array([any(node.fails or node.drops_jobs for node in stage.nodes) for stage in system.stages])
    disturbed = linked[uneven].any(axis=0)
    for _ in system.stages:
        disturbed |= linked[disturbed].any(axis=0)
    return disturbed
