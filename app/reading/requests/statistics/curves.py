"""The throughput curves among which a fit chooses.

Each has one parameter, its parallelism k: with no limit on servers, the node's capacity is k times the rate
of a job alone. With m jobs in service,

    slowdown(m) = max(1 + q (m - 1) / k, m / k)

is `cores` at q = 0, and at q = 1 a batch in which each job adds the same time. Between them it is a batch
that is limited first by memory and then by arithmetic (Williams, Waterman and Patterson, Roofline, 2009). A
job that pauses for k - 1 times as long as it then computes, on one processor, has instead

    slowdown(m) = m / (k (1 - B(m, k - 1)))

where B is Erlang's loss formula (the machine repairman model; Kleinrock, Queueing Systems I, section 3.8).
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from app.reading.requests.answer import Model
from solver.arrays import Floats
from solver.system import MAX_SERVERS, Node

# A number is the q above.
Family = float | Literal["slots", "pause"]

CORES, LINEAR = 0.0, 1.0
SIMPLE_FAMILIES: tuple[Family, ...] = (CORES, LINEAR)
OTHER_FAMILIES: tuple[Family, ...] = ("pause", 0.25, 0.5, 0.75)
# The points of a pause curve, in standard deviations from its knee.
_AROUND_THE_KNEE = np.array([-4, -2.5, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2.5, 4])


@dataclass(frozen=True)
class Curve:
    family: Family
    parallelism: float = 1.0
    servers: int | None = None
    """None for no limit."""

    @property
    def is_flat(self) -> bool:
        """Whether no job ever slows another down."""
        if self.family == "slots" or self.servers == 1:
            return True
        return self.family == CORES and self.servers is not None and self.servers <= self.parallelism

    @property
    def model(self) -> Model:
        return "slots" if self.is_flat else "shared" if self.family in (CORES, "pause") else "batching"

    def node(self, service_rate: float = 1.0) -> Node:
        """With its figures rounded as they will be written."""
        if self.is_flat:
            return Node("", service_rate, servers=self.servers or 1)
        limit: dict[str, int] = {} if self.servers is None else {"servers": self.servers}
        if self.family == CORES:
            cores = min(float(f"{self.parallelism:.3g}"), MAX_SERVERS)
            return Node("", service_rate, cores=cores, **limit)  # type: ignore[arg-type]
        jobs = np.unique(np.clip(self._corners(), 2, self.servers or MAX_SERVERS))
        factors = np.maximum.accumulate(np.maximum(self._slowdown(jobs), 1))
        points = tuple(
            (int(count), float(f"{factor:.4g}")) for count, factor in zip(jobs, factors, strict=True)
        )
        return Node("", service_rate, slowdown=points, **limit)  # type: ignore[arg-type]

    def _corners(self) -> Floats:
        """The numbers of jobs between which the slowdown is straight, or nearly so."""
        k = self.parallelism
        if isinstance(self.family, str):
            near = np.round(k + math.sqrt(k) * _AROUND_THE_KNEE)
            return np.append(near, 2 * near[-1])
        if self.family == LINEAR:
            return np.array([self.servers or 2 ** math.ceil(math.log2(k))], float)
        knee = math.floor((k - self.family) / (1 - self.family))
        return np.array([knee, knee + 1, 2 * knee + 2], float)

    def _slowdown(self, jobs: Floats) -> Floats:
        k = self.parallelism
        if not isinstance(self.family, str):
            return np.maximum(1 + self.family * (jobs - 1) / k, jobs / k)
        counts = np.arange(1, int(jobs[-1]) + 1)
        terms = np.append(0, np.cumsum(np.log(max(k - 1, 1e-9) / counts)))
        blocked = np.exp(terms - np.logaddexp.accumulate(terms))[jobs.astype(int)]
        return jobs / (k * (1 - blocked))
