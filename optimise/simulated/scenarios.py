"""The conditions under which a set of weights is tried: as described, in a surge, or during one outage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from solver.arrays import Flags
from solver.model import routing
from solver.model.arrivals import sustained_factor
from solver.simulation.outages import Cause, causes
from solver.system import Stage, System

# Each outage that is tried costs a simulation for every set of weights.
MOST_OUTAGES = 12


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
    """Whether they are sampled. None leaves that to the experiment."""

    def of(self, system: System) -> System | None:
        """The system in these conditions; None if a stage has no node left."""
        if self.at_peak:
            system = replace(system.with_traffic(sustained_factor(system)), load_profile=())
        if self.traffic != 1:
            system = system.with_traffic(self.traffic)
        if self.down is None:
            return system
        flags = _up_by_stage(system, self.down)
        if not all(up.any() for up in flags):
            return None
        return replace(system, stages=tuple(map(_survivors, system.stages, flags)), shared_failures=())


USUAL = Scenario()
WITH_OUTAGES, BETWEEN_OUTAGES = Scenario(rare_outages=True), Scenario(rare_outages=False)


def still_gets_jobs(system: System, outage: Cause) -> bool:
    """Whether the balancer goes on choosing a node that the outage stops, though others are up."""
    return any(
        up.any() and routing.shares(stage, up[None])[0, ~up].any()
        for stage, up in zip(system.stages, _up_by_stage(system, outage.nodes), strict=True)
    )


def telling_outages(system: System, most: int = MOST_OUTAGES) -> tuple[list[Cause], bool]:
    """One outage of each kind at the system's weights, and whether that is every kind.

    Of more than `most` kinds, those are kept that remove the most speed, the most weight, the
    quickest servers, or the most speed for their weight.
    """
    nodes, weights = system.nodes, np.concatenate([stage.weights for stage in system.stages])
    places = [index for index, stage in enumerate(system.stages) for _ in stage.nodes]
    has_table = any(stage.routing_table for stage in system.stages)
    kinds: dict[object, Cause] = {}
    for cause in causes(system):
        kind = tuple((places[at], nodes[at].behaviour, nodes[at].max_rate, weights[at]) for at in cause.nodes)
        kinds.setdefault(tuple(cause.nodes) if has_table else kind, cause)
    distinct = list(kinds.values())
    if len(distinct) <= most:
        return distinct, True
    speeds, rates = (np.array([getattr(node, name) for node in nodes]) for name in ("speed", "service_rate"))
    speeds, rates = (each / np.bincount(places, each)[places] for each in (speeds, rates))
    removed = np.array(
        [
            [each[list(cause.nodes)].sum() for each in (speeds, weights, rates, speeds - weights)]
            for cause in distinct
        ]
    )
    in_turn = dict.fromkeys(np.argsort(-removed, axis=0, kind="stable").ravel().tolist())
    return [distinct[at] for at in list(in_turn)[:most]], False


def _up_by_stage(system: System, down: Sequence[int]) -> list[Flags]:
    up = np.ones(len(system.nodes), dtype=bool)
    up[list(down)] = False
    return np.split(up, np.cumsum([len(stage.nodes) for stage in system.stages])[:-1])


def _survivors(stage: Stage, up: Flags) -> Stage:
    shares = routing.shares(stage, up[None])[0].tolist()
    nodes = tuple(
        replace(node, weight=share, failure_rate=0.0, repair_rate=0.0)
        for node, share, is_up in zip(stage.nodes, shares, up, strict=True)
        if is_up
    )
    return replace(stage, nodes=nodes, strategy="selective", routing_table=())
