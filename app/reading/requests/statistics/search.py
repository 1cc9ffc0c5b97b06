"""The search for the curves and limits on servers that explain a log."""

import math
from dataclasses import dataclass, replace

import numpy as np

from app.reading.requests.statistics.curves import (
    CORES,
    LINEAR,
    OTHER_FAMILIES,
    SIMPLE_FAMILIES,
    Curve,
    Family,
)
from app.reading.requests.statistics.likelihood import Occupancy
from app.reading.requests.statistics.servers import Counts
from solver.system import MAX_SERVERS, Node

# In log likelihood, all by judgement and tried in benchmarks/capacity_study.py. A curve within _FITS_TOO of
# the chosen one is in the range; or within _FITS_BELOW if it has less capacity, since the least of many
# families is already cautious. The rest are what a more elaborate description must gain to be chosen.
_FITS_TOO, _FITS_BELOW = 3.0, 1.5
_FOR_A_CURVE, _FOR_A_KNEE, _FOR_A_LIMIT, _FOR_A_FRACTION = 3.0, 2.0, 5.0, 1.0
# Servers that are slowed less than this when all are busy count as independent.
_NEGLIGIBLE_SLOWDOWN = 1.05
# A family is followed to this multiple of the most jobs seen at once, where it is as good as flat.
_FLAT_AT = 30
_ROUNDS = 3


@dataclass(frozen=True)
class CurveFit:
    curve: Curve
    node: Node
    """With the service rate that the curve implies."""
    likelihood: float

    def limited(self, servers: int) -> "CurveFit":
        """With a limit that the log never reaches."""
        curve = replace(self.curve, servers=servers)
        return CurveFit(curve, curve.node(self.node.service_rate), self.likelihood)

    @property
    def score(self) -> float:
        """The likelihood, less a penalty for each parameter beyond those of slots."""
        curve = self.curve
        if curve.family == "slots":
            return self.likelihood
        if curve.servers and self.node.slowdown_at(curve.servers) < _NEGLIGIBLE_SLOWDOWN:
            return -math.inf
        penalty = _FOR_A_CURVE + _FOR_A_KNEE * (curve.family not in (CORES, LINEAR, "pause"))
        penalty += _FOR_A_FRACTION * (curve.family != CORES or not curve.parallelism.is_integer())
        return self.likelihood - penalty


class Search:
    """Fits each family of curves, and the limit on servers, in turn.

    Args:
        occupancy: The log.
        blur: The standard error of a time.
        slots: The counts that were tried with no curve.
        given: The limit on servers, if it is known.
    """

    def __init__(self, occupancy: Occupancy, blur: float, slots: Counts, given: int | None) -> None:
        self._occupancy, self._blur, self._given = occupancy, blur, given
        self._trials: dict[Curve, CurveFit] = {}
        self._optima: dict[tuple[Family, int | None], CurveFit] = {}
        self.peak = min(occupancy.peak, MAX_SERVERS)
        self.slots = self.trial(Curve("slots", servers=slots.chosen))
        # Where no job waits, the chosen count is the fewest that fit, and not the likeliest.
        self._to_beat = max(self.trial(Curve("slots", servers=count)).likelihood for count in slots.fitting)
        self._fit(SIMPLE_FAMILIES, given)
        if slots.shows_waiting:
            self._fit(SIMPLE_FAMILIES, slots.chosen)
        for _ in range(_ROUNDS):
            if self.best is self.slots and (slots.shows_waiting or given):
                break
            self._fit(OTHER_FAMILIES, given if self.best is self.slots else self.best.curve.servers)
            if given or self.best is self.slots or (CORES, limit := self._limit()) in self._optima:
                break
            self._fit(SIMPLE_FAMILIES, limit)

    @property
    def best(self) -> CurveFit:
        def score(trial: CurveFit) -> float:
            return trial.score - _FOR_A_LIMIT * (
                trial.curve.model != "slots" and trial.curve.servers != self._given
            )

        curves = [trial for trial in self._trials.values() if trial.curve.family != "slots"]
        best = max(curves, key=score)
        return best if score(best) > self._to_beat else self.slots

    def fitting(self) -> list[CurveFit]:
        """The descriptions that the log cannot tell from the best, out to the ends of each family."""
        best = self.best
        below, above = best.likelihood - _FITS_BELOW, best.likelihood - _FITS_TOO
        for optimum in self._optima.values():
            for end, least in ((1.0, below), (self._most_parallel(optimum.curve), above)):
                if optimum.likelihood > least:
                    self._reach(optimum.curve, end, least)
        # Just beyond the most jobs that were seen at once, there may be a limit.
        unlimited = [trial for trial in self._trials.values() if trial.curve.servers is None]
        limited = [trial.limited(self.peak) for trial in unlimited if trial.likelihood >= above]
        return [
            trial
            for trial in (*self._trials.values(), *limited)
            if trial.likelihood >= (below if trial.node.speed < best.node.speed else above)
        ]

    def trial(self, curve: Curve) -> CurveFit:
        if curve not in self._trials:
            node = curve.node()
            likelihood, work = self._occupancy.judge(node, self._blur)
            self._trials[curve] = CurveFit(curve, node.slowed(1 / work), likelihood)
        return self._trials[curve]

    def _fit(self, families: tuple[Family, ...], servers: int | None) -> None:
        """The best parallelism of each family."""
        from scipy.optimize import minimize_scalar

        for family in (each for each in families if (each, servers) not in self._optima):
            curve = Curve(family, servers=servers)
            found = minimize_scalar(
                lambda log, curve=curve: -self._at(curve, math.exp(log)).likelihood,
                bounds=(0, math.log(self._most_parallel(curve))),
                method="bounded",
                options={"xatol": 0.01},
            )
            self._optima[family, servers] = self._at(curve, math.exp(found.x))
            if family == CORES:
                self._at(curve, round(math.exp(found.x)))

    def _at(self, curve: Curve, parallelism: float) -> CurveFit:
        return self.trial(replace(curve, parallelism=float(parallelism)))

    def _most_parallel(self, curve: Curve) -> float:
        jobs = min(curve.servers or self.peak, self.peak)
        return jobs * (1 if curve.family == CORES else 3 if curve.family == "pause" else _FLAT_AT)

    def _limit(self) -> int | None:
        """The likeliest limit on servers under the best curve so far; None if no job is seen to wait."""
        curve = self.best.curve
        counts = Counts(lambda count: self.trial(replace(curve, servers=count)).likelihood, self.peak)
        likeliest = max(counts.values, key=counts.values.__getitem__)
        return likeliest if counts.highest > counts.values[self.peak] + _FITS_TOO else None

    def _reach(self, curve: Curve, end: float, least: float) -> None:
        """Tries curves from this one towards `end`, closing in on the last whose likelihood is `least`."""
        inside, outside, step = curve.parallelism, end, 0.02
        if self._at(curve, end).likelihood >= least:
            return
        while abs(distance := math.log(outside / inside)) > 0.015:
            tried = inside * math.exp(float(np.clip(distance / 2, -step, step)))
            inside, outside = (
                (tried, outside) if self._at(curve, tried).likelihood >= least else (inside, tried)
            )
            step *= 2.5
