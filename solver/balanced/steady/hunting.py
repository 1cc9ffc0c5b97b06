"""The first free server in a fixed order, with one queue at each balancer.

Until all are busy this is ordered hunting: the traffic that passes the first k nodes is what Erlang's loss
formula gives for their servers together. Once all are busy it is M/G/c, and nodes take jobs at their speeds.
"""

import numpy as np

from solver.balanced.steady.state import Situation, Steady
from solver.balanced.steady.tuning import P
from solver.balanced.steady.waiting import erlang_b, pool_variability, shared_queue


def by_hunting(situation: Situation) -> Steady:
    groups, rate, balancers = situation.groups, situation.rate, situation.balancers
    order = np.argsort(-groups.weights, kind="stable")
    servers, speeds = (groups.counts * groups.servers)[order], (groups.counts * groups.speeds)[order]
    so_far = servers.cumsum() / balancers
    passing = erlang_b(so_far, so_far * rate / speeds.cumsum())
    carried = np.empty(len(groups))
    carried[order] = np.maximum(-np.diff(passing, prepend=1.0), 0.0)
    chance, waiting, full = shared_queue(situation, balancers)
    by_speed = groups.speeds / groups.speed
    shares = (1 - chance) * carried / (carried.sum() * groups.counts) + chance * by_speed
    throughputs = np.minimum(rate * (1 - full) * shares, groups.speeds) + 1e-200
    throughputs *= rate * (1 - full) / (groups.counts @ throughputs)
    waiting *= pool_variability(groups, rate, balancers) if full < 1e-3 else 1.0
    queued = waiting * throughputs / (groups.counts @ throughputs)
    return Steady(
        throughputs=throughputs,
        overflows=rate * full * by_speed,
        in_service=throughputs / groups.rates,
        waiting=queued,
        wait_chances=np.full(len(groups), chance),
        spreads=np.zeros(len(groups)),
        doubts=P["ff_d"] * queued,
    )
