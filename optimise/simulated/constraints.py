"""Constraints on the weights. Each gives excesses: logarithms of figures over their bounds, met up to 0."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optimise.limits import StageLimits
from optimise.limits.shares import NEARLY_FULL
from optimise.request import Request
from optimise.search.objective import NEGLIGIBLE_LOSS
from optimise.search.share_bounds import SLACK
from optimise.simulated.evaluator import Evaluator
from optimise.simulated.samples import Sample, is_undecided
from optimise.simulated.scenarios import WITH_OUTAGES, Scenario, significant_outages
from solver.arrays import Floats
from solver.margin import follows_weights, speeds
from solver.model import routing
from solver.system import System

# Excesses are kept within this either side of 0, and an overload has the most.
FAR = 10.0
# An approximate analysis cannot tell apart losses that differ by less than this share, and this many jobs.
_LOSS_LEEWAY, _UNRESOLVED_LOSS = 0.01, 1e-7
# A search keeps a wider margin than this, so that rounding its weights does not bring them into doubt.
_DOUBT_OVER_MARGIN = 0.7
# A factor of 2.
_DOUBT_OF_A_ROUGH_LOSS = 0.7
# A node's simulated rate is good to about this, relatively, in a trial of the usual length.
RATE_NOISE = 0.005


class Constraint(ABC):
    @property
    def is_minor(self) -> bool:
        """Whether it so seldom binds that only a search's last race need try it."""
        return False

    def needs(self, system: System) -> list[tuple[System, Scenario]]:
        """The samples that `excesses` will ask for, so that many can be run at once."""
        return []

    @abstractmethod
    def excesses(self, evaluator: Evaluator, system: System, *, with_margin: bool) -> Floats:
        """As many for any weights. A search keeps a margin for noise, so that a fresh run agrees with it."""

    def excess(self, evaluator: Evaluator, system: System) -> float:
        return float(self.excesses(evaluator, system, with_margin=False).max())

    def holds(self, evaluator: Evaluator, system: System) -> bool:
        return self.excess(evaluator, system) <= 0

    def is_decided(self, evaluator: Evaluator, system: System) -> bool:
        """Whether every trial that it needs came to an answer."""
        return not any(map(is_undecided, evaluator.results(self.needs(system))))

    def doubt(self, evaluator: Evaluator, system: System) -> float:
        """How far its excess could be out, because the analysis behind it is not trusted."""
        samples = list(filter(None, evaluator.samples(self.needs(system))))
        if all(each.is_trusted for each in samples):
            return 0.0
        if not all(each.is_loss_trusted for each in samples):
            return _DOUBT_OF_A_ROUGH_LOSS
        return _DOUBT_OVER_MARGIN * samples[0].model_error_beside(evaluator.request.measure, samples[-1])


@dataclass(frozen=True, eq=False)
class ShareLimits(Constraint):
    """The limits that the weights alone settle."""

    limits: Sequence[StageLimits]

    def excesses(self, evaluator: Evaluator, system: System, *, with_margin: bool) -> Floats:
        ratios = []
        for each, stage in zip(self.limits, system.stages, strict=True):
            shares = each.up * routing.shares(stage, each.up)
            ratios.append(each.floor / np.maximum(shares[0], 1e-300))
            if each.caps_weights:
                ratios.append(shares.max(axis=0) / each.caps)
        return logarithms(np.concatenate(ratios)) - 2 * SLACK


@dataclass(frozen=True, eq=False)
class RateLimits(Constraint):
    """`max_load` and `max_rate` where the rule looks at the jobs in flight, with some nodes down or none."""

    scenario: Scenario
    by_load: Floats
    by_quota: Floats
    """The most that each node which is up may be sent per unit time."""

    def needs(self, system: System) -> list[tuple[System, Scenario]]:
        return [(system, self.scenario)]

    def rates(self, evaluator: Evaluator, system: System) -> Floats | None:
        sample = evaluator.sample(system, self.scenario)
        return sample.offered_rates if sample else None

    def excesses(self, evaluator: Evaluator, system: System, *, with_margin: bool) -> Floats:
        bounds = np.minimum(self.by_load, self.by_quota)
        if (rates := self.rates(evaluator, system)) is not None:
            return logarithms(rates / bounds) + RATE_NOISE * with_margin
        # With no bound but stability, a run that gave up shows no more than the loads do.
        is_stable = is_undecided(evaluator.result(system, self.scenario)) and np.isinf(bounds).all()
        return np.full(len(bounds), -1.0 if is_stable and self.scenario.loads(system).max() < 1 else FAR)


@dataclass(frozen=True, eq=False)
class LossLimit(Constraint):
    bound: float | System
    """A share of the jobs, or the set-up whose loss on the same random numbers is the bound."""

    def needs(self, system: System) -> list[tuple[System, Scenario]]:
        return [(each, WITH_OUTAGES) for each in (system, self.bound) if isinstance(each, System)]

    def excesses(self, evaluator: Evaluator, system: System, *, with_margin: bool) -> Floats:
        if (sample := evaluator.sample(system, WITH_OUTAGES)) is None:
            return np.array([FAR])
        if isinstance(self.bound, System):
            reference = evaluator.sample(self.bound, WITH_OUTAGES)
            return np.array([extra_loss(sample, reference, with_margin=with_margin)])
        loss = sample.values["loss"] + sample.error("loss") * (1 if with_margin else -1)
        return logarithms(np.array([loss / max(self.bound, NEGLIGIBLE_LOSS)]))


def extra_loss(sample: Sample, reference: Sample | None, *, with_margin: bool) -> float:
    """The excess of one loss over another, beyond the noise in their difference.

    Many losses are the same at any weights. With no allowance, noise would rule out half of all weights.
    """
    if reference is None:
        return -FAR
    allowance = sample.error_beside("loss", reference) * (1 if with_margin else 2)
    if sample.model_error or reference.model_error:
        allowance += _LOSS_LEEWAY * reference.values["loss"] + _UNRESOLVED_LOSS
    bound = reference.values["loss"] * (1 + SLACK) + allowance + 2 * NEGLIGIBLE_LOSS
    return max(min(math.log((sample.values["loss"] + NEGLIGIBLE_LOSS) / bound), FAR), -1.0)


def logarithms(ratios: Floats) -> Floats:
    return np.log(np.clip(ratios, math.exp(-FAR), math.exp(FAR)))


def rate_limits(system: System, request: Request) -> list[RateLimits]:
    """With all nodes up and, under `survive`, during each outage. Empty if the weights settle every rate."""
    limits, nodes = request.limits, system.nodes
    adapts = np.concatenate([[not follows_weights(stage)] * len(stage.nodes) for stage in system.stages])
    by_load = np.where(adapts, limits.highest_load * np.concatenate(list(map(speeds, system.stages))), np.inf)
    by_quota = np.where(adapts, [node.max_rate or np.inf for node in nodes], np.inf)
    if np.isinf(by_load).all() and np.isinf(by_quota).all():
        return []
    if limits.highest_load >= NEARLY_FULL:
        # Noise would blur so fine a line. A node that turns no job away exceeds it only in an overload.
        by_load[[node.queue_limit is None for node in nodes]] = np.inf
    downs = [tuple(cause.nodes) for cause in significant_outages(system)[0]] if limits.survive else []
    return [
        RateLimits(
            Scenario(down=down, at_peak=True), np.delete(by_load, list(down)), np.delete(by_quota, list(down))
        )
        for down in [(), *downs]
    ]
