"""The conditions in which weights are tried: as described, in a surge, in one outage, or with a slow node."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from optimise.simulated.samples import Unmeasured
from solver.arrays import Flags, Floats
from solver.model import routing
from solver.model.arrivals import mean_factor, sustained_factor
from solver.model.dispatch import rule_of
from solver.network.traffic import carried
from solver.simulation.engine.outages import Cause, causes
from solver.system import Stage, System

# Each outage that is tried costs a trial for every set of weights.
MOST_OUTAGES = 12
NO_NODE_LEFT = Unmeasured("overloaded", "The outage stops every node of a stage, so no capacity is left.")


@dataclass(frozen=True)
class Scenario:
    traffic: float = 1.0
    down: tuple[int, ...] | None = None
    """Positions in `System.nodes` that are out of service, while nothing else fails. None for the usual."""
    at_peak: bool = False
    """Steady traffic at the profile's highest sustained factor."""
    unseen: Cause | None = None
    """An outage to follow from its start to its repair, because jobs still go to its nodes."""
    rare_outages: bool | None = None
    """Whether they are sampled. None leaves that to the evaluator."""
    slowed: tuple[int, float] | None = None
    """A position in `System.nodes`, and the share of its speed that is left. The balancer is not told."""

    def of(self, system: System) -> System | None:
        """The system in these conditions; None if a stage has no node left."""
        if self.at_peak:
            system = at_peak(system)
        if self.traffic != 1:
            system = system.with_traffic(self.traffic)
        if self.slowed:
            system = _with_slow_node(system, *self.slowed)
        if self.down is None:
            return system
        flags = up_by_stage(system, self.down)
        if not all(up.any() for up in flags):
            return None
        return replace(system, stages=tuple(map(_survivors, system.stages, flags)), shared_failures=())

    def loads(self, system: System) -> Floats:
        """The load that each node cannot escape, or 0 if it turns any excess away."""
        factor = self.traffic * (sustained_factor(system) if self.at_peak else mean_factor(system))
        rates = (factor * carried(system, system.outside_rates, None)).tolist()
        stages = zip(
            system.stages,
            rates,
            up_by_stage(system, self.down or ()),
            _by_stage(system, self._speeds(system)),
            strict=True,
        )
        loads = [
            rate * rule_of(each).forced_loads(each, up[None], speed)[0] for each, rate, up, speed in stages
        ]
        return np.where([node.queue_limit is None for node in system.nodes], np.concatenate(loads), 0.0)

    def backlog_growth(self, system: System) -> float:
        """The rate at which a new job's wait grows: sum_k s_k max(0, load_k - 1), for job shares s."""
        loads = self.loads(system)
        sent = loads * self._speeds(system)
        if self.down is None:
            loads = loads * [node.capacity_when_up / node.capacity for node in system.nodes]
        return float(sent @ np.maximum(loads - 1, 0.0) / max(sent.sum(), 1e-300))

    def _speeds(self, system: System) -> Floats:
        figure = "capacity_when_up" if self.down is None else "speed"
        speeds = np.array([getattr(node, figure) for node in system.nodes])
        if self.slowed:
            speeds[self.slowed[0]] *= self.slowed[1]
        return speeds


USUAL = Scenario()
WITH_OUTAGES, BETWEEN_OUTAGES = Scenario(rare_outages=True), Scenario(rare_outages=False)


def at_peak(system: System) -> System:
    return replace(system.with_traffic(sustained_factor(system)), load_profile=())


def still_gets_jobs(system: System, outage: Cause) -> bool:
    """Whether the balancer goes on choosing a node that the outage stops, though others are up."""
    return any(
        up.any() and routing.shares(stage, up[None])[0, ~up].any()
        for stage, up in zip(system.stages, up_by_stage(system, outage.nodes), strict=True)
    )


def significant_outages(system: System, most: int = MOST_OUTAGES) -> tuple[list[Cause], bool]:
    """One outage of each kind at the system's weights, at most `most`, and whether that is every kind."""
    found = causes(system)
    kept, is_every_kind = _most_significant(system, [cause.nodes for cause in found], most)
    return [found[at] for at in kept], is_every_kind


def significant_nodes(system: System, most: int) -> tuple[list[int], bool]:
    """As `significant_outages`, for the positions of the nodes whose slowing could hurt most."""
    return _most_significant(system, [(at,) for at in range(len(system.nodes))], most)


def _most_significant(system: System, groups: Sequence[tuple[int, ...]], most: int) -> tuple[list[int], bool]:
    """Positions in `groups`, one for each kind of group.

    They are taken in turn from those with the most speed, the most weight for their speed, the quickest
    servers, the most weight, and the most speed beyond their weight.
    """
    nodes, weights = system.nodes, np.concatenate([stage.weights for stage in system.stages])
    places = [index for index, stage in enumerate(system.stages) for _ in stage.nodes]
    has_table = any(stage.routing_table for stage in system.stages)
    kinds: dict[Hashable, int] = {}
    for index, group in enumerate(groups):
        kind = tuple((places[at], nodes[at].behaviour, nodes[at].max_rate, weights[at]) for at in group)
        kinds.setdefault(group if has_table else kind, index)
    distinct = list(kinds.values())
    speeds, rates = (np.array([getattr(node, name) for node in nodes]) for name in ("speed", "service_rate"))
    speeds, rates = (each / np.bincount(places, each)[places] for each in (speeds, rates))
    traits = np.array([speeds, weights / speeds, rates, weights, speeds - weights]).T
    totals = np.array([traits[list(groups[index])].sum(axis=0) for index in distinct])
    in_turn = dict.fromkeys(np.argsort(-totals, axis=0, kind="stable").ravel().tolist())
    return [distinct[at] for at in list(in_turn)[:most]], len(distinct) <= most


def up_by_stage(system: System, down: Sequence[int]) -> list[Flags]:
    up = np.ones(len(system.nodes), dtype=bool)
    up[list(down)] = False
    return _by_stage(system, up)


def _by_stage(system: System, values: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(stage.nodes) for stage in system.stages])[:-1])


def _with_slow_node(system: System, position: int, share: float) -> System:
    stages = []
    for stage in system.stages:
        nodes = (node.slowed(share) if at == position else node for at, node in enumerate(stage.nodes))
        stages.append(replace(stage, nodes=tuple(nodes)))
        position -= len(stage.nodes)
    return replace(system, stages=tuple(stages))


def _survivors(stage: Stage, up: Flags) -> Stage:
    shares = routing.shares(stage, up[None])[0].tolist()
    nodes = tuple(
        replace(node, weight=share, failure_rate=0.0, repair_rate=0.0, degraded=None)
        for node, share, is_up in zip(stage.nodes, shares, up, strict=True)
        if is_up
    )
    return replace(stage, nodes=nodes, strategy="selective", routing_table=())
