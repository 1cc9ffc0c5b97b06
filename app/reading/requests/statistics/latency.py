"""One node's mean response time against its traffic: as the log shows it, and as the fit predicts it."""

import math
from dataclasses import replace

import numpy as np

from app.reading.requests.answer import CurvePoint, LoadPoint
from app.reading.requests.statistics.visits import Visits
from solver.arrays import Floats
from solver.system import MAX_SERVERS, Node

# A stretch must be long enough for its rate not to be chance, and for a queue to settle.
_FEWEST_REQUESTS, _RESPONSE_TIMES, _MOST_STRETCHES = 400, 20, 300
_MOST_POINTS, _NARROWEST = 8, 0.06
_LOADS = np.linspace(0.04, 0.96, 24)


def measured_points(visits: Visits, sample: float = 1.0) -> list[LoadPoint]:
    """Stretches of the log, grouped by their rate of successes. The rates ascend.

    `sample` is the share of the requests that the log holds.
    """
    ends, times = (visits.arrival + visits.time)[visits.served], visits.time[visits.served]
    if len(ends) < 2 or not (span := float(np.ptp(ends))):
        return []
    count = max(int(min(len(ends) / _FEWEST_REQUESTS, span / (_RESPONSE_TIMES * times.mean() + 1e-12))), 1)
    count = min(count, _MOST_STRETCHES)
    stretch = np.minimum((ends - ends.min()) * (count / span), count - 1).astype(int)
    requests, totals = np.bincount(stretch, minlength=count), np.bincount(stretch, times, count)
    width = max(np.ptp(requests) / (_MOST_POINTS - 0.01), _NARROWEST * requests.max())
    group = ((requests.max() - requests) / width).astype(int)
    sums = (np.bincount(group, each)[::-1].tolist() for each in (None, requests, totals))
    return [
        LoadPoint(
            rate=_short(size * count / (span * stretches * sample)),
            response_time=_short(total / size),
            requests=int(size),
        )
        for stretches, size, total in zip(*sums, strict=True)
        if size
    ]


def fitted_curve(node: Node, slowest: Node, quickest: Node | None, cv: float) -> list[CurvePoint]:
    """Up to nearly the node's capacity. `quickest` is None if nothing is known to slow the node down."""
    rates = _LOADS * node.speed
    fitted, slow = (mean_times(each, rates, cv) for each in (node, slowest))
    quick = mean_times(quickest, rates, cv) if quickest else np.full(len(rates), 1 / node.service_rate)
    lows, highs = np.min([fitted, slow, quick], axis=0), np.max([fitted, slow, quick], axis=0)
    return [
        CurvePoint(
            rate=_short(rate),
            response_time=_short(time),
            low=_short(low),
            high=_short(high) if math.isfinite(high) else None,
        )
        for rate, time, low, high in zip(rates, fitted, lows, highs, strict=True)
    ]


def mean_times(node: Node, rates: Floats, cv: float = 1.0) -> Floats:
    """Mean response times under Poisson arrivals; infinite where the node is overloaded.

    The number present is a birth-death process, which is exact if no job waits. The time spent waiting is
    scaled by (1 + cv^2) / 2, which is Allen and Cunneen's approximation.
    """
    last = node.servers if not node.has_unlimited_servers else 25 * math.ceil(node.curve_points[0][-1]) + 100
    jobs = np.arange(min(last, MAX_SERVERS) + 1)
    deaths = node.throughput(jobs[1:])
    is_stable = rates < node.speed
    ratio = np.where(is_stable, rates / node.speed, 0.5)
    logs = np.log(rates)[:, None] * jobs - np.append(0, np.cumsum(np.log(deaths)))
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    # Beyond the last number, the chances fall geometrically.
    beyond = chances[:, -1] * ratio / (1 - ratio)
    waiting = beyond / (1 - ratio) * (1 if node.has_unlimited_servers else (1 + cv**2) / 2)
    present = (chances @ jobs + beyond * jobs[-1] + waiting) / (chances.sum(axis=1) + beyond)
    return np.where(is_stable, present / rates, np.inf)


def service_time_for(node: Node, rate: float, mean_time: float, cv: float = 1.0) -> float:
    """That with which these servers and this curve give `mean_time` at this arrival rate."""
    unit = replace(node, service_rate=1.0)
    # Scaled to a service time of 1, the mean number present rises with the offered load alone.
    low, high = 0.0, min(unit.speed, rate * mean_time)
    for _ in range(30):
        load = (low + high) / 2
        is_more = load * mean_times(unit, np.array([load]), cv)[0] > rate * mean_time
        low, high = (low, load) if is_more else (load, high)
    return (low + high) / 2 / rate


def _short(value: float) -> float:
    return float(f"{value:.5g}")
