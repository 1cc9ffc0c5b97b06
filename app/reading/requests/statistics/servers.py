"""A node's servers and service times, from a log whose clock is fine beside its response times.

With c servers that take jobs in order, the log fixes each job's wait W[i](c) (see `kernels`), and so its
service time S[i](c) = T[i] - W[i](c), where T is the response time. W[i] depends on earlier jobs alone, so
the change from T to S has Jacobian 1, and

    log likelihood(c) = sum over i of ln f(S[i](c))

whatever rule sent the jobs. The density f is estimated from the S(c) themselves. Too few servers make some S
negative, and too many leave waiting in them; both lower the likelihood.

A node that shares its processors among all its N(t) jobs keeps no order. There a job has had

    S[i](c) = the integral, over its stay, of min(1, c / N(t))

(Kleinrock, Time-shared systems: a theoretical treatment, 1967), and c is the number at which S stops
depending on the jobs that it found.
"""

import math
from bisect import bisect_left
from functools import cache

import numpy as np

from app.reading.requests.statistics.visits import NEVER_FULL, Service, Visits, ranks
from solver.arrays import Floats
from solver.system import MAX_SERVERS

# Differences in log likelihood: that which shows waiting, and that within which two counts both fit. They are
# about twice the usual 95% values, by judgement, since f is fitted too.
_SHOWS_WAITING, _FITS_TOO = 8.0, 4.0
# The share of jobs that may contradict the model without deciding the answer.
_OUTLIERS = 1e-3
_BINS = 256
# Service that is this much slower among many jobs than among few is not explained by a queue.
_SLOWDOWN, _STANDARD_ERRORS = 1.15, 5.0
# Requests that take less than this share of the mean hold too little work to matter to a queue.
_QUICK = 0.05

_BYPASSED = (
    "The quickest requests never wait, as health checks and static files may not. Every request waits its "
    "turn in this system, so predicted means are a little long"
)
_ROUGH = "So little waiting was seen that servers may be out by more than a tenth"
_SHARED = (
    "Requests slow each other down instead of waiting in turn, as on shared processors or in batches. "
    "servers is where the slowing starts; predictions at other loads are rough"
)


def measure_service(visits: Visits, blur: float, sample_size: int, servers: int | None = None) -> Service:
    """The node's servers and service times.

    Args:
        visits: All its tries, some of them served.
        blur: The standard error of a time.
        sample_size: How many tries to count the servers on.
        servers: Their number, if it is known.
    """
    service = _measured(visits, blur, sample_size, servers)
    quick = visits.served & (visits.time < _QUICK * visits.time[visits.served].mean())
    if service.remark == _SHARED and quick.any():
        rest = _measured(visits[~quick], blur, sample_size, servers)
        if rest.remark is None:
            return Service(rest.servers, "inferred", np.append(rest.times, visits.time[quick]), _BYPASSED)
    return service


def _measured(visits: Visits, blur: float, sample_size: int, servers: int | None) -> Service:
    # A failed try may have held a server, as an error does, or not, as a connection that timed out.
    readings = [visits]
    if visits.time[~visits.served].sum() > _OUTLIERS * visits.time.sum():
        readings.append(visits[visits.served])
    window = visits.busiest(sample_size)
    samples = [window, window[window.served]][: len(readings)]
    if window.served.sum() < 2:
        samples = readings
    curves = [likelihoods(sample, blur, servers) for sample in samples]
    best = int(np.argmax([max(curve.values()) for curve in curves]))
    curve, visits, sample = curves[best], readings[best], samples[best]
    fitting = [count for count, value in curve.items() if value >= max(curve.values()) - _FITS_TOO]
    waited = max(curve.values()) - curve[max(curve)] > _SHOWS_WAITING
    count = servers or (max(curve, key=curve.__getitem__) if waited else min(fitting))
    if _slows_down(sample, sample.time - sample.waits(count)):
        count = servers or _sharing_servers(sample)
        return Service(count, "inferred", _shared_service(visits, count)[visits.served], _SHARED)
    times = np.maximum(visits.time - visits.waits(count), 0)[visits.served]
    if servers or (waited and max(fitting) <= 1.1 * min(fitting)):
        return Service(count, "measured", times)
    return Service(count, "inferred", times, _ROUGH) if waited else Service(count, "guess", times, NEVER_FULL)


def likelihoods(visits: Visits, blur: float, servers: int | None = None) -> dict[int, float]:
    """The log likelihood at the counts that a narrowing search tried. At the highest, no job waits."""
    typical = float(visits.time[visits.served].mean())
    shift = 4 * blur + 0.02 * typical  # Keeps the logarithm of a short, blurred time finite.

    @cache
    def at(count: int) -> float:
        return _log_likelihood((visits.time - visits.waits(count))[visits.served] + shift, typical)

    if servers:
        return {servers: at(servers)}
    curve: dict[int, float] = {}
    low, high = 1, min(visits.peak, MAX_SERVERS)
    while new := set(np.geomspace(low, high, 9).round().astype(int).tolist()) - curve.keys():
        curve |= {count: at(count) for count in new}
        counts = sorted(curve)
        # Above the true count the curve is nearly flat, so of those that fit, the lowest is nearest to it.
        place = next(at for at, count in enumerate(counts) if curve[count] >= max(curve.values()) - _FITS_TOO)
        low, high = counts[max(place - 1, 0)], counts[min(place + 1, len(counts) - 1)]
    return curve


def _log_likelihood(times: Floats, typical: float) -> float:
    """Under a kernel estimate of the density of their logarithms, with Silverman's rule for its width."""
    floor = _OUTLIERS / typical
    logs = np.log(times[times > 0.01 * typical])
    if len(logs) < 2:
        return len(times) * math.log(floor)
    width = max(0.9 * float(logs.std()) * len(logs) ** -0.2, 1e-4)
    low = logs.min() - 4 * width
    step = (logs.max() + 4 * width - low) / _BINS
    places = (logs - low) / step
    counts = np.bincount(np.round(places).astype(int), minlength=_BINS + 1)
    reach = min(math.ceil(4 * width / step), _BINS // 2)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) * step / width) ** 2)
    density = np.convolve(counts, kernel / kernel.sum(), "same") / (len(times) * step)
    heights = np.interp(places, np.arange(len(density)), density) * np.exp(-logs)
    outliers = floor / (1 + np.exp(logs) / typical) ** 2
    return float(np.log(heights + outliers).sum()) + (len(times) - len(logs)) * math.log(floor)


def _crowding(visits: Visits, service: Floats) -> float:
    """The correlation of service times with the jobs found on arrival, in standard errors."""
    found = visits.in_flight(visits.arrival)[visits.served]
    if not found.std():
        return 0.0
    return float(ranks(service[visits.served]) @ (found - found.mean()) / found.std()) / math.sqrt(len(found))


def _slows_down(visits: Visits, service: Floats) -> bool:
    if _crowding(visits, service) < _STANDARD_ERRORS:
        return False
    found, times = visits.in_flight(visits.arrival)[visits.served], service[visits.served]
    few, many = np.quantile(found, [0.25, 0.9])
    crowded = times[found >= max(many, few + 1)]
    return bool(len(crowded) and crowded.mean() > _SLOWDOWN * times[found <= few].mean())


def _shared_service(visits: Visits, servers: int) -> Floats:
    ends = visits.arrival + visits.time
    events = np.sort(np.concatenate([visits.arrival, ends]))
    present = np.maximum(visits.in_flight((events[1:] + events[:-1]) / 2), 1)
    received = np.concatenate([[0], np.cumsum(np.diff(events) * np.minimum(1, servers / present))])
    return np.interp(ends, events, received) - np.interp(visits.arrival, events, received)


def _sharing_servers(visits: Visits) -> int:
    def crowding(count: int) -> float:
        return _crowding(visits, _shared_service(visits, count))

    counts = range(1, min(visits.peak, MAX_SERVERS))
    above = bisect_left(counts, 0.0, key=crowding) + 1
    return min({max(above - 1, 1), above}, key=lambda count: abs(crowding(count)))
