"""The jobs that an outage catches: those at the node as it fails, and those sent there until that is seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.balanced.outages import Disruption
from solver.balanced.steady.models import Model
from solver.model.dispatch import Rule
from solver.system import Node, Stage


@dataclass(frozen=True)
class Stranded:
    """Rates of jobs."""

    held: Floats
    """For each entry of `Exposure`: those that wait for the repair."""
    destroyed: float
    unseen: float
    """These two are lost: by `on_failure`, and at a node that is down but not yet seen to be."""
    doubtful: float = 0.0
    """Those whose retry may be lost at a node that is down but not yet seen to be."""


class Exposure:
    """Each array has one entry for each cause of outages and each group that it stops."""

    def __init__(
        self, stage: Stage, nodes: Sequence[Node], counts: Floats, causes: Sequence[Disruption]
    ) -> None:
        self.stage, self.nodes = stage, float(counts.sum())
        pairs = [
            (index, cause, group)
            for index, cause in enumerate(causes)
            if not cause.is_slow_spell
            for group in cause.groups
        ]
        self.causes = np.array([index for index, _, _ in pairs], dtype=np.intp)
        self.groups = np.array([group for _, _, group in pairs], dtype=np.intp)
        self.stopped = np.array([counts[group] / cause.units for _, cause, group in pairs])
        self.frequencies = np.array([cause.units * cause.chance * cause.end_rate for _, cause, _ in pairs])
        self.waits = np.array([1 / cause.end_rate for _, cause, _ in pairs])
        struck = [nodes[group] for _, _, group in pairs]
        self.accepts = np.array([node.accepts_when_down for node in struck], dtype=bool)
        # For the jobs in service and those waiting: whether they are held, and whether they are destroyed.
        self.fates = np.array([_FATES[node.on_failure] for node in struck]).reshape(-1, 4).T
        self.unseen_times = -self.waits * np.expm1(-self._delays() / self.waits)

    def _delays(self) -> Floats:
        """Active checks see a refusal sooner than a hang."""
        if (checks := self.stage.health_checks) is None:
            return np.full(len(self.groups), self.stage.detection_delay)
        delays = checks.interval * (checks.failures - 0.5) + self.accepts * checks.timeout * checks.failures
        return np.minimum(delays, self.stage.detection_delay)

    def stranded(self, rule: Rule, model: Model, rate: float, figures: Floats) -> Stranded:
        """`figures` holds each group's throughput, jobs in service and jobs waiting, for one node."""
        stage = self.stage
        throughputs, in_service, waiting = figures[:, self.groups]
        caught = self.frequencies * self.stopped
        held = caught * (self.fates[0] * in_service + self.fates[1] * waiting)
        destroyed = float(caught @ (self.fates[2] * in_service + self.fates[3] * waiting))
        retries = min(stage.retries, self.nodes - 1)
        if not stage.detection_delay:
            return Stranded(held, 0.0 if retries else destroyed, 0.0)
        jobs = in_service + waiting
        sent = throughputs * self.unseen_times
        if rule.counts_jobs:
            # A node that hangs is soon avoided, until timeouts make it look free again.
            turnover = self.unseen_times / (stage.timeout or np.inf)
            avoided = (1 + 2 * np.sqrt(jobs)) * stage.balancer_count**0.5 + (jobs + 1) * turnover
            sent = (
                np.minimum(sent, avoided) if rule.levels_queues else np.minimum(sent, np.sqrt(sent * avoided))
            )
        held = held + caught * sent * self.accepts
        refusing = self.stopped * ~self.accepts
        together = np.bincount(self.causes, refusing * throughputs)[self.causes] / rate
        odds = together * model.pull(float(jobs.mean()) / stage.balancer_count)
        attracted = odds / (odds + np.maximum(1 - together, 1e-12))
        tries = rate * self.unseen_times * attracted * refusing * throughputs / (together * rate + 1e-300)
        if stage.ejection:
            # Each pause ends with a try, so tries fail until the repair, but only a few at a time.
            probes = stage.ejection.failures + self.waits / stage.ejection.pause
            tries = np.minimum(tries, refusing * probes * stage.balancer_count)
        can_all_fail = np.bincount(self.causes, refusing)[self.causes] > retries
        unseen = float(self.frequencies @ (tries * can_all_fail * attracted**retries))
        return Stranded(held, 0.0 if retries else destroyed, unseen, (held.sum() + destroyed) * bool(retries))


_FATES = {
    "keep": (1, 1, 0, 0),
    "lose_current": (0, 1, 1, 0),
    "flush": (0, 0, 1, 1),
    "flush_waiting": (0, 0, 0, 1),
}
