"""One node's queue during one outage of others, in closed form, for `optimise.pools.outage_model`.

The node has c servers, the load rho, and K places to wait. The outage ends at the rate r, counted in the
node's speed, and that is taken to empty the line. The chance that at least n jobs wait, with all servers
busy, is then

    x(n) = A z^n (1 - (z / Z)^(K + 1 - n)),

where z < 1 < Z solve z^2 - (rho + 1 + r) z + rho = 0. So z is rho for a load well below 1, and gives the
fluid backlog (rho - 1) / r above 1. Erlang's loss formula B fixes A, by x(0) - x(1) = B (1 - x(1)).
"""

from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.node.many_server.blocking import erlang_loss

NO_LIMIT = 1e30
"""Places enough that z^K underflows."""


@dataclass(frozen=True)
class OutageLine:
    delayed: Floats
    """The chance that a job must wait for a server."""
    refused: Floats
    """The chance that it finds no place."""
    waiting: Floats
    """The mean number in line."""
    wait_rate: Floats
    """One over the mean wait of a job that is delayed, counted in the node's speed."""

    @classmethod
    def of(cls, loads: Floats, ending: Floats, servers: Floats, places: Floats) -> "OutageLine":
        excess = loads - 1 + ending
        far = (np.sqrt(excess**2 + 4 * ending) + np.abs(excess)) / 2
        inner = np.minimum(np.where(excess > 0, ending / far, far), 1 - 1e-16)  # 1 - z
        blocking, ratio = erlang_loss(servers, loads * servers), 1 - inner
        if (places >= NO_LIMIT).all():
            busy = blocking / (inner + ratio * blocking)
            return cls(busy, np.zeros_like(busy), busy * ratio / inner, inner)

        outer = ending / inner  # Z - 1
        log_inner, log_outer = np.log1p(-inner), np.log1p(outer)
        log_quotient, reaching = log_inner - log_outer, np.exp(places * log_inner)
        beyond = -ratio * np.expm1(places * log_quotient)
        on_servers = inner + np.exp(places * log_quotient) * ratio * outer / (1 + outer)
        scale = blocking / (on_servers + blocking * beyond)
        refused = -scale * reaching * np.expm1(log_quotient)
        sums = reaching * np.expm1(-places * log_outer) / outer - np.expm1(places * log_inner) / inner
        waiting = np.maximum(scale * ratio * sums, 0.0)
        delayed = np.maximum(scale * (on_servers + beyond) - refused, 0.0)
        by_little = np.clip(loads * delayed / np.maximum(waiting, 1e-300), inner, 1.0)
        return cls(delayed, refused, waiting, np.where(places < NO_LIMIT, by_little, inner))
