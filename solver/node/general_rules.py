"""What a node's `servers`, `queue_limit`, `on_failure` and `degraded` mean for its queue and one job."""

import numpy as np

from solver.arrays import Floats
from solver.model.failures import outage_chain
from solver.node.failure_effect import drops_several, failure_effect
from solver.node.general_phases import Phases, slow_spells
from solver.qbd.chain import Drop, Level, LevelChain
from solver.qbd.tagged import Position, TaggedJob
from solver.system import Node


def queue_chain(node: Node, phases: Phases) -> LevelChain:
    """The level is the number of jobs present."""
    servers, effect = node.usable_servers, failure_effect(node)
    service = np.diag(node.service_rate * phases.speeds)
    if effect == "lose_current" and servers == 1:
        service += phases.failures
    floors = {"flush": [0], "flush_waiting": [servers]}.get(effect, [])
    return LevelChain(
        level=lambda jobs: Level(phases.generator, phases.arrivals, min(jobs, servers) * service),
        repeats_from=servers,
        top=node.queue_limit,
        drop=Drop(servers, phases.failures) if drops_several(node) else None,
        resets=dict.fromkeys(floors, phases.failures),
        phases=phases.stationary,
        ones=phases.ones.sum(axis=1),
    )


def tagged_job(node: Node) -> TaggedJob:
    """Position 0 is on a server, and position n is nth in line. The phase is the node's own."""
    servers, effect, outages = node.usable_servers, failure_effect(node), outage_chain(node).generator
    spells, speeds = slow_spells(node.degraded)
    is_up, same_speed = np.arange(len(outages)) == 0, np.eye(len(speeds))
    service: Floats = node.service_rate * np.outer(is_up | node.serves_when_down, speeds).ravel()
    failures: Floats = np.kron(np.outer(is_up, outages[0] * ~is_up), same_speed).astype(float)
    repairs: Floats = np.kron(outages * ~is_up[:, None], same_speed) + np.kron(np.eye(len(outages)), spells)
    changes = repairs + failures
    nothing, advance = np.zeros_like(changes), np.diag(servers * service)
    loss = failures.sum(axis=1)

    def position(advance: Floats, completion: Floats | float, *, survives: bool) -> Position:
        if survives:
            return Position(changes, advance, completion)
        return Position(repairs, advance, completion, loss)

    served = position(nothing, service, survives=effect in ("keep", "flush_waiting"))
    if drops_several(node):
        positions = [Position(repairs, nothing, service), Position(repairs, advance)]
        return TaggedJob(positions, servers - 1, Drop(servers, failures))
    if effect == "lose_current":
        return TaggedJob([served, Position(repairs, advance + failures)])
    return TaggedJob([served, position(advance, 0.0, survives=effect == "keep")], servers - 1)
