"""A node's own outages crossed with its environment, in as few phases as will do.

While a stopped node is down, only the functions in `down_support` bring it jobs. Those orthogonal
to them and to the constant are hidden: they are solved for in terms of the others, exactly, and the
level solver never sees them. They carry no probability.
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
    support: Floats
    """`down_support` in the kept functions."""


def kept_count(node: Node, environment_size: int, down_rank: int) -> int:
    return environment_size if node.serves_when_down else min(1 + down_rank, environment_size)


def _down_basis(node: Node, environment: Environment) -> tuple[Floats, Floats, Floats]:
    """Orthonormal bases of the kept and the hidden functions, and the arrival rate on each kept one.

    The arrival rates are made diagonal, or their rounding would swamp a slow repair where they are 0.
    """
    size, support = environment.size, environment.down_support
    count, basis = kept_count(node, size, len(environment.arrivals_down)), np.eye(size)
    if support is not None and count < size:
        basis[1:, 1:] = np.linalg.qr(support[1:], mode="complete")[0]
    kept = basis[:, :count]
    rates, rotation = np.linalg.eigh(kept.T @ environment.full_arrivals_down() @ kept)
    rates[np.abs(rates) < 4 * np.finfo(float).eps * np.abs(rates).max()] = 0.0
    return kept @ rotation, basis[:, count:], rates


def cross(node: Node, environment: Environment) -> Phases:
    outages, changes, size = outage_chain(node), environment.full_generator(), environment.size
    own, repair = outages.generator, np.eye(len(outages.generator) - 1)
    kept, hidden, rates_down = _down_basis(node, environment)
    count = len(rates_down)

    generator = block_diag(
        changes, np.kron(repair, kept.T @ changes @ kept) + np.kron(own[1:, 1:], np.eye(count))
    )
    generator[size:, :size] = np.kron(own[1:, :1], kept.T)
    generator[:size, size:] = np.kron(own[:1, 1:], kept)
    detours = _detours(own, changes, kept, hidden)
    failures = np.zeros_like(generator)
    failures[:size] = detours[:size]
    failures[:size, size:] += generator[:size, size:]
    generator += detours
    generator[:size, :size] += own[0, 0] * np.eye(size)

    ones = block_diag(np.eye(size, 1), np.kron(repair, kept[:1].T))
    arrivals = block_diag(environment.arrivals_up, np.kron(repair, np.diag(rates_down)))
    support = kept.T if environment.down_support is None else kept.T @ environment.down_support
    return Phases(generator, failures, arrivals, ones @ outages.stationary, ones, support)


def _detours(own: Floats, changes: Floats, kept: Floats, hidden: Floats) -> Floats:
    """The rates from phase to phase by way of hidden ones."""
    size, count = kept.shape
    total = size + (len(own) - 1) * count
    detours = np.zeros((total, total))
    if count == size:
        return detours
    # A repair only moves on to later phases, so each one's hidden part follows from the earlier ones'.
    stays: dict[int, Floats] = {}
    hiding, within, emerging = (
        kept.T @ changes @ hidden,
        hidden.T @ changes @ hidden,
        hidden.T @ changes @ kept,
    )
    for phase in range(1, len(own)):
        place = slice(size + (phase - 1) * count, size + phase * count)
        inflow = np.zeros((total, size - count))
        inflow[:size], inflow[place] = own[0, phase] * hidden, hiding
        for earlier, stay in stays.items():
            inflow += own[earlier, phase] * stay
        stays[phase] = inflow @ inverse(-own[phase, phase] * np.eye(size - count) - within)
        detours[:, place] = stays[phase] @ emerging
        detours[:, :size] += own[phase, 0] * stays[phase] @ hidden.T
    return detours
