"""Erlang's formulas, and how the variability of service times changes a wait."""

import numpy as np
import scipy

from solver.arrays import Floats
from solver.balanced.groups import Groups
from solver.balanced.steady.state import Situation


def erlang_b(servers: Floats, offered: Floats) -> Floats:
    """The blocking probability a^c exp(-a) / Gamma(c + 1, a), which needs no whole number of servers c."""
    log_term = scipy.special.xlogy(servers, offered) - offered - scipy.special.gammaln(servers + 1)
    below = scipy.special.gammaincc(servers + 1, offered)
    far_over = np.maximum(1 - servers / np.maximum(offered, 1e-300), 0.0)
    return np.where(below > 1e-200, np.minimum(np.exp(log_term) / (below + 1e-300), 1.0), far_over)


def erlang_c(servers: Floats, loads: Floats) -> Floats:
    """The probability of waiting; 1 at full load or more."""
    loads = np.minimum(loads, 1.0)
    blocked = erlang_b(servers, servers * loads)
    return blocked / (1 - loads * (1 - blocked) + 1e-300)


def variability(loads: Floats, light_factors: Floats, variances: Floats) -> Floats:
    """The mean wait over that with exponential service, at a queue with several servers.

    It is the `light_factors` in light traffic and (1 + cv^2) / 2 in heavy traffic. Between them it is a
    harmonic interpolation after Kimura (1986). For one server it is the Pollaczek-Khinchine formula.
    """
    heavy = np.minimum(loads, 1.0)
    return 1 / ((1 - heavy) / light_factors + heavy * 2 / (1 + variances))


def wait_variances(groups: Groups, chances: Floats, waits: Floats, *, is_avoided: bool) -> Floats:
    """The cv^2 of the wait of those that wait, from the chance of waiting and the mean wait of all.

    A job waits for J departures. The first ends a residual service time, which is the less telling the more
    servers there are. J is geometric, unless the rule avoids long queues and so holds it near its mean.
    The two constants are fitted to simulation.
    """
    ahead = np.maximum(waits * groups.speeds / (chances + 1e-200), 1.0)
    first = (groups.residual_variances - 1) / groups.processors**0.25
    held = 0.85 * (1 - 1 / ahead) * is_avoided
    return np.clip(1 + first / ahead - held, 0.1, 30.0)


def pool_variability(groups: Groups, rate: float, queues: int = 1) -> float:
    """`variability`, if all the servers were divided among so many queues."""
    mix = groups.counts * groups.speeds / groups.speed
    servers = np.maximum(groups.counts @ groups.processors / queues, 1.0)
    # The excess of the light factor over 1 falls about as fast as the servers grow.
    light = 1 + mix @ ((groups.light_factors - 1) * np.minimum(groups.processors / servers, 1.0))
    # Shared processors are insensitive to the shape of the service time.
    variance = mix @ np.where(groups.servers > 2 * groups.processors, 1.0, groups.variances)
    return float(variability(np.asarray(rate / groups.speed), light, variance))


def shared_queue(situation: Situation) -> tuple[float, float, float]:
    """`one_queue`, for all the pool's servers."""
    groups = situation.groups
    places = max(float(groups.counts @ (situation.room - groups.processors)), 0.0)
    return one_queue(float(groups.counts @ groups.processors), situation.rate / groups.speed, places)


def one_queue(servers: float, load: float, places: float) -> tuple[float, float, float]:
    """M/M/c with so many places to wait in.

    Returns:
        The probability that a job waits, the mean number waiting, and the share that finds no room.
    """
    blocked = float(erlang_b(np.asarray(servers), np.asarray(servers * load)))
    decay = max(abs(np.log(load)), 1e-3 / (places + 1))
    terms = np.expm1(-decay * (places + 1)) / np.expm1(-decay)
    length = 1 / np.expm1(min(decay, 500)) - (places + 1) / np.expm1(min(decay * (places + 1), 500))
    if load > 1:
        busy = blocked * terms / (blocked * terms + (1 - blocked) * np.exp(-decay * places))
        full, length = busy / terms, places - length
    else:
        busy = blocked * terms / (blocked * terms + 1 - blocked)
        full = busy * np.exp(-decay * places) / terms
    return float((busy - full) / (1 - full)), float(busy * max(length, 0.0)), float(full)
