"""A node's own outages crossed with its environment, in as few phases as will do.

While a stopped node is down, only the functions in `down_support` bring it jobs. Those orthogonal
to them and to the constant are hidden: they are solved for in terms of the others, exactly, and the
level solver never sees them. They carry no probability.

Slow spells (thesis section 8.2) run independently of everything else. They split each phase in two, at full
speed and degraded.
"""

from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.model.failures import outage_chain
from solver.node.environment import ArrivalGradient, Environment
from solver.qbd.algebra import inverse
from solver.system import Degraded, Node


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
    speeds: Floats
    """The share of its service rate at which the node works in each phase."""
    speed_count: int = 1
    """2 if each phase, and each of the node's own phases, is split by slow spells."""

    @property
    def up(self) -> Floats:
        """The column that sums the probability of being up."""
        return self.ones[:, : self.speed_count].sum(axis=1)

    def by_environment(self, by_arrivals: Floats) -> ArrivalGradient:
        """Carries a derivative by `arrivals` back to the environment's own matrices."""
        count = self.speed_count
        by_arrivals = np.einsum("asbs->ab", by_arrivals.reshape(2 * (len(by_arrivals) // count, count)))
        shape = (self.ones.shape[1] // count - 1, len(self.support))
        size = len(by_arrivals) - shape[0] * shape[1]
        down = np.einsum("papb->ab", by_arrivals[size:, size:].reshape(*shape, *shape))
        return ArrivalGradient(by_arrivals[:size, :size], self.support.T @ down @ self.support)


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


def slow_spells(degraded: Degraded | None) -> tuple[Floats, Floats]:
    """The generator on (full speed, degraded), and the share of the speed in each; or of one state."""
    if degraded is None:
        return np.zeros((1, 1)), np.ones(1)
    onset, recovery = degraded.onset_rate, degraded.recovery_rate
    return np.array([[-onset, onset], [recovery, -recovery]]), np.array([1.0, degraded.speed])


def cross(node: Node, environment: Environment) -> Phases:
    steady = _with_outages(node, environment, 0.0)
    if node.degraded is None:
        return steady
    # The spells' generator has the eigenvalues 0 and -decay. The hidden functions are solved for under each.
    changes, speeds = slow_spells(node.degraded)
    decay = -float(changes.trace())
    decaying, projection, both = _with_outages(node, environment, decay), -changes / decay, np.eye(2)

    def split(lasting: Floats, fading: Floats) -> Floats:
        return _kron(lasting, both) + _kron(fading - lasting, projection)

    return Phases(
        generator=split(steady.generator, decaying.generator) + _kron(np.eye(len(steady.generator)), changes),
        failures=split(steady.failures, decaying.failures),
        arrivals=_kron(steady.arrivals, both),
        stationary=_kron(steady.stationary, changes[::-1].diagonal() / decay),
        ones=_kron(steady.ones, both),
        support=steady.support,
        speeds=_kron(steady.speeds, speeds),
        speed_count=2,
    )


def _kron(outer: Floats, inner: Floats) -> Floats:
    return np.kron(outer, inner).astype(float, copy=False)


def _with_outages(node: Node, environment: Environment, decay: float) -> Phases:
    """`decay` is a rate of discount on the time spent in the hidden functions."""
    outages, changes, size = outage_chain(node), environment.full_generator(), environment.size
    kept, hidden, rates_down = _down_basis(node, environment)
    own = outages.generator
    owner = np.repeat(np.arange(len(own)), [size] + [len(rates_down)] * (len(own) - 1))
    functions = np.hstack([np.eye(size)] + [kept] * (len(own) - 1))
    same_owner, is_up = owner[:, None] == owner, owner == 0

    within = functions.T @ changes @ functions * same_owner
    between = own[owner][:, owner] * np.where(same_owner, np.eye(len(owner)), functions.T @ functions)
    detours = np.zeros_like(within)
    # A repair only moves on to later phases, so each one's hidden part follows from the earlier ones'.
    stays: dict[int, Floats] = {}
    for phase in range(1, len(own)) if hidden.size else ():
        inflow = np.zeros((len(owner), hidden.shape[1]))
        inflow[is_up], inflow[owner == phase] = own[0, phase] * hidden, kept.T @ changes @ hidden
        for earlier, stay in stays.items():
            inflow += own[earlier, phase] * stay
        leaving = (decay - own[phase, phase]) * np.eye(hidden.shape[1]) - hidden.T @ changes @ hidden
        stays[phase] = inflow @ inverse(leaving)
        detours[:, owner == phase] = stays[phase] @ (hidden.T @ changes @ kept)
        detours[:, :size] += own[phase, 0] * stays[phase] @ hidden.T

    arrivals = np.diag(np.append(np.zeros(size), np.tile(rates_down, len(own) - 1)))
    arrivals[:size, :size] = environment.arrivals_up
    ones = np.eye(len(own))[owner] * functions[0, :, None]
    return Phases(
        generator=within + between + detours,
        failures=(between * ~is_up + detours) * is_up[:, None],
        arrivals=arrivals,
        stationary=ones @ outages.stationary,
        ones=ones,
        support=kept.T if environment.down_support is None else kept.T @ environment.down_support,
        speeds=(is_up | node.serves_when_down).astype(float),
    )
