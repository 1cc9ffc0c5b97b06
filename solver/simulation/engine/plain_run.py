"""One plain run: every job, outage and slow spell is played, from empty queues, for a given time.

Start here to read the simulator. Nothing is skipped, weighted or checked for stability, so an overloaded
system simply ends with many jobs left.
"""

import math
from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.defaults import DEFAULT_SEED
from solver.errors import TooLarge
from solver.simulation.engine.compiled.layout import LOSS_CAUSES, UNLIMITED
from solver.simulation.engine.cycle import Cycle
from solver.simulation.engine.event_loop import (
    MAX_JOBS_PRESENT,
    EventLoop,
    Stop,
    book_first_switches,
    first_orders,
    give_orders,
)
from solver.simulation.engine.model import build_model, check_size
from solver.simulation.engine.totals import tallies
from solver.system import System


@dataclass(frozen=True)
class PlainRun:
    """What happened after the warm-up."""

    mean_response_time: float
    """Of the jobs that completed; NaN if none did."""
    arrived: int
    completed: int
    lost: int
    mean_jobs: Floats
    """At each of `System.nodes`, waiting or in service."""
    jobs_left: int
    """At the nodes and the balancers, when the run ended."""


def run_plain(system: System, duration: float, *, warm_up: float = 0.0, seed: int = DEFAULT_SEED) -> PlainRun:
    """Plays the system for `warm_up`, and then measures it for `duration`, both in its `time_unit`.

    Raises:
        TooLarge: The system, or its backlog, is more than a simulation holds.
    """
    check_size(system)
    model, cycle, random = build_model(system, "none"), Cycle.of(system), np.random.default_rng(seed)
    loop = EventLoop(model, cycle.periods(float(system.outside_rates.sum())))
    loop.reset()
    state, run = loop.state, loop.state.run[0]

    run["arrivals"], run["spare"] = random.integers(2**63, size=2)
    run["last_period"], run["pace"] = len(cycle.factors) - 1, 1
    run["is_new_rate"] = run["wants_jobs"] = True
    state.causes["stream"] = random.integers(2**63, size=len(state.causes))
    book_first_switches(state, random.exponential(state.causes["time_up"]))
    give_orders(state, first_orders(state))

    for end in (warm_up, warm_up + duration):
        for tally in tallies(state):
            tally[:] = 0
        run["step_end"] = end
        if loop.advance(UNLIMITED) is Stop.OUT_OF_ROOM:
            raise TooLarge(f"More than {MAX_JOBS_PRESENT:,} jobs were waiting at once.")

    tally = run["tally"]
    return PlainRun(
        mean_response_time=float(tally["response_time"] / tally["completed"])
        if tally["completed"]
        else math.nan,
        arrived=int(tally["entered"]),
        completed=int(tally["completed"]),
        lost=int(sum(tally[cause] for cause in LOSS_CAUSES)),
        mean_jobs=state.nodes["tally"]["job_time"][: model.node_count] / duration,
        jobs_left=int(state.nodes["present"].sum()),
    )
