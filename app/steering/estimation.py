"""Each node's speed and the pool's traffic, from counts alone. Rates are per second.

With n jobs a node finishes X(n) a second, so its speed is its completions over the integral of X(n(t)). The
shape of X comes from the system file. Without one it is min(n, c), and `concurrency` learns c.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from app.balancers.live import NodeReading, PoolReading
from app.steering.concurrency import CANDIDATES, Concurrency
from app.steering.known_nodes import KnownNodes
from app.steering.observation import Window, identities
from app.steering.rates import EXACT, Evidence, Rates, Speeds
from app.steering.saturation import ApparentJumps
from app.steering.traffic import Traffic
from solver.arrays import Flags, Floats, Indices
from solver.system import Node

# The variability assumed of jobs that no file describes. Too high a value only makes steering slower to act.
ASSUMED_CV = 1.5
# A node's prior speed counts for this many jobs.
_PRIOR_JOBS = 1.0
# A node that joins is new until it has finished this many jobs.
_JOBS_TO_SETTLE = 20


@dataclass(frozen=True)
class Estimate:
    """Each array has an entry for every node of the reading."""

    speeds: Speeds
    """Of one job alone."""
    paces: Speeds
    """The same with no count of servers assumed: for a node that is not `known`, 1 / its response time."""
    servers: Indices
    """Learnt or assumed. It means nothing for a node that is `known`."""
    known: Sequence[Node | None]
    is_new: Flags
    traffic: float
    traffic_deviation: float
    windows: int
    """How many have had jobs."""


class Estimator:
    def __init__(self, known: KnownNodes) -> None:
        self._described = known
        self._identities: list[tuple[str, str | None]] = []
        self._speeds, self._paces, self._traffic = Rates(0, len(CANDIDATES)), Rates(0), Traffic()
        self._concurrency, self._jumps = Concurrency(), ApparentJumps(len(CANDIDATES))
        self._known: list[Node | None] = []
        self._jobs_to_settle = np.zeros(0)
        self._windows = 0

    def update(self, pool: PoolReading, window: Window, found: Mapping[str, float]) -> Estimate:
        """`found` has the user's own weights, which are taken as a hint of the nodes' sizes."""
        self._follow(pool.nodes)
        self._windows += bool(window.completions.any())
        completions = window.completions.sum(axis=0)
        if window.job_seconds is None:
            jobs, samples = window.in_flight, window.in_flight[1:].sum(axis=0)
            durations = np.convolve(window.steps, [0.5, 0.5])
        else:
            jobs, samples = window.job_seconds[None] / window.seconds, np.full(len(completions), EXACT)
            durations = np.array([window.seconds])
        self._jobs_to_settle = np.maximum(self._jobs_to_settle - completions, 0)

        exposures = np.einsum("s,snc->nc", durations, np.minimum(jobs[..., None], CANDIDATES))
        for node, places in self._kinds.items():
            is_averaged = window.job_seconds is not None
            busy = _busy_on_average(node, jobs[:, places]) if is_averaged else _busy(node, jobs[:, places])
            exposures[places] = (durations @ busy)[:, None]
        measures, dispersions = np.zeros(len(completions), dtype=int), self._dispersions.copy()
        evidence = self._paces.update(completions, samples, exposures[:, -1:], measures, dispersions)
        paces = self._with_priors(evidence)
        if self._unknown.size:
            sizes = np.array([found[node.name] * (node.state == "up") for node in pool.nodes], dtype=float)
            jumps = self._jumps.update(completions, exposures, dispersions + completions / (samples + 1))
            measures[self._unknown] = self._concurrency.choose(
                window, self._unknown, paces, jumps, sizes, self._usual_servers
            )[self._unknown]
            # If the count of servers is a little too high, a passing queue looks like a slowdown.
            dispersions[self._unknown] *= 1 + 2 / CANDIDATES[measures[self._unknown]]
        return Estimate(
            self._with_priors(self._speeds.update(completions, samples, exposures, measures, dispersions)),
            paces,
            CANDIDATES[measures],
            self._known,
            self._jobs_to_settle > 0,
            *self._traffic.update(window),
            self._windows,
        )

    def _follow(self, nodes: tuple[NodeReading, ...]) -> None:
        if (present := identities(nodes)) == self._identities:
            return
        places = {identity: place for place, identity in enumerate(self._identities)}
        origins = np.array([places.get(identity, -1) for identity in present])
        for each in (self._speeds, self._paces, self._concurrency, self._jumps):
            each.rearrange(origins)
        self._jobs_to_settle = np.append(self._jobs_to_settle, _JOBS_TO_SETTLE if places else 0)[origins]
        self._identities, self._known = present, [self._described.match(node) for node in nodes]
        self._unknown = np.flatnonzero([node is None for node in self._known])
        # A node that joins described ones is likely to be like them.
        self._usual_servers = float(
            np.median([node.speed / node.service_rate for node in self._known if node] or [1])
        )
        self._dispersions = np.array([_dispersion(node) for node in self._known])
        self._kinds: dict[Node, list[int]] = {}
        for place, node in enumerate(self._known):
            if node is not None:
                self._kinds.setdefault(node.behaviour, []).append(place)

    def _with_priors(self, evidence: Evidence) -> Speeds:
        """The prior is the file's speed, or else that of a middling node."""
        is_measured = (evidence.events > 0) & (evidence.exposure > 0)
        rates = np.sort(evidence.events[is_measured] / evidence.exposure[is_measured])
        middling = rates[(len(rates) - 1) // 2] if len(rates) else 1.0
        priors = np.array([middling if node is None else node.service_rate for node in self._known])
        events = evidence.events + _PRIOR_JOBS
        return Speeds(events / (evidence.exposure + _PRIOR_JOBS / priors), events**-0.5)


def _dispersion(node: Node | None) -> float:
    """The variance of a busy node's completions over their mean, which is cv^2 for a renewal process."""
    if node is None:
        return ASSUMED_CV**2
    times = node.service_shape
    return max(float(np.std(times) / np.mean(times)) if isinstance(times, tuple) else node.service_cv, 1) ** 2


def _busy(node: Node, jobs: Floats) -> Floats:
    """X(n), in units of the rate of one job alone."""
    return node.throughput(jobs) / node.service_rate


def _busy_on_average(node: Node, mean_jobs: Floats) -> Floats:
    """The mean of `_busy`, given only the mean of n, if n is that of a birth-death queue."""
    levels = np.arange(1, min(10 * int(mean_jobs.max()) + 50, 5_000))
    rates = _busy(node, levels.astype(float))
    loads = rates.max() * np.concatenate([np.geomspace(1e-4, 0.5, 40), 1 - np.geomspace(0.45, 1e-3, 30)])
    logarithms = np.pad(np.log(loads[:, None] / rates).cumsum(axis=1), ((0, 0), (1, 0)))
    chances = np.exp(logarithms - logarithms.max(axis=1, keepdims=True))
    chances = chances[:, 1:] / chances.sum(axis=1, keepdims=True)
    return np.interp(mean_jobs, np.append(0, chances @ levels), np.append(0, chances @ rates))
