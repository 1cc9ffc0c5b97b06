"""One long, fixed sequence of failures and repairs to average over.

Each node's times up and down are a stratified sample of their distributions, so even a short sequence
has the right share of long outages. The sequence depends on neither the weights nor the load, so
answers vary smoothly with both.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from solver.arrays import Flags, Floats, Indices
from solver.model import routing
from solver.model.failures import outage_chain
from solver.network.solution import stage_starts
from solver.system import Node, Stage, System


@dataclass(frozen=True)
class Stretch:
    waits: Floats
    switched: Indices
    shares: Floats
    """After each event, the shares in the stage of the node that it switched."""


def frequency(node: Node) -> float:
    """Outages per unit time."""
    return node.failure_rate * node.availability


def stretches(system: System, outages: int, count: int) -> Iterator[Stretch]:
    """About this many outages in all, in `count` consecutive stretches. Every node begins up."""
    times, switched = _events(system, outages)
    starts, up = stage_starts(system), np.ones(len(system.nodes), dtype=bool)
    stage_of = np.searchsorted(starts, switched, side="right") - 1
    waits = np.diff(times, prepend=0.0)
    for part in np.array_split(np.arange(len(times)), count):
        shares = np.zeros((len(part), np.diff(starts).max()))
        for index, stage in enumerate(system.stages):
            mine, own = np.flatnonzero(stage_of[part] == index), up[starts[index] : starts[index + 1]]
            if len(mine):
                flips = switched[part[mine], None] == np.arange(starts[index], starts[index + 1])
                configurations = own ^ np.logical_xor.accumulate(flips)
                shares[mine, : len(own)], own[:] = _shares(stage, configurations), configurations[-1]
        yield Stretch(waits[part], switched[part], shares)


def _shares(stage: Stage, configurations: Flags) -> Floats:
    """A table is slow to look up, and a narrow stage has few configurations, so each is routed once."""
    width = len(stage.nodes)
    if width > 10 and not stage.routing_table:
        return routing.shares(stage, configurations)
    failing = np.flatnonzero([node.fails for node in stage.nodes])
    codes = configurations[:, failing] @ (1 << np.arange(len(failing)))
    _, first, again = np.unique(codes.astype(np.int16), return_index=True, return_inverse=True)
    return routing.shares(stage, configurations[first])[again]


def _events(system: System, outages: int) -> tuple[Floats, Indices]:
    horizon, starts = outages / sum(map(frequency, system.nodes)), stage_starts(system)
    times, switched = [], []
    for index, stage in enumerate(system.stages):
        # Ranked, so that the order in which the nodes are listed makes no difference.
        ranked = sorted(enumerate(stage.nodes), key=lambda pair: _traits(pair[1]))
        for rank, (place, node) in enumerate(ranked):
            if node.fails:
                times.append(_switching_times(node, horizon, np.random.default_rng([index, rank])))
                switched.append(np.full(len(times[-1]), starts[index] + place))
    merged = np.concatenate(times)
    order = np.argsort(merged, kind="stable")
    return merged[order], np.concatenate(switched)[order]


def _traits(node: Node) -> tuple[float, ...]:
    return node.failure_rate, node.repair_rate, node.service_rate, node.servers, node.repair_cv


def _switching_times(node: Node, horizon: float, random: np.random.Generator) -> Floats:
    cycles, blocks, end = math.ceil(horizon * frequency(node) + 0.5), [], 0.0
    while end < horizon:
        spells = np.column_stack(
            [_exponentials(cycles, random) / node.failure_rate, _repairs(node, cycles, random)]
        )
        blocks.append(end + spells.ravel().cumsum())
        end, cycles = blocks[-1][-1], cycles // 50 + 1
    times = np.concatenate(blocks)
    return times[times < horizon]


def _repairs(node: Node, count: int, random: np.random.Generator) -> Floats:
    """A repair begins in some phase, and each phase leads either to the next or to the end."""
    rates = outage_chain(node).generator
    phase = 1 + np.searchsorted(rates[0, 1:-1].cumsum() / node.failure_rate, _strata(count, random))
    lengths = np.zeros(count)
    for current in range(1, len(rates)):
        here = phase == current
        lengths[here] -= _exponentials(int(here.sum()), random) / rates[current, current]
        phase[here] = rates[current].argmax()
    return lengths


def _exponentials(count: int, random: np.random.Generator) -> Floats:
    return -np.log1p(-_strata(count, random))


def _strata(count: int, random: np.random.Generator) -> Floats:
    return (random.permutation(count) + random.random(count)) / max(count, 1)
