"""Whether every queue of a pool is stable. It depends only on mean rates, so it is known before solving."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from solver.arrays import Flags, Floats
from solver.errors import Unstable, Unsupported
from solver.features import MAX_TABLE_NODES
from solver.model import routing
from solver.pool.approximations.two_state import TwoState
from solver.pool.groups import Groups
from solver.system import Stage
from solver.wording import name_some, rate_text

# A load this close to 1 cannot be told from 1.
HIGHEST_LOAD = 1 - 1e-11


def all_configurations(stage: Stage) -> tuple[Flags, Floats]:
    """Which nodes are up, a row for each configuration that can occur, and the rows' probabilities."""
    failing = sum(node.fails for node in stage.nodes)
    if failing > MAX_TABLE_NODES:
        raise Unsupported(
            f"{stage.label} has {failing} nodes that fail, and a routing table is analysed for at most "
            f"{MAX_TABLE_NODES}. Use strategy selective, or simulate.",
            field="strategy",
        )
    up = np.array(list(product(*[(True, False) if node.fails else (True,) for node in stage.nodes])))
    chances = np.array([(node.availability, node.unavailability) for node in stage.nodes])
    return up, np.where(up, chances[:, 0], chances[:, 1]).prod(axis=1)


def traffic_shares(stage: Stage) -> Floats:
    """Each node's share of the stage's arrivals, over all configurations."""
    if not stage.routing_table:
        groups = Groups.of(stage)
        return TwoState(groups).at(groups.weights).overall[groups.membership]
    # A table is `selective` but for its rows, so one of any width is taken row by row.
    selective = replace(stage, strategy="selective", routing_table=())
    up = np.array([[node.name not in row.down for node in stage.nodes] for row in stage.routing_table])
    chances = np.array([(node.availability, node.unavailability) for node in stage.nodes])
    probabilities = np.where(up, chances[:, 0], chances[:, 1]).prod(axis=1)
    moved = probabilities @ (routing.shares(stage, up) - routing.shares(selective, up))
    return np.maximum(traffic_shares(selective) + moved, 0.0)


def loads(stage: Stage, arrival_rate: float) -> Floats:
    """Each node's mean arrival rate over the highest that it can take; 0 if it sheds any excess."""
    return arrival_rate * traffic_shares(stage) / [node.saturation_rate for node in stage.nodes]


def check_stable(stage: Stage, arrival_rate: float, weights_are: str = "these weights") -> None:
    """Raises `Unstable` if the pool's weights, which the message calls `weights_are`, overload a node."""
    load = loads(stage, arrival_rate)
    if load.max() >= HIGHEST_LOAD:
        raise overload([(stage, load)], arrival_rate, float(arrival_rate / load.max()), weights_are)


def overload(
    loaded: Iterable[tuple[Stage, Floats]],
    arrival_rate: float,
    highest: float | None,
    weights_are: str = "these weights",
) -> Unstable:
    """The refusal of an overloaded pool or network.

    Args:
        loaded: Each stage, with the load on each of its nodes.
        arrival_rate: The system's.
        highest: The highest stable `arrival_rate`: 0 if there is none, and None if it is not known.
        weights_are: What the message calls the weights.
    """
    found = [
        (float(load), stage.name, node.name)
        for stage, node_loads in loaded
        for node, load in zip(stage.nodes, node_loads, strict=True)
        if load >= HIGHEST_LOAD
    ]
    found.sort(key=lambda each: -each[0])
    described = [
        repr(name) + ("" if stage is None else f" of stage {stage!r}") + f" (load {load:.4g})"
        for load, stage, name in found
    ]
    advice = ""
    if highest:
        advice = f" With {weights_are} the arrival_rate must stay below {rate_text(highest)}."
    elif highest == 0:
        advice = f" With {weights_are} the stages' own arrivals are too many even with no others."
    return Unstable(
        f"An arrival_rate of {rate_text(arrival_rate)} overloads {name_some('node', described)}, "
        f"so jobs pile up without bound.{advice}",
        nodes=[{"name": name, "stage": stage, "load": load} for load, stage, name in found],
        max_arrival_rate=highest,
        field="arrival_rate",
    )
