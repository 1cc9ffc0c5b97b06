"""A rough fluid model, which only decides where the simulation looks. No answer depends on its being right.

A node's backlog B grows at dB/dt = f a - c, where a is the rate of jobs sent to it in the present
configuration, f the profile's factor and c its speed while up. B stays between 0 and the node's room.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solver.arrays import Flags, Floats
from solver.margin import unit_loads
from solver.model import routing
from solver.model.dispatch import rule_of
from solver.network.traffic import visit_rates
from solver.system import System

# A backlog is taken to drain at no less than this share of the node's speed.
_SLOWEST_DRAIN = 0.02
# The jobs in a queue at 90% load. Shorter ones are not worth seeking out.
_USUAL_QUEUE = 9


@dataclass(frozen=True)
class Fluid:
    system: System
    rates: Floats
    """Of each stage's arrivals, at a factor of 1."""
    speeds: Floats
    rooms: Floats
    """The longest backlog that matters: beyond it jobs are refused, or time out."""
    usual: Floats
    """Each node's arrival rate with all up, at a factor of 1."""

    @classmethod
    def of(cls, system: System) -> Self:
        rooms = [
            min(
                (not rule_of(stage).holds_jobs and node.queue_limit) or np.inf,
                node.speed * (stage.timeout or np.inf),
            )
            for stage in system.stages
            for node in stage.nodes
        ]
        rates, speeds = visit_rates(system), np.array([node.speed for node in system.nodes])
        all_up = np.ones((1, len(speeds)), dtype=bool)
        usual, _ = _inflows(system, rates, all_up, all_up.astype(float))
        return cls(system, rates, speeds, np.array(rooms), usual[0])

    @property
    def highest_load(self) -> float:
        """With all up, at a factor of 1."""
        return float((self.usual / self.speeds).max())

    def inflows(self, up: Flags, speed_shares: Floats) -> tuple[Floats, Floats]:
        """For each configuration, the rates of jobs that the nodes admit, and the rate of jobs refused."""
        inflows, refused = _inflows(self.system, self.rates, up, speed_shares)
        quotas = [node.max_rate if node.rate_window else np.inf for node in self.system.nodes]
        admitted = np.minimum(inflows, np.array(quotas))
        return admitted, refused + (inflows - admitted).sum(axis=1)

    def advance(self, backlogs: Floats, growth: Floats, times: Floats) -> tuple[Floats, Floats, Floats]:
        """For each row: the backlogs after its time, the integral of their sum, and the jobs turned away."""
        unbounded = backlogs + growth * times[:, None]
        after = np.clip(unbounded, 0.0, self.rooms)
        changing = np.divide(after - backlogs, growth, out=np.zeros_like(after), where=growth != 0)
        area = after * times[:, None] - (after - backlogs) * changing / 2
        return after, np.maximum(area.sum(axis=1), 0.0), np.maximum(unbounded - after, 0.0).sum(axis=1)

    def area_by_chance(self, inflows: Floats, speeds: Floats, times: Floats) -> Floats:
        """What chance adds near full load, over each row's time t. A queue with arrivals a and speed c
        settles at about a / |c - a| jobs, but within t it averages no more than 0.75 sqrt(a t)."""
        settled = inflows / np.maximum(np.abs(speeds - inflows), 1e-200)
        lengths = np.minimum(np.minimum(settled, 0.75 * np.sqrt(inflows * times[:, None])), self.rooms)
        return times * np.maximum(lengths - _USUAL_QUEUE, 0.0).sum(axis=1)

    def area_to_drain(self, backlogs: Floats, factor: float) -> Floats:
        """The integral of each row's backlogs until they are gone, with all up."""
        spare = np.maximum(self.speeds - factor * self.usual, _SLOWEST_DRAIN * self.speeds)
        return backlogs**2 @ (0.5 / spare)


def _inflows(system: System, rates: Floats, up: Flags, speed_shares: Floats) -> tuple[Floats, Floats]:
    inflows, refused, first = np.empty(up.shape), np.zeros(len(up)), 0
    for stage, rate in zip(system.stages, rates, strict=True):
        members = slice(first, first := first + len(stage.nodes))
        own = up[:, members]
        shares = routing.shares(stage, own)
        if stage.refuses_when_all_down:
            shares *= own.any(axis=1, keepdims=True)
        refused += rate * ~shares.any(axis=1)
        if rule_of(stage).counts_jobs:
            has_choice = (own * shares).any(axis=1, keepdims=True)
            levelled = unit_loads(stage, own) * stage.capacities_when_up
            if (speed_shares[:, members] < 1).any():
                slowed = levelled * speed_shares[:, members]
                levelled = slowed * (levelled.sum(axis=1) / np.maximum(slowed.sum(axis=1), 1e-300))[:, None]
            shares = np.where(has_choice, levelled, shares)
        inflows[:, members] = rate * shares
    return inflows, refused
