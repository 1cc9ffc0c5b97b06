"""Outages of very different frequencies cannot share one sequence: the frequent ones would fill it.

So the nodes are split into bands of frequency, and each band's effect is found in a system of its own.
There, nodes that fail more rarely stay up, and those that fail more often run at their average speed.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from solver.arrays import Floats
from solver.network.outage_sequence import frequency
from solver.pool.stability import traffic_shares
from solver.system import Node, Stage, System

# The most by which frequencies in one band differ, so that its rarest outage still appears in the sequence.
_WIDEST_BAND = 300.0


def bands(system: System) -> list[System]:
    """One system for each band; none if no node fails."""
    frequencies = np.unique([frequency(node) for node in system.nodes if node.fails])
    return [
        replace(system, stages=tuple(_in_band(stage, band[0], band[-1]) for stage in system.stages))
        for band in _split(frequencies)
    ]


def _split(frequencies: Floats) -> Iterator[Floats]:
    """At the widest gap, until each band is narrow enough."""
    if len(frequencies) and frequencies[-1] > _WIDEST_BAND * frequencies[0]:
        for part in np.split(frequencies, [np.diff(np.log(frequencies)).argmax() + 1]):
            yield from _split(part)
    elif len(frequencies):
        yield frequencies


def _in_band(stage: Stage, lowest: float, highest: float) -> Stage:
    def steadied(node: Node) -> Node:
        speed = node.capacity / node.usable_servers if frequency(node) > highest else node.service_rate
        return (
            node
            if lowest <= frequency(node) <= highest
            else replace(node, failure_rate=0, service_rate=speed)
        )

    nodes = tuple(map(steadied, stage.nodes))
    if all(frequency(node) <= highest for node in stage.nodes):
        return replace(stage, nodes=nodes)
    # The frequent outages' failover lives on in the weights.
    frequent = tuple(
        node if frequency(node) > highest else replace(node, failure_rate=0) for node in stage.nodes
    )
    shares = traffic_shares(replace(stage, nodes=frequent))
    table = tuple(row for row in stage.routing_table if row.down)
    return replace(stage, nodes=nodes, routing_table=table).with_weights(shares)
