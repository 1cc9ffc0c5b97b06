"""Readings of counters, turned into what happened between one decision and the next. Times are seconds."""

from dataclasses import dataclass

import numpy as np

from app.balancers.live import NodeReading, PoolReading
from app.reading.text import quoted
from solver.arrays import Floats

# Of a balancer that shows its counts at this instant.
SAMPLES_AN_INTERVAL = 20
_LATEST_READINGS = 4
# No one node holds this many jobs, or finishes this many a second.
_MOST_IN_FLIGHT = 1e6
_HIGHEST_RATE = 1e6


@dataclass(frozen=True)
class Window:
    """Consecutive readings of the same nodes. The last axis of each array is the node."""

    steps: Floats
    """The time from each reading to the next."""
    in_flight: Floats
    """At each reading."""
    completions: Floats
    """The successes in each step."""
    errors: Floats
    """Over the whole window."""
    job_seconds: Floats | None = None
    """The integral of the jobs in flight, where it was measured and need not be sampled."""

    @property
    def seconds(self) -> float:
        return float(self.steps.sum())

    @property
    def mean_jobs(self) -> Floats:
        return (
            self.in_flight[1:].mean(axis=0) if self.job_seconds is None else self.job_seconds / self.seconds
        )


@dataclass(frozen=True)
class Observation:
    pool: PoolReading | None
    """The latest reading; None if the balancer could not be read."""
    window: Window | None = None
    trouble: str | None = None
    """Why there is no window."""


class Observer:
    """Collects readings. A reload, a reset or a change of nodes starts the window again."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._rows: list[Floats] = []
        self._latest: PoolReading | None = None
        self._trouble: str | None = None

    def add(self, reading: PoolReading, now: float) -> None:
        row = np.array(
            [(node.in_flight, node.successes, node.errors, node.job_seconds or 0) for node in reading.nodes],
            dtype=float,
        ).T
        if trouble := reading.trouble or self._absurdity(reading, row, now):
            self.lose_sight(trouble)
        else:
            if self._rows and (interruption := self._interruption(reading, row)):
                self.lose_sight(interruption)
            self._times.append(now)
            self._rows.append(row)
        self._latest = reading

    def lose_sight(self, trouble: str) -> None:
        self._times, self._rows, self._latest, self._trouble = [], [], None, trouble

    def has_errors(self, names: frozenset[str]) -> bool:
        """Whether one of these nodes has failed a job in the open window."""
        if not (names and self._rows and self._latest):
            return False
        failed = self._rows[-1][2] > self._rows[0][2]
        return any(self._latest.nodes[index].name in names for index in np.flatnonzero(failed))

    def latest_counts(self) -> list[tuple[Floats, Floats]]:
        """Each node's errors and successes since each of the last few readings of the open window."""
        changes = (self._rows[-1] - row for row in self._rows[-_LATEST_READINGS:-1])
        return [(errors, np.maximum(successes, 0)) for _, successes, errors, _ in changes]

    def close_window(self) -> Observation:
        """The last reading also opens the next window."""
        times, rows, trouble = self._times, self._rows, self._trouble
        self._times, self._rows, self._trouble = times[-1:], rows[-1:], None
        if self._latest is None or len(rows) < 2 or times[-1] <= times[0]:
            return Observation(self._latest, trouble=trouble or "There is no new reading yet.")
        in_flight, successes, errors, job_seconds = np.stack(rows, axis=1)
        is_timed = all(node.job_seconds is not None for node in self._latest.nodes)
        window = Window(
            np.diff(times),
            in_flight,
            # Connections are counted as they start, so a failure can take back an earlier success.
            np.diff(np.maximum.accumulate(successes), axis=0),
            errors[-1] - errors[0],
            job_seconds[-1] - job_seconds[0] if is_timed else None,
        )
        return Observation(self._latest, window)

    def _absurdity(self, reading: PoolReading, row: Floats, now: float) -> str | None:
        is_absurd = ~(np.isfinite(row) & (row >= 0)).all(axis=0) | (row[0] > _MOST_IN_FLIGHT)
        if self._rows and self._has_same_nodes(reading):
            seconds = max(now - self._times[-1], 1.0)
            growth = (row[1:] - self._rows[-1][1:]) / seconds
            is_absurd |= (growth[:2] > _HIGHEST_RATE).any(axis=0) | (growth[2] > _MOST_IN_FLIGHT)
        if not is_absurd.any():
            return None
        return f"The counts for {quoted(reading.nodes[int(is_absurd.argmax())].name)} cannot be true."

    def _interruption(self, reading: PoolReading, row: Floats) -> str | None:
        assert self._latest is not None
        if reading.generation != self._latest.generation:
            return "The balancer has reloaded."
        if not self._has_same_nodes(reading):
            return "The pool's nodes have changed."
        before = self._rows[-1]
        if (row[1] < before[1] - before[0]).any() or (row[2:] < before[2:]).any():
            return "The counters were reset."
        return None

    def _has_same_nodes(self, reading: PoolReading) -> bool:
        return self._latest is not None and identities(reading.nodes) == identities(self._latest.nodes)


def identities(nodes: tuple[NodeReading, ...]) -> list[tuple[str, str | None]]:
    """A slot that is given a new address holds a new node."""
    return [(node.name, node.address) for node in nodes]
