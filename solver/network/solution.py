"""A solved network, whichever method solved it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from solver.arrays import Floats
from solver.node.environment import Flows, NodeQueue
from solver.pool.groups import Groups
from solver.pool.solution import Measure
from solver.report import Iteration, Losses
from solver.system import System

JOBS, COMPLETING, THROUGHPUT, LOST_TO_LIMIT, LOST_TO_FAILURE = range(len(fields(Flows)))


def node_figures(groups: Groups, queues: Sequence[NodeQueue]) -> Floats:
    """A row for each node, holding the fields of `Flows`."""
    rows = [[getattr(queue.flows, field.name) for field in fields(Flows)] for queue in queues]
    return np.array(rows)[groups.membership]


def stage_starts(system: System) -> list[int]:
    """Where each stage's nodes begin among the system's, and where the last one's end."""
    return [0, *np.cumsum([len(stage.nodes) for stage in system.stages]).tolist()]


@dataclass(frozen=True)
class NetworkSolution:
    system: System
    rates: Floats
    """Each stage's arrival rate."""
    figures: Floats
    """A row of `node_figures` for every node of the system."""
    method: str
    iteration: Iteration
    error_estimate: float | None = None
    warnings: tuple[str, ...] = ()

    @cached_property
    def by_stage(self) -> Floats:
        return np.add.reduceat(self.figures, stage_starts(self.system)[:-1])

    @cached_property
    def survival(self) -> Floats:
        """The share of each stage's arrivals that it completes."""
        completed = self.by_stage[:, THROUGHPUT]
        return np.divide(completed, self.rates, out=np.zeros_like(completed), where=self.rates > 0)

    @cached_property
    def finishing(self) -> Floats:
        """The probability that a job completed at each stage goes on to complete its journey."""
        transfers = self.system.transfers
        return np.linalg.solve(np.eye(len(transfers)) - transfers * self.survival, 1 - transfers.sum(axis=1))

    @cached_property
    def throughput(self) -> float:
        if self.loss_probability < 0.5:
            return float(self.system.outside_rates.sum()) * (1 - self.loss_probability)
        return float(self.by_stage[:, THROUGHPUT] @ (1 - self.system.transfers.sum(axis=1)))

    @cached_property
    def mean_response_time(self) -> float:
        """By Little's law on the jobs that will complete their journey."""
        return float(self.by_stage[:, COMPLETING] @ self.finishing) / self.throughput

    @cached_property
    def losses(self) -> Losses:
        entering, lost = float(self.system.outside_rates.sum()), self.figures.sum(axis=0)
        refused = self.rates @ [stage.refusal_probability for stage in self.system.stages]
        return Losses(
            no_eligible_node=float(refused) / entering,
            queue_limit=float(lost[LOST_TO_LIMIT]) / entering,
            failure=float(lost[LOST_TO_FAILURE]) / entering,
        )

    @property
    def loss_probability(self) -> float:
        return min(self.losses.no_eligible_node + self.losses.queue_limit + self.losses.failure, 1.0)

    def value(self, measure: Measure) -> float:
        """The loss, or else the mean: there are no percentiles."""
        return self.loss_probability if measure == "loss" else self.mean_response_time
