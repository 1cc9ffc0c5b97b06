"""The thesis's section 5.3: a node sees how many of the others are down, but not which.

Rates and shares are averaged over the configurations of each count. With `expand`, the configurations
with just one other node down, or just one up, are told apart. Nodes that never fail are not counted,
and counts too rare to matter are left out, so the chain is far shorter than the pool.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from solver.arrays import Flags, Floats
from solver.budgets import MOST_LUMPED_SECONDS, Cost
from solver.errors import Unsupported
from solver.model import routing
from solver.node.environment import ArrivalGradient, Environment
from solver.node.spectral import spectral_cost
from solver.pool.approximations.head_counts import Polynomials, Products, SharesByCount
from solver.pool.groups import Groups
from solver.pool.share_integral import LastResort

# Counts rarer than this change no digit, even through a backlog of thousands of jobs.
_NEGLIGIBLE = 1e-20
# A complex step: with it in each node's up mass, a product's imaginary part sums the failure rates.
_STEP = 1e-60


@dataclass(frozen=True)
class _Layer:
    """The states with `down` other nodes down."""

    down: int
    probabilities: Floats
    states: slice
    up: Flags | None
    """If expanded, which nodes are up in each state, the node itself among them."""


class _Chain:
    """What the first node of a group sees.

    `rates` are each group's failure and repair rates, and `product` is that of the other nodes.
    """

    def __init__(self, groups: Groups, group: int, rates: Floats, product: Polynomials, expand: bool) -> None:
        chances, failing = product[0].real, product[0].imag / _STEP
        self.node_index = int(groups.first_members[group])
        failures, repairs = rates[:, groups.membership]
        failures[self.node_index] = 0.0
        others = np.flatnonzero(failures)
        self.layers: list[_Layer] = []
        size = 0
        for down in np.flatnonzero(chances > _NEGLIGIBLE).tolist():
            odds, up = np.ones(1), None
            if expand and 0 < down < len(others) and down in (1, len(others) - 1):
                up = np.ones((len(others), len(failures)), dtype=bool)
                up[:, others] = np.eye(len(others), dtype=bool) ^ (down == 1)
                odds = (failures[others] / repairs[others]) ** (1 if down == 1 else -1)
            self.layers.append(
                _Layer(down, chances[down] * odds / odds.sum(), slice(size, size + len(odds)), up)
            )
            size += len(odds)
        self.ends_all_down = self.layers[-1].down == len(others)
        flows = np.zeros((size, size))
        for fewer, more in pairwise(self.layers):
            flows[fewer.states, more.states] = _flows(fewer, more, failures, repairs, failing[fewer.down])
        probabilities = np.concatenate([layer.probabilities for layer in self.layers])
        self.basis, self.generator = _modes(flows + flows.T, probabilities)


def _flows(fewer: _Layer, more: _Layer, failures: Floats, repairs: Floats, total: float) -> Floats:
    """The flow of probability from each state of one layer to each of the next, and so back again."""
    if fewer.up is not None and more.up is not None:
        one_failure_apart = ~(~fewer.up @ more.up.T)
        return fewer.probabilities[:, None] * one_failure_apart * ((fewer.up * failures) @ ~more.up.T)
    if fewer.up is not None:
        return (fewer.probabilities * (fewer.up @ failures))[:, None]
    if more.up is not None:
        return (more.probabilities * (~more.up @ repairs))[None]
    return np.array([[total]])


def _modes(flows: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
    """A reversible chain's orthonormal modes, the constant first, and their eigenvalues."""
    root = np.sqrt(probabilities)
    balanced = (flows - np.diag(flows.sum(axis=1))) / root / root[:, None]
    root /= np.linalg.norm(root)
    rest = np.linalg.qr(root[:, None], mode="complete")[0][:, 1:]
    eigenvalues, rotation = np.linalg.eigh(rest.T @ balanced @ rest)
    slowest = np.finfo(float).eps * balanced.diagonal().min()
    return np.column_stack([root, rest @ rotation]), np.append(0.0, np.minimum(eigenvalues, slowest))


class Lumped:
    def __init__(self, groups: Groups, expand: bool = False) -> None:
        self.groups = groups
        up, down = groups.each("availability")[:, None], groups.each("unavailability")[:, None]
        rates = np.array([groups.each("failure_rate"), groups.each("repair_rate")])
        states, self.terms = _size(groups, expand)
        if not _cost(groups, states).is_within(MOST_LUMPED_SECONDS):
            raise Unsupported(
                f"The method lumped would solve {len(groups):,} queues of about {states:,} states each, "
                f"which is too much work. {'Leave out expand, or use' if expand else 'Use'} reduced or auto.",
                field="method",
            )
        products = Products(
            groups.counts, up * (1 + 1j * _STEP * rates[0, :, None]), down, self.terms
        ).of_others()
        self.chains = [
            _Chain(groups, group, rates, product, expand) for group, product in enumerate(products)
        ]

    def at(self, weights: Floats) -> "LumpedShares":
        return LumpedShares(self, weights)


def lumped_cost(groups: Groups) -> Cost:
    """Without `expand`."""
    return _cost(groups, _size(groups, expand=False)[0])


def _size(groups: Groups, expand: bool) -> tuple[int, int]:
    """About how many states a node sees, and one more than the most nodes down in any of them."""
    up, down = groups.each("availability")[:, None], groups.each("unavailability")[:, None]
    failing = int(groups.counts @ (groups.each("failure_rate") > 0))
    likely = np.flatnonzero(Products(groups.counts, up, down, failing + 1).of_all()[0] > _NEGLIGIBLE / 2)
    expanded = expand * (failing - 1) * (int(likely[0] <= 2) + int(likely[-1] >= failing - 2))
    return len(likely) + expanded, int(likely[-1]) + 1


def _cost(groups: Groups, states: int) -> Cost:
    queues_while_down = ~groups.switching & (groups.each("failure_rate") > 0)
    return sum((spectral_cost(states * (1 + each)) for each in queues_while_down.tolist()), Cost())


class LumpedShares:
    def __init__(self, method: Lumped, weights: Floats) -> None:
        self._method, self._groups = method, method.groups
        self._weights = weights[method.groups.membership]
        self._by_count = SharesByCount(method.groups, weights, method.terms)
        self._last_resort = LastResort(method.groups, weights)

    def _layers(self, group: int) -> Iterator[tuple[_Layer, Floats | None]]:
        """Each layer and, if it is expanded, every node's share in each of its states."""
        stage = self._groups.stage
        for layer in self._method.chains[group].layers:
            if layer.up is None:
                yield layer, None
            else:
                eligible = routing.eligible(stage.strategy, layer.up, stage.accepts_when_down)
                yield layer, routing.split(self._weights, eligible)

    def environment(self, group: int) -> Environment:
        chain, totals = self._method.chains[group], self._by_count.totals[group]
        own = [
            totals[layer.down] / layer.probabilities if shares is None else shares[:, chain.node_index]
            for layer, shares in self._layers(group)
        ]
        scaled = chain.basis * np.sqrt(np.concatenate(own))[:, None]
        arrivals = scaled.T @ scaled
        if not self._groups.switching[group]:
            return Environment(chain.generator, arrivals, arrivals)
        last_resort = self._last_resort.shares[group]
        rank = int(chain.ends_all_down and last_resort > 0)
        return Environment(chain.generator, arrivals, last_resort * np.eye(rank), chain.basis[-1:][:rank].T)

    def pull_back(self, gradients: Iterable[ArrivalGradient]) -> Floats:
        by_total, by_last_resort = np.zeros_like(self._by_count.totals), np.zeros(len(self._groups))
        by_node = np.zeros(len(self._weights))
        for group, (chain, gradient) in enumerate(zip(self._method.chains, gradients, strict=True)):
            if self._groups.switching[group]:
                by_arrivals, by_last_resort[group] = gradient.up, gradient.down.sum()
            else:
                by_arrivals = gradient.up + gradient.down
            by_share = np.einsum("ij,ij->i", chain.basis @ by_arrivals, chain.basis)
            for layer, shares in self._layers(group):
                if shares is None:
                    by_total[group, layer.down] = (by_share[layer.states] / layer.probabilities)[0]
                else:
                    by_log_share = by_share[layer.states] * shares[:, chain.node_index]
                    by_node -= by_log_share @ shares
                    by_node[chain.node_index] += by_log_share.sum()
        expanded = np.bincount(self._groups.membership, by_node * (self._weights > 0))
        return expanded + self._by_count.pull_back(by_total) + self._last_resort.pull_back(by_last_resort)
