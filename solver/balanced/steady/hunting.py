"""The first free server in a fixed order, with one queue at each balancer.

Until all are busy this is ordered hunting: the traffic that passes the first k nodes is what Erlang's loss
formula gives for their servers together. Once all are busy it is M/G/c, and nodes take jobs at their speeds.
"""

import numpy as np

from solver.balanced.steady.state import DOUBT, Situation, Steady
from solver.balanced.steady.waiting import erlang_b, one_queue, pool_variability

_MOST_QUEUES = 8


def by_hunting(situation: Situation) -> Steady:
    groups, rate, balancers = situation.groups, situation.rate, situation.balancers
    order = np.argsort(-groups.weights, kind="stable")
    servers, speeds = (groups.counts * groups.servers)[order], (groups.counts * groups.speeds)[order]
    so_far = servers.cumsum() / balancers
    passing = erlang_b(so_far, so_far * rate / speeds.cumsum())
    carried = np.empty(len(groups))
    carried[order] = np.maximum(-np.diff(passing, prepend=1.0), 0.0)
    places = float(groups.counts @ (situation.room - groups.servers)) / balancers
    queues = [one_queue(*each, places) for each in _queues(situation)]
    chance, waiting, full = np.mean(queues, axis=0) * [1, balancers, 1]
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
        wait_variances=np.ones(len(groups)),
        spreads=np.zeros(len(groups)),
        doubts=DOUBT * queued,
    )


def _queues(situation: Situation) -> list[tuple[float, float]]:
    """The servers and the load of some of the balancers. The servers are dealt out to them one at a time."""
    groups, balancers = situation.groups, situation.balancers
    ends = np.append(0.0, (groups.counts * groups.servers).cumsum())
    if balancers == 1 or ends[-1] < balancers or (ends % 1).any():
        return [(ends[-1] / balancers, situation.rate / groups.speed)]
    some = np.linspace(0, balancers - 1, min(balancers, _MOST_QUEUES)).round()[:, None]
    dealt = np.diff((ends + balancers - 1 - some) // balancers, axis=1)
    return list(zip(dealt.sum(axis=1), situation.rate / balancers / (dealt @ groups.rates), strict=True))
