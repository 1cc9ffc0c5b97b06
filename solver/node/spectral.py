"""A plain node (one server, keeps every job, exponential repairs) in a reversible environment.

This puts its phases in the symmetric form that `solver.qbd.spectral` solves, and reads its figures from the
roots (Thomas 1997, chapter 4).
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solver.arrays import Floats
from solver.budgets import Cost
from solver.node.environment import ArrivalGradient, Blend, Environment, Flows
from solver.qbd.spectral import RootFunction, Spectrum
from solver.system import Node


def sojourn_tail(node: Node, deadline: float, gaps: NDArray[Any], *, found_up: bool) -> NDArray[Any]:
    """P(response time > deadline) for a job that finds a geometric number ahead, with ratio 1 - gap.

    The work to be done is then exponential, so the job is a two-state chain: up or down until it ends.
    """
    ending = gaps * node.service_rate
    if not node.fails:
        return np.exp(-ending * deadline)
    failure, repair = node.failure_rate, node.repair_rate
    apart = np.sqrt((failure + ending - repair) ** 2 + 4 * failure * repair)
    slow = 2 * ending * repair / (failure + ending + repair + apart)
    start = slow - ending if found_up else slow
    return np.exp(-slow * deadline) * (1 - start * np.expm1(-apart * deadline) / apart)


def spectral_cost(phases: int) -> Cost:
    """Of one eigenproblem. The time was fitted to timings, and three square arrays are kept."""
    return Cost(4e-4 + 0.06 * (phases / 512) ** 2 + 0.2 * (phases / 512) ** 3, 24 * phases**2)


@dataclass(frozen=True)
class SymmetricPhases:
    """The environment while the node is up, then the directions in which jobs arrive while it is down.

    In the other down phases the queue stands still, so they are censored out: under `selective` that halves
    the phases and saves seven eighths of the work.
    """

    factor: Floats
    arrivals: Floats
    stationary: Floats
    total: Floats
    """Sums a distribution, the censored phases included."""
    scale: Floats
    """Takes the directions to the coordinates of `arrivals_down`."""

    def by_generator(self, by_motion: Floats) -> Floats:
        """Carries a derivative by -F F' back to the environment's generator, if no phase was censored."""
        size = len(by_motion) - len(self.scale)
        result = by_motion[:size, :size]
        if len(self.scale):
            result = result + self.scale @ by_motion[size:, size:] @ self.scale.T
        return np.pad((result + result.T)[1:, 1:] / 2, (1, 0))


def symmetric_phases(node: Node, environment: Environment) -> SymmetricPhases:
    """For a node with exponential repairs whose line outlasts them, in a reversible environment."""
    size, decay = environment.size, -environment.generator
    rank = len(environment.arrivals_down) if node.fails else 0
    factor = np.zeros((size + rank, size + rank - 1))
    arrivals = np.zeros((size + rank, size + rank))
    stationary, total = np.zeros(size + rank), np.zeros(size + rank)
    scale: Floats = np.zeros((0, 0))

    leave_down = decay + node.repair_rate
    censored = decay * (1 + node.failure_rate / leave_down) if node.fails else decay
    factor[range(1, size), range(size - 1)] = np.sqrt(censored[1:])
    arrivals[:size, :size] = environment.arrivals_up
    stationary[0] = np.sqrt(node.availability)
    total[0] = 1 / stationary[0]
    if rank:
        support = np.eye(size) if environment.down_support is None else environment.down_support
        scale = np.linalg.cholesky(support.T @ (support / leave_down[:, None])).astype(float)
        support = np.linalg.solve(scale, support.T).T.astype(float)
        carried = np.sqrt(node.failure_rate * node.repair_rate) / leave_down
        factor[:size, size - 1 :] = -carried[:, None] * support
        factor[size:, size - 1 :] = np.eye(rank)
        arrivals[size:, size:] = scale.T @ environment.arrivals_down @ scale
        stationary[size:] = np.sqrt(node.unavailability) * support[0]
        total += factor[:, size - 1 :] @ stationary[size:] / node.repair_rate
    return SymmetricPhases(factor, arrivals, stationary, total, scale)


class SpectralQueue:
    def __init__(self, node: Node, environment: Environment) -> None:
        self._node, self._size = node, environment.size
        self._down_shape = environment.arrivals_down.shape
        self._phases = phases = symmetric_phases(node, environment)
        self._stationary, self._total, self._scale = phases.stationary, phases.total, phases.scale
        arrivals = phases.arrivals
        service = np.where(np.arange(len(arrivals)) < self._size, node.service_rate, 0.0)
        self._spectrum = Spectrum(phases.factor, arrivals, service, self._stationary)
        self._arriving = arrivals @ self._stationary
        self._arriving_up = np.where(service > 0, self._arriving, 0.0)
        self._arriving_down = self._arriving - self._arriving_up
        self._found_up = self._spectrum.masses(self._arriving_up)
        self._found_down = self._spectrum.masses(self._arriving_down)

    def _mean_sojourn(self, gaps: NDArray[Any], *, found_up: bool) -> NDArray[Any]:
        return 1 / (self._node.capacity * gaps) + (0.0 if found_up else 1 / self._node.repair_rate)

    @cached_property
    def flows(self) -> Flows:
        # By Little's law: unlike the mean level, this keeps its digits when the load is tiny.
        jobs = self._found_up @ self._mean_sojourn(self._spectrum.gaps, found_up=True)
        if len(self._scale):
            jobs += self._found_down @ self._mean_sojourn(self._spectrum.gaps, found_up=False)
        jobs = max(float(jobs), 0.0)
        return Flows(jobs, jobs, float(self._arriving @ self._stationary))

    @property
    def rounding(self) -> float:
        return self._spectrum.rounding(self._found_up + self._found_down)

    def late_rate(self, deadline: float) -> float:
        tail = partial(sojourn_tail, self._node, deadline, self._spectrum.gaps)
        late = self._found_up @ tail(found_up=True)
        return float(late + self._found_down @ tail(found_up=False) if len(self._scale) else late)

    def queue_lengths(self, count: int) -> Floats:
        gaps = self._spectrum.gaps
        powers = np.vander(1 - gaps, count, increasing=True)
        return np.maximum((self._spectrum.masses(self._total) * gaps) @ powers, 0.0)

    def _terms(self, blend: Blend) -> list[tuple[Floats, RootFunction]]:
        def per_job(gaps: NDArray[Any], *, found_up: bool) -> NDArray[Any]:
            value = blend.completing_jobs * self._mean_sojourn(gaps, found_up=found_up) + blend.throughput
            if blend.late:
                value += blend.late * sojourn_tail(self._node, blend.deadline, gaps, found_up=found_up)
            return value

        terms: list[tuple[Floats, RootFunction]] = [(self._arriving_up, partial(per_job, found_up=True))]
        if len(self._scale):
            terms.append((self._arriving_down, partial(per_job, found_up=False)))
        return terms

    def generator_gradient(self, blend: Blend) -> Floats:
        """Derivatives by each entry of the environment's full generator. It must have no `down_support`."""
        return self._phases.by_generator(self._spectrum.motion_gradient(self._terms(blend)))

    def gradient(self, blend: Blend) -> ArrivalGradient:
        size, terms = self._size, self._terms(blend)
        total = self._spectrum.gradient(terms)
        for part, (_, function) in zip((slice(size), slice(size, None)), terms, strict=False):
            total[part] += np.outer(self._spectrum.weighted_phases(function)[part], self._stationary)
        total = (total + total.T) / 2
        if not len(self._scale):
            return ArrivalGradient(total, np.zeros(self._down_shape))
        return ArrivalGradient(total[:size, :size], self._scale @ total[size:, size:] @ self._scale.T)
