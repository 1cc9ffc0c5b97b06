"""How far other weights are from the wanted ones, in terms of response time, with nothing solved.

    mismatch(w) = sum_c p_c sum_k |f_ck(s_ck(w)) - f_ck(s_ck(wanted))| / sum_c p_c sum_k f_ck(s_ck(wanted))

The configurations c are all nodes up, the heaviest nodes' outages, and the heaviest two and three down
together; p_c is the chance of c, and s_ck is node k's share in it. f(s) = s (t + W) is the node's part of the
mean, for a service time t and, at load r, the wait

    W = ((r - 1) d + sqrt((r - 1)^2 d^2 + 4 a d)) / 2,    a = t r^(sqrt(2 (m + 1)) - 1) / m.

In a long configuration W is Sakasegawa's (1977) a / (1 - r) for m servers. Overloaded, it is the backlog
(r - 1) d of an outage of length d. The curve between is that of Kimber and Hollis (1979).
"""

from collections.abc import Iterator

import numpy as np

from solver.arrays import Flags, Floats
from solver.margin import follows_weights, speeds
from solver.model.routing import split
from solver.system import Stage

# Lighter nodes' outages move the shares too little to change the ranking.
_HEAVIEST = 12
# All nodes stay up for this many service times: as good as for ever.
_SETTLED = 1e7


def mismatch(stage: Stage, rate: float, candidates: Floats) -> Floats:
    """For each row of weights, against the stage's own, when jobs arrive at `rate`."""
    weights = np.vstack([stage.weights, candidates])
    time = np.array([1 / node.service_rate for node in stage.nodes])
    servers = np.array([node.usable_servers for node in stage.nodes])
    # A rule that looks at the jobs in flight evens out the waiting itself.
    unit_load = rate * follows_weights(stage) / speeds(stage)
    gap, whole = np.zeros(len(candidates)), 0.0
    for up, chance, length in _configurations(stage, _SETTLED * time.max()):
        shares = split(weights, up)
        load = shares * unit_load
        steady = time * np.minimum(load, 1) ** (np.sqrt(2 * (servers + 1)) - 1) / servers
        backlog = (load - 1) * length
        parts = shares * (time + (backlog + np.sqrt(backlog**2 + 4 * steady * length)) / 2)
        gap += chance * np.abs(parts[1:] - parts[0]).sum(axis=1)
        whole += chance * parts[0].sum()
    return gap / whole


def _configurations(stage: Stage, longest: float) -> Iterator[tuple[Flags, float, float]]:
    """Which nodes are up, the chance of that, and how long it lasts."""
    positions = np.arange(len(stage.nodes))
    yield positions >= 0, 1.0, longest
    failing = [index for index in np.argsort(-stage.weights, kind="stable") if stage.nodes[index].fails]
    together = [failing[:count] for count in (2, 3) if len(failing) >= count]
    for down in (*([index] for index in failing[:_HEAVIEST]), *together):
        if len(down) < len(positions):
            nodes = [stage.nodes[index] for index in down]
            chance = float(np.prod([node.unavailability for node in nodes]))
            yield ~np.isin(positions, down), chance, 1 / sum(node.repair_rate for node in nodes)
