"""One node's up/down process as a Markov chain. Phase 0 is up; the others are phases of a repair."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver.arrays import Floats, Indices
from solver.errors import Unsupported
from solver.model.distributions import phase_type
from solver.system import Node
from solver.system.checks import MAX_REPAIR_PHASES


@dataclass(frozen=True)
class OutageChain:
    generator: Floats
    stationary: Floats

    @property
    def balanced(self) -> Floats:
        """The generator in coordinates scaled by the root of `stationary`: symmetric if reversible."""
        root = np.sqrt(self.stationary)
        return root[:, None] * self.generator / root


def is_reversible(node: Node) -> bool:
    """A repair of several steps in series runs only one way."""
    return not node.fails or node.repair_cv >= 1


def phase_count(node: Node) -> int:
    """Up, and the phases of a repair. Raises `Unsupported` if a repair needs too many."""
    if not node.fails:
        return 1
    if node.repair_cv**2 * MAX_REPAIR_PHASES < 1 - 1e-9:
        raise Unsupported(
            f"Node {node.name!r}: the analysis needs a repair_cv of at least {MAX_REPAIR_PHASES**-0.5:g}, "
            f"not {node.repair_cv:g}. Use simulate for steadier repairs.",
            field="repair_cv",
        )
    return 1 + phase_type(node.repair_cv).phase_count


def outage_chain(node: Node) -> OutageChain:
    """The node's own outages. Raises as `phase_count` does."""
    size = phase_count(node)
    if size == 1:
        return OutageChain(np.zeros((1, 1)), np.ones(1))
    repair = phase_type(node.repair_cv).phases()
    rates, phases = np.zeros((size, size)), np.arange(1, size)
    rates[0, 1:] = node.failure_rate * repair.first
    rates[phases, (phases + 1) % size if repair.in_series else 0] = repair.rates * node.repair_rate
    down = node.unavailability * repair.time_shares
    return OutageChain(rates - np.diag(rates.sum(axis=1)), np.concatenate([[node.availability], down]))


class OutageChains:
    """The chains of several nodes, padded with unreachable phases to one size."""

    def __init__(self, nodes: Sequence[Node | None]) -> None:
        """None stands for a node whose outages do not matter."""
        failing = {index: node for index, node in enumerate(nodes) if node is not None and node.fails}
        size = max(map(phase_count, failing.values()), default=1)
        self.generators = np.zeros((len(nodes), size, size))
        self.stationary = np.zeros((len(nodes), size))
        self.stationary[:, 0] = 1.0
        self.reversible = all(map(is_reversible, failing.values()))
        for index, node in failing.items():
            chain = outage_chain(node)
            phases = len(chain.stationary)
            self.generators[index, :phases, :phases] = chain.generator
            self.stationary[index, :phases] = chain.stationary

    @cached_property
    def rates(self) -> Floats:
        """Every rate at which some node forgets its phase."""
        decays = np.sort(-np.linalg.eigvals(self.generators).real, axis=1)
        phases = (self.stationary > 0).sum(axis=1, keepdims=True)
        return decays[np.arange(decays.shape[1]) > decays.shape[1] - phases]

    @cached_property
    def slowest_rate(self) -> float:
        return float(self.rates.min(initial=math.inf))

    def flows(self, index: int) -> tuple[Indices, Indices, Floats]:
        """One node's transitions: their sources, their targets and how often each happens."""
        source, target = np.nonzero(self.generators[index] > 0)
        return source, target, self.stationary[index, source] * self.generators[index, source, target]
