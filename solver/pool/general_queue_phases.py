"""A node's own outages crossed with its environment, in as few phases as will do.

While a stopped node is down and outside `down_support`, no job comes or goes. Those phases are
hidden: they are solved for in terms of the others, exactly, and the level solver never sees them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from solver.arrays import Floats
from solver.pool.environment import Environment
from solver.pool.outages import outage_chain
from solver.qbd.algebra import inverse
from solver.system import Node


@dataclass(frozen=True)
class Phases:
    """The environment's functions while up, then the kept ones for each phase of a repair."""

    generator: Floats
    failures: Floats
    """The part of `generator` that begins with a failure."""
    arrivals: Floats
    stationary: Floats
    ones: Floats
    """(phases, the node's own phases): each column sums the probability of one of the node's phases."""
    hidden: Floats
    """The probability of hidden phases entered from a repair, for each unit of a kept phase."""
    hidden_by_failure: Floats
    """The same for those entered by a failure."""
    support: Floats
    """`down_support` in the kept functions."""


def _kept_functions(node: Node, environment: Environment) -> tuple[Floats, Floats, Floats]:
    """Orthonormal bases of the kept and the hidden functions, and `down_support` in the first."""
    size, support = environment.size, environment.down_support
    support = np.eye(size) if support is None else support
    rank = support.shape[1]
    if node.serves_when_down or rank >= size:
        return np.eye(size), np.zeros((size, 0)), support
    basis, triangle = np.linalg.qr(support, mode="complete")
    return basis[:, :rank], basis[:, rank:], triangle[:rank]


def cross(node: Node, environment: Environment) -> Phases:
    outages, changes, size = outage_chain(node), environment.full_generator(), environment.size
    own, repair_phases = outages.generator, len(outages.generator) - 1
    kept, hidden, support = _kept_functions(node, environment)
    rank = kept.shape[1]
    total = size + repair_phases * rank

    generator = block_diag(
        changes + own[0, 0] * np.eye(size),
        np.kron(np.eye(repair_phases), kept.T @ changes @ kept) + np.kron(own[1:, 1:], np.eye(rank)),
    )
    generator[size:, :size] = np.kron(own[1:, :1], kept.T)
    generator[:size, size:] = np.kron(own[:1, 1:], kept)
    hidden_mass = np.zeros(total)
    # Repairs only move on to later phases, so each phase's hidden part follows from the earlier ones.
    stays: list[Floats] = []
    for phase in range(1, len(own)) if hidden.size else ():
        rows = slice(size + (phase - 1) * rank, size + phase * rank)
        inflow = np.zeros((total, size - rank))
        inflow[:size], inflow[rows] = own[0, phase] * hidden, kept.T @ changes @ hidden
        for earlier in np.flatnonzero(own[1:phase, phase]):
            inflow += own[earlier + 1, phase] * stays[earlier]
        stays.append(inflow @ inverse(-own[phase, phase] * np.eye(size - rank) - hidden.T @ changes @ hidden))
        hidden_mass += stays[-1] @ hidden[0]
        generator[:, rows] += stays[-1] @ (hidden.T @ changes @ kept)
    returns = np.zeros((total, size))
    for repair_rate, stay in zip(own[1:, 0], stays, strict=False):
        returns += repair_rate * stay @ hidden.T
    generator[:, :size] += returns
    failures = np.zeros((total, total))
    failures[:size] = np.hstack([returns[:size], generator[:size, size:]])

    ones = block_diag(np.eye(size, 1), np.kron(np.eye(repair_phases), kept[:1].T))
    is_up = np.arange(total) < size
    return Phases(
        generator=generator,
        failures=failures,
        arrivals=block_diag(
            environment.arrivals_up,
            np.kron(np.eye(repair_phases), support @ environment.arrivals_down @ support.T),
        ),
        stationary=ones @ outages.stationary,
        ones=ones,
        hidden=hidden_mass * ~is_up,
        hidden_by_failure=hidden_mass * is_up,
        support=support,
    )
