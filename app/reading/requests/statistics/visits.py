"""The tries that one node was sent."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from solver.arrays import Flags, Floats, Indices

_SHORTEST_RUN = 2_000


@dataclass(frozen=True)
class Visits:
    """In order of arrival. A time includes waiting."""

    arrival: Floats
    time: Floats
    served: Flags

    def __getitem__(self, part: slice | Flags) -> Self:
        return type(self)(self.arrival[part], self.time[part], self.served[part])

    def busiest(self, count: int) -> Self:
        """The run of `count` tries that came in the shortest time: if the node was ever full, it was then."""
        if len(self.arrival) <= count:
            return self
        first = int(np.argmin(self.arrival[count:] - self.arrival[:-count]))
        return self[first : first + count]

    def in_flight(self, moments: Floats) -> Indices:
        """The tries that arrived before each moment and had not left."""
        arrived = np.searchsorted(self.arrival, moments)
        return np.maximum(arrived - np.searchsorted(self._departures, moments, "right"), 0)

    @cached_property
    def peak(self) -> int:
        return int(self.in_flight(self.arrival).max(initial=0)) + 1

    @property
    def overrun(self) -> float:
        """The share by which failed tries raise the mean time; 0 if it is within four standard errors."""
        served, failed = self.time[self.served], self.time[~self.served]
        if not (len(failed) and served.any()):
            return 0.0
        error = self.time.std() * (1 / len(served) + 1 / len(failed)) ** 0.5
        return (
            float(self.time.mean() / served.mean() - 1) if failed.mean() - served.mean() > 4 * error else 0.0
        )

    def waits(self, servers: int) -> Floats:
        """What each try waited, if the node has so many servers and takes tries in order."""
        return queue_waits(self.arrival, self.time, servers, times_include_wait=True)

    @cached_property
    def _departures(self) -> Floats:
        return np.sort(self.arrival + self.time)


def joined(nodes: Sequence[Visits]) -> Visits:
    """The tries of several like nodes, as if one node had met each node's in turn."""
    if len(nodes) == 1:
        return nodes[0]
    arrivals, now = [], 0.0
    for each in nodes:
        arrivals.append(each.arrival - each.arrival[0] + now)
        now = float((arrivals[-1] + each.time).max()) + 1
    times, served = [each.time for each in nodes], [each.served for each in nodes]
    return Visits(np.concatenate(arrivals), np.concatenate(times), np.concatenate(served))


def overlaid(nodes: Sequence[Visits]) -> Visits:
    """The tries of several nodes, as if one node had met them all at their own times."""
    if len(nodes) == 1:
        return nodes[0]
    arrival = np.concatenate([each.arrival for each in nodes])
    order = np.argsort(arrival)
    times, served = [each.time for each in nodes], [each.served for each in nodes]
    return Visits(arrival[order], np.concatenate(times)[order], np.concatenate(served)[order])


def busiest_of(nodes: Sequence[Visits], count: int) -> list[Visits]:
    """About `count` tries in all: the busiest run of each node, or of some nodes if runs would be short."""
    each = max(count // len(nodes), _SHORTEST_RUN)
    runs = sorted((node.busiest(each) for node in nodes), key=lambda run: -run.peak)
    return runs[: int(np.searchsorted(np.cumsum([len(run.time) for run in runs]), count)) + 1]


def queue_waits(arrivals: Floats, times: Floats, servers: int, *, times_include_wait: bool) -> Floats:
    from app.reading.requests.statistics.kernels import waits

    return waits(
        np.ascontiguousarray(arrivals), np.ascontiguousarray(times), int(servers), times_include_wait
    )


def ranks(values: Floats) -> Floats:
    """Ranks with mean 0 and variance 1, so that no long job outweighs the rest."""
    result = np.empty(len(values))
    result[np.argsort(values)] = np.linspace(-(3**0.5), 3**0.5, len(values))
    return result
