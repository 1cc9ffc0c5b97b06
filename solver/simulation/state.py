"""What a replication needs beside its own copy of the model: jobs, calendars and totals."""

from typing import NamedTuple

import numpy as np

from solver.simulation.alias_tables import NOWHERE
from solver.simulation.model import Model, leaves_for

# `entered` the system, `arrived` at its present node, and the job `behind` it in a queue or the free list.
JOB = np.dtype([("entered", float), ("arrived", float), ("behind", np.int64)])
SLOT = np.dtype([("due", float), ("job", np.int64)])
ENTRY = np.dtype([("time", float), ("owner", np.int64)])
TOTALS = np.dtype(
    [(name, float) for name in ("now", "next_arrival", "response_time")]
    + [(name, np.int64) for name in ("work", "entered", "completed", "free_job", "jobs_used")]
)


class State(NamedTuple):
    totals: np.ndarray
    """One record. `work` counts the arrivals at stages and the failures of nodes."""
    jobs: np.ndarray
    slots: np.ndarray
    """For each node, a heap of its jobs in service, soonest due first."""
    completions: np.ndarray
    """A calendar of each node's next completion: a tournament tree, with the soonest at index 1."""
    switches: np.ndarray
    """A calendar of each cause's next failure or repair."""
    counts: np.ndarray
    node_counts: np.ndarray


def empty_state(model: Model, room: int) -> State:
    """The operating system gives memory to the `room` for jobs only as far as it is used."""
    totals = np.zeros(1, TOTALS)
    totals["free_job"] = NOWHERE
    return State(
        totals,
        np.empty(room, JOB),
        np.empty(model.nodes["servers"].sum(), SLOT),
        _calendar(len(model.nodes)),
        _calendar(len(model.causes)),
        np.zeros(model.bins.size, np.int64),
        np.zeros((len(model.nodes), model.node_bins.size), np.int64),
    )


def _calendar(owners: int) -> np.ndarray:
    calendar = np.zeros(2 * leaves_for(owners), ENTRY)
    calendar["time"] = np.inf
    return calendar
