"""Roughly how long a simulation takes, known before it starts.

A relative half-width e needs 4 V / e² jobs, where V is the asymptotic variance of one job's time over the
squared mean. For one server at load r, V is about 4 k / (1 - r)², with k = (1 + cv²) / 2 (Whitt, Planning
Queueing Simulations, 1989). With several servers only the share of the time that is waiting varies so much.
"""

import math

import numpy as np

from solver.errors import TooLarge
from solver.model.distributions import service_distribution
from solver.simulation.engine.model import check_size, saturating_jobs
from solver.simulation.rare_events.fluid import Fluid
from solver.simulation.rare_events.scales import Scales
from solver.simulation.statistics.rounds import REPLICATIONS, Design, pilot
from solver.simulation.statistics.stopping_rules import FAILURES_WANTED
from solver.system import System

# From benchmarks/simulator.py.
JOBS_A_SECOND = 5e6
# All the rounds' work over the pilot's nominal work: the median in benchmarks/rare_outage_study.py.
WORK_OVER_PILOT, WITH_EPISODES = 3, 8


def seconds(system: System, precision: float, max_jobs: int) -> float:
    """On one core, once the loop is compiled, to within a factor of about 3. Infinite if it is too large."""
    try:
        check_size(system)
    except TooLarge:
        return math.inf
    scripter, design = pilot(system, max_jobs)
    return min(expected_jobs(system, scripter.scales, design, precision), max_jobs) / JOBS_A_SECOND


def expected_jobs(system: System, scales: Scales, design: Design, precision: float) -> float:
    """Of all the rounds, with no budget. `design` is the pilot's."""
    fluid = Fluid.of(system)
    spare = 1 - np.minimum(fluid.usual * scales.cycle.mean_factor / fluid.speeds, 0.999)
    servers = np.array([saturating_jobs(node) for node in system.nodes])
    spread = np.array([(1 + service_distribution(node).cv ** 2) / 2 for node in system.nodes])
    # Sakasegawa's (1977) wait, in service times.
    waits = np.minimum(spread * (1 - spare) ** (np.sqrt(2 * servers + 2) - 1) / spare, fluid.rooms) / servers
    variances = 2 * spread + 4 * spread * np.minimum(1 / spare, fluid.rooms) ** 2 * (waits / (1 + waits)) ** 2
    frequency = sum(cause.frequency for cause in scales.causes_in(~scales.slow))
    return max(
        4 * float(np.average(variances, weights=fluid.usual + 1e-300)) / max(precision, 1e-9) ** 2,
        FAILURES_WANTED * scales.work_rate / frequency if frequency else 0.0,
        REPLICATIONS * design.cost * (WITH_EPISODES if design.episodes else WORK_OVER_PILOT),
    )
