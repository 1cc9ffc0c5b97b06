"""Every state of the nodes around one node. Identical nodes are counted, not told apart."""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from solver.arrays import Flags, Floats, Indices
from solver.model.failures import is_reversible, outage_chain, phase_count
from solver.node.environment import ArrivalGradient, Environment
from solver.pool.groups import Groups
from solver.system import Node

# Larger bases are rebuilt when needed: that is quick beside solving, and they would fill the memory.
_LARGEST_KEPT_BASIS = 256


@dataclass(frozen=True)
class Census:
    """The process of how many of a set of identical nodes are in each phase."""

    up_counts: Indices
    basis: Floats
    """Orthonormal columns over the states, the first being the root of the stationary distribution."""
    generator: Floats
    """In that basis, and diagonal if the process is reversible."""


def census_size(node: Node, count: int) -> int:
    return math.comb(count + phase_count(node) - 1, count)


def census(node: Node, count: int) -> Census:
    chain = outage_chain(node)
    phases = len(chain.stationary)
    cuts = np.array(list(combinations(range(count + phases - 1), phases - 1)), dtype=np.intp)
    states = np.diff(cuts, prepend=-1, append=count + phases - 1, axis=1)[::-1] - 1
    position = {tuple(state): index for index, state in enumerate(states.tolist())}
    balanced = np.diag(states @ chain.generator.diagonal())
    one_node = chain.balanced
    for source, target in np.argwhere(chain.generator > 0):
        for index in np.flatnonzero(states[:, source]):
            moved = states[index].copy()
            moved[source] -= 1
            moved[target] += 1
            ways = math.sqrt(states[index, source] * moved[target])
            balanced[index, position[tuple(moved.tolist())]] = ways * one_node[source, target]
    log_factorials = np.array([math.lgamma(each + 1) for each in range(count + 1)])
    log_probability = states @ np.log(chain.stationary) - log_factorials[states].sum(axis=1)
    root = np.exp((log_probability - log_probability.max()) / 2)
    root /= np.linalg.norm(root)
    rest = np.linalg.qr(root[:, None], mode="complete")[0][:, 1:]
    moving = rest.T @ balanced @ rest
    if is_reversible(node):
        decay, rotation = np.linalg.eigh(moving)
        rest, moving = rest @ rotation, np.diag(decay)
    return Census(states[:, 0], np.column_stack([root, rest]), np.pad(moving, (1, 0)))


def others_counts(groups: Groups, group: int) -> list[tuple[int, int]]:
    """(group, how many) for the other nodes whose outages reach a member of `group`."""
    counts = groups.counts - (np.arange(len(groups)) == group)
    return [(int(other), int(counts[other])) for other in np.flatnonzero(groups.switching & (counts > 0))]


class Configurations:
    """The surroundings of the first member of `group`."""

    def __init__(self, groups: Groups, group: int, censuses: dict[tuple[int, int], Census]) -> None:
        """`censuses` is a store shared by all groups of the pool."""
        self.node_index = int(groups.first_members[group])
        parts = others_counts(groups, group)
        for part in parts:
            if part not in censuses:
                censuses[part] = census(groups.nodes[part[0]], part[1])
        self._censuses = [censuses[part] for part in parts]
        self._reversible = all(is_reversible(groups.nodes[other]) for other, _ in parts)
        shape = [len(each.up_counts) for each in self._censuses]
        self.when_up: Flags = np.ones((math.prod(shape), len(groups.membership)), dtype=bool)
        """Which nodes are up, a row for each state, while this node is up."""
        states = np.indices(shape).reshape(len(shape), len(self.when_up))
        for (other, count), each, state in zip(parts, self._censuses, states, strict=True):
            members = np.flatnonzero(groups.membership == other)[-count:]
            self.when_up[:, members] = np.arange(count) < each.up_counts[state, None]
        self.when_down: Flags = self.when_up.copy()
        self.when_down[:, self.node_index] = False
        self._kept = self._build() if len(self.when_up) <= _LARGEST_KEPT_BASIS else None

    def _build(self) -> tuple[Floats, Floats]:
        basis: Floats = np.ones((1, 1))
        for each in self._censuses:
            basis = np.kron(basis, each.basis).astype(float, copy=False)
        if self._reversible:
            decays = (each.generator.diagonal() for each in self._censuses)
            return basis, reduce(lambda sums, more: np.add.outer(sums, more).ravel(), decays, np.zeros(1))
        generator = np.zeros((1, 1))
        for each in self._censuses:
            before = np.kron(generator, np.eye(len(each.generator)))
            generator = before + np.kron(np.eye(len(generator)), each.generator)
        return basis, generator

    def environment(self, up_shares: Floats, down_shares: Floats, receiving: Flags) -> Environment:
        """From the node's share in each state. `receiving` marks where it may get jobs while down."""
        basis, generator = self._kept or self._build()
        scaled = basis * np.sqrt(up_shares)[:, None]
        return Environment(generator, scaled.T @ scaled, np.diag(down_shares[receiving]), basis[receiving].T)

    def by_state(self, gradient: ArrivalGradient, receiving: Flags) -> tuple[Floats, Floats]:
        """Derivatives by the `up_shares` and `down_shares` that `environment` was given."""
        basis, _ = self._kept or self._build()
        by_down = np.zeros(len(basis))
        by_down[receiving] = gradient.down.diagonal()
        return np.einsum("ij,ij->i", basis @ gradient.up, basis), by_down
