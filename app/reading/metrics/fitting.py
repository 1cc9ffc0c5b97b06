"""The curve and the service time that explain one kind's response times at each rate.

Under Poisson arrivals at rate r, a curve with the service time S gives a mean of S G(r S), where G comes
from its birth-death process. A rule that evens out arrivals leaves only a share g of what crowding adds:

    T(r) = S (1 + g (G(r S) - 1))

The curves are those of `app.reading.requests.statistics.curves`, and each is judged by its chi-square.
"""

import math
from dataclasses import dataclass

import numpy as np

from app.reading.metrics.points import Points
from app.reading.requests.answer import Basis
from app.reading.requests.node_fit import NodeFit
from app.reading.requests.statistics.curves import CORES, OTHER_FAMILIES, SIMPLE_FAMILIES, Curve
from app.reading.requests.statistics.latency import mean_times
from app.reading.requests.statistics.service import BOLDEST, basis_of
from app.reading.requests.statistics.shape import Shape
from solver.arrays import Floats
from solver.system import MAX_SERVERS, Node

# In chi-square: within this of the least, a curve fits too; and a curve with a knee must gain this.
_FITS_TOO, _FOR_A_KNEE = 4.0, 2.0
# As shares: what the model leaves out of each time and each rate, and of the capacity.
_TIME_ERROR, _RATE_ERROR, _MARGIN = 0.005, 0.01, 0.05
# Parallelism is tried in these steps, up to this multiple of the most requests in flight.
_STEP, _FAR = 1.07, 30
_HIGHEST_LOAD = 0.98
_LOADS = _HIGHEST_LOAD * np.sin(np.linspace(0.01, math.pi / 2, 60))

_REMARKS: dict[Basis, str] = {
    "inferred": "The capacity is extrapolated from how response times rise with traffic. It may be out by "
    "more than a tenth, either way; see capacity_range",
    "guess": "The traffic was too light or too steady to show the capacity. It is a guess, the least that "
    "fits the metrics. It may be much higher, and predictions for more traffic are then too slow. Choose a "
    "period with a peak, or fit a request log",
}


@dataclass(frozen=True)
class Evidence:
    points: Points
    shape: Shape
    servers: int | None
    servers_basis: Basis


@dataclass(frozen=True)
class _Trial:
    curve: Curve
    node: Node
    misfit: float


def fit_kind(evidence: Evidence, crowding_share: float = 1.0) -> NodeFit:
    """`crowding_share` is the g above."""
    points = evidence.points
    trials = [_trial(curve, evidence, crowding_share) for curve in _curves(points, evidence.servers)]
    least = min(trial.misfit for trial in trials)
    # Where even the best curve is far from the points, their errors were understated.
    unit = max(least / max(len(points.rates) - 2, 1), 1.0)

    def cost(trial: _Trial) -> tuple[float, float]:
        return round(
            trial.misfit / unit + _FOR_A_KNEE * (trial.curve.family in OTHER_FAMILIES), 1
        ), trial.node.speed

    fitting = [trial for trial in trials if trial.misfit <= least + _FITS_TOO * unit]
    slowest, quickest = (extreme(fitting, key=lambda trial: trial.node.speed) for extreme in (min, max))
    is_bounded = bool(evidence.servers) or quickest.node.speed < _FAR / 4 * points.rates[-1]
    basis = basis_of(quickest.node.speed / slowest.node.speed if is_bounded else math.inf)
    most = slowest.node.speed * (_STEP if basis == "guess" else BOLDEST)
    written = min((trial for trial in fitting if trial.node.speed <= most), key=cost)
    # Metrics never show a node at work with a backlog, unless requests were seen to wait.
    basis = "inferred" if basis == "measured" and evidence.servers_basis != "measured" else basis
    return NodeFit(
        node=written.node,
        slowest=slowest.node.slowed(1 - _MARGIN),
        quickest=quickest.node.slowed(1 + _MARGIN) if is_bounded else None,
        model=written.curve.model,
        shape=evidence.shape,
        servers_basis=evidence.servers_basis if evidence.servers else basis,
        capacity_basis=basis,
        time_basis="guess" if points.rates[0] > 0.7 * points.rates[-1] and basis == "guess" else "inferred",
        measured_up_to=float(points.rates[-1]),
        sample_size=int(points.requests.sum()),
        remark=_REMARKS.get(basis),
    )


def _curves(points: Points, servers: int | None) -> list[Curve]:
    in_flight = float((points.rates * points.times).max())
    # With less parallelism than this, the node would have been overloaded throughout.
    lowest = max(float((points.rates * points.times).min()) / 50, 1.0)
    highest = min(_FAR * (in_flight + 1), MAX_SERVERS / 4)
    near = lowest * _STEP ** np.arange(
        math.log(max(3 * in_flight + 3, 2 * lowest) / lowest) / math.log(_STEP)
    )
    parallelisms = np.minimum(
        np.append(near, np.geomspace(near[-1], max(highest, near[-1]), 12)[1:]), highest
    )
    wholes = np.unique(parallelisms.round()).tolist()
    slots = [servers] if servers else [int(count) for count in wholes]
    curves = [Curve(CORES, count, servers) for count in wholes]
    curves += [
        Curve(family, k, servers)
        for family in SIMPLE_FAMILIES + OTHER_FAMILIES
        for k in parallelisms.tolist()
    ]
    return curves + [Curve("slots", servers=count) for count in slots]


def _trial(curve: Curve, evidence: Evidence, crowding_share: float) -> _Trial:
    """At the best of the curve's service times."""
    points, node = evidence.points, curve.node()
    logs = np.log(1 + crowding_share * (mean_times(node, _LOADS * node.speed, evidence.shape.cv) - 1))
    slopes = np.gradient(logs, np.log(_LOADS))

    def misfits(times: Floats) -> Floats:
        loads = times[:, None] * points.rates / node.speed
        gaps = np.log(points.times / times[:, None]) - np.interp(loads, _LOADS, logs)
        # Near capacity a small error in a rate is a large one in the time, and a backlog may make it any.
        gaps[(loads > _HIGHEST_LOAD) & (gaps > 0)] = 0
        variances = points.errors**2 + _TIME_ERROR**2 + (_RATE_ERROR * np.interp(loads, _LOADS, slopes)) ** 2
        overloads = np.maximum(loads - 1, 0) / _RATE_ERROR
        return np.asarray((gaps**2 / variances + overloads**2).sum(axis=1))

    high = min(1.5 * float(np.median(points.times)), 1.05 * node.speed / points.rates[-1])
    low = min(high, float(points.times.min())) / (2 * math.exp(logs[-1]))
    for _ in range(3):
        times = np.geomspace(low, high, 40)
        best = int(np.argmin(found := misfits(times)))
        low, high = times[max(best - 1, 0)], times[min(best + 1, len(times) - 1)]
    return _Trial(curve, node.slowed(1 / float(times[best])), float(found[best]))
