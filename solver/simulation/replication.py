"""One independent run: start empty, warm up, then measure."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats, Indices
from solver.simulation.durations import remainders
from solver.simulation.model import Model
from solver.simulation.state import State, empty_state

WARM_UP_SHARE = 0.2
MAX_JOBS_PRESENT = 10_000_000
# About a tenth of a second: Python sees Ctrl-C, and reports progress, only between calls of the loop.
WORK_PER_CALL = 2_000_000


@dataclass(frozen=True)
class Replication:
    """The totals of the measured part, unless said otherwise."""

    time: float
    completed: int
    response_time: float
    nodes: np.ndarray
    refused: np.ndarray
    """By stage."""
    failures: np.ndarray
    """By cause."""
    rise: float
    """The mean number of jobs present in the second half, less that in the first."""
    entered: int
    """With the warm-up."""
    clock: float
    """At the end."""
    out_of_room: bool
    """The run was cut short; the totals are those since the warm-up, or since the start if inside it."""


@dataclass(frozen=True)
class SparseCounts:
    """The occupied bins of a histogram, which is all that need travel between processes."""

    bins: Indices
    counts: np.ndarray


def replicate(
    model: Model,
    work: int,
    seed: np.random.SeedSequence,
    on_work: Callable[[int], None] | None = None,
) -> tuple[Replication, SparseCounts, SparseCounts]:
    """The totals, the system's histogram and the nodes'. `on_work` hears how much of `work` is done."""
    from solver.simulation.compiled.loop import advance

    random = np.random.Generator(np.random.SFC64(seed))
    model = _at_random_moment(model, random)
    state = empty_state(model, min(work, MAX_JOBS_PRESENT))
    totals, tally = state.totals[0], model.nodes["tally"]

    def run_until(goal: int) -> bool:
        has_room = True
        while has_room and totals["work"] < goal:
            has_room = advance(model, state, random, min(goal, int(totals["work"]) + WORK_PER_CALL))
            if on_work:
                on_work(min(int(totals["work"]), work))
        _bring_up_to_date(model.nodes, totals["now"])
        return has_room

    warm_up = int(work * WARM_UP_SHARE)
    start = 0.0
    if has_room := run_until(warm_up):
        start = float(totals["now"])
        _forget(model, state)
    has_room = has_room and run_until((warm_up + work) // 2)
    middle, early = float(totals["now"]), tally["job_time"].sum()
    has_room = has_room and run_until(work)
    end, late = float(totals["now"]), tally["job_time"].sum() - early
    replication = Replication(
        time=end - start,
        completed=int(totals["completed"]),
        response_time=float(totals["response_time"]),
        nodes=tally.copy(),
        refused=model.stages["refused"].copy(),
        failures=model.causes["failures"].copy(),
        rise=late / (end - middle) - early / (middle - start) if start < middle < end else 0.0,
        entered=int(totals["entered"]),
        clock=end,
        out_of_room=not has_room,
    )
    return replication, _sparse(state.counts), _sparse(state.node_counts.ravel())


def _at_random_moment(model: Model, random: np.random.Generator) -> Model:
    """A copy to run on, with outages under way as in the long run, so only the queues need warming up."""
    causes = model.causes.copy()
    repair = causes["repair"]
    time_down: Floats = repair["chance"] * np.maximum(repair["steps"], 1) * repair["step"]
    time_down += (1 - repair["chance"]) * repair["other_steps"] * repair["other_step"]
    is_down = random.random(len(causes)) * (causes["time_up"] + time_down) < time_down
    causes["first_outage"] = is_down * remainders(repair, random)
    return model._replace(
        nodes=model.nodes.copy(), stages=model.stages.copy(), causes=causes, trees=model.trees.copy()
    )


def _bring_up_to_date(nodes: np.ndarray, now: float) -> None:
    job_time = nodes["present"] * (now - nodes["changed_at"])
    nodes["tally"]["job_time"] += job_time
    nodes["tally"]["job_time_squared"] += nodes["present"] * job_time
    nodes["changed_at"] = now


def _forget(model: Model, state: State) -> None:
    model.nodes["tally"] = model.stages["refused"] = model.causes["failures"] = 0
    state.totals["completed"] = state.totals["response_time"] = 0
    state.counts[:] = state.node_counts[:] = 0


def _sparse(counts: np.ndarray) -> SparseCounts:
    occupied = np.flatnonzero(counts)
    return SparseCounts(occupied, counts[occupied])
