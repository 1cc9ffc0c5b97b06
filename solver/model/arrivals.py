"""Arrivals: Poisson, at a rate that a load profile multiplies by a factor which repeats for ever."""

import numpy as np

from solver.system import System

# Traffic counts as sustained once it has lasted this many service times. By then an excess of a half has
# made jobs wait ten service times, whatever the number of servers.
SUSTAINED_SERVICE_TIMES = 20


def mean_factor(system: System) -> float:
    """The long-run arrival rate over `arrival_rate`."""
    if not system.load_profile:
        return 1.0
    durations, factors = np.array([(period.duration, period.factor) for period in system.load_profile]).T
    return float(durations @ factors / durations.sum())


def sustained_factor(system: System) -> float:
    """The profile's highest mean factor over any stretch of `SUSTAINED_SERVICE_TIMES` mean service times."""
    if not system.load_profile:
        return 1.0
    servers = sum(node.speed / node.service_rate for node in system.nodes)
    window = SUSTAINED_SERVICE_TIMES * servers / sum(node.speed for node in system.nodes)
    durations, factors = np.array([(period.duration, period.factor) for period in system.load_profile]).T
    if durations[factors.argmax()] >= window:
        return float(factors.max())
    times, work = (np.append(0.0, part.cumsum()) for part in (durations, durations * factors))
    # The best stretch begins or ends where a period does.
    starts = np.concatenate([times, times - window])
    cycles, within = np.divmod(np.stack([starts, starts + window]), times[-1])
    before, after = cycles * work[-1] + np.interp(within, times, work)
    return min(float((after - before).max() / window), float(factors.max()))
