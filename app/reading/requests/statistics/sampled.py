"""A node's service from a log that holds only a sample of its requests, and so hides how they overlap."""

import math

from app.reading.requests.statistics.latency import service_time_for
from app.reading.requests.statistics.service import Service, as_stated
from solver.arrays import Floats
from solver.system import MAX_SERVERS, Node

_SAMPLED = (
    "A sample cannot show the capacity. cores is a cautious guess, the mean number of requests in flight, "
    "and service_time rests on it. Predictions for more traffic are probably too slow. Give servers, or a "
    "whole log"
)


def sampled_service(times: Floats, rate: float, stated: Node | None) -> Service:
    """From a node's response times and its whole arrival rate, which is taken to be Poisson."""
    mean = float(times.mean())
    node = stated or Node("", 1, cores=float(min(math.ceil(rate * mean), MAX_SERVERS)))
    time = service_time_for(node, rate, mean, float(times.std()) / mean)
    if stated:
        return as_stated(stated, times * (time / mean))
    return Service(
        node=node,
        times=times * (time / mean),
        servers_basis="guess",
        capacity_basis="guess",
        # One processor has the least capacity that gives this mean: T = 1 / (capacity - rate).
        slowest=Node("", (rate + 1 / mean) * time, cores=1.0),
        quickest=None,
        model="shared",
        remark=_SAMPLED,
    )
