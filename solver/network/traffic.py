"""The traffic equations: how many jobs reach each stage, and whether its nodes can take them.

    rate_j = outside_j + sum over i of rate_i survival_i P_ij

P_ij is the chance of going from stage i to stage j, and survival_i the share of its arrivals that stage i
completes (Thomas 1997, chapter 7, after Jackson).
"""

import numpy as np

from solver.arrays import Flags, Floats
from solver.errors import Unstable
from solver.pool import stability
from solver.system import Stage, System

MOST_VISITS = 100
"""To one stage by one job, for the method `backlog`. A guard on the work, and not tuned."""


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


def has_long_loops(system: System) -> bool:
    return bool(repeat_visits(system).max() > MOST_VISITS * (1 + 1e-9))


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
    loads = [(stage, rate * unit_loads(stage)) for stage, rate in zip(system.stages, rates, strict=True)]
    return stability.overload(loads, system.arrival_rate, highest, weights_are)


def disturbed_stages(system: System) -> Flags:
    """Those downstream of a node that fails, slows or has a limit. The rest are as in Jackson's networks."""
    linked = system.transfers > 0
    uneven = np.array(
        [
            any(node.fails or node.degraded or node.drops_jobs for node in stage.nodes)
            for stage in system.stages
        ]
    )
    disturbed = linked[uneven].any(axis=0)
    for _ in system.stages:
        disturbed |= linked[disturbed].any(axis=0)
    return disturbed


def is_separable(system: System) -> bool:
    """Whether solving each stage alone is exact. A job's fate may depend on how long it has waited before."""
    return not disturbed_stages(system).any() and not system.drops_jobs
