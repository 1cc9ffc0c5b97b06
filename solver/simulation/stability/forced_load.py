"""The most load that a rule which counts jobs is forced to put on a part of its stage.

A job is forced on a set of nodes if all the others are down, or if all its draws fall in the set. Below a
forced load of 1, a node that gets more than it can serve is only filling up to a standing queue, and the
stage can be overloaded only as a whole (Foss and Chernova, 1998). Loads are for one arrival per unit time.
"""

import math

import numpy as np

from solver import margin
from solver.arrays import Floats
from solver.model import forced_loads
from solver.model.dispatch import TwoChoices, rule_of
from solver.system import Stage, System


def chooses_among_few(stage: Stage) -> bool:
    """Whether the rule compares only the nodes that it draws, with all of them up."""
    return isinstance(rule_of(stage).at(stage.weights), TwoChoices)


def may_split_capacity(system: System, stage: Stage) -> bool:
    """Whether the rule can overload some nodes while others have room, now or in a single outage."""
    rule = rule_of(stage)
    if rule.levels_queues or chooses_among_few(stage):
        return not rule.levels_queues
    up = margin.SingleOutages.of(system, stage).up
    pooled = forced_loads.pooled(rule.shares(stage, up) * up, stage.capacities_when_up)
    return bool((margin.unit_loads(stage, up) > pooled * (1 + 1e-9)).any())


def chance_of_no_shared_outage(system: System) -> float:
    return math.prod(
        each.repair_rate / (each.failure_rate + each.repair_rate) for each in system.shared_failures
    )


def most_forced_load(system: System, stage: Stage, saturation: Floats, availability: Floats) -> float:
    """Infinite where it is not known. With drawn nodes, overlapping outages count as the worst single one."""
    # The balancer stops counting a job that has timed out, and does not turn to a standby for relief.
    if stage.timeout or stage.routing_table or not stage.weights.all() or np.isinf(saturation).any():
        return math.inf
    load = load_forced_by_outages(system, stage, saturation, availability)
    if may_split_capacity(system, stage):
        usual = margin.unit_loads(stage, margin.all_up(stage))[0] * margin.speeds(stage) / saturation
        during = margin.unit_loads(stage, margin.SingleOutages.of(system, stage).up)
        load = max(load, usual.max() + (1 - availability.prod()) * during.max(initial=0.0))
    return float(load)


def load_forced_by_outages(system: System, stage: Stage, saturation: Floats, availability: Floats) -> float:
    """A bound: for each k, the highest chance that k nodes are down, over the least capacity of the rest."""
    if rule_of(stage).holds_jobs:
        return 0.0
    on_their_own = np.sort([node.unavailability for node in stage.nodes])[::-1].cumprod()
    all_down = np.minimum(1 - np.sort(availability), on_their_own + 1 - chance_of_no_shared_outage(system))
    return float((all_down[:-1] / np.sort(saturation).cumsum()[:-1][::-1]).max(initial=0.0))
