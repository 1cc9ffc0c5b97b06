"""What a node's `servers`, `queue_limit` and `on_failure` mean for its queue and for one job in it."""

import numpy as np

from solver.arrays import Floats
from solver.model.failures import outage_chain
from solver.node.failure_effect import drops_several, failure_effect
from solver.node.general_phases import Phases
from solver.qbd.chain import Drop, Level, LevelChain
from solver.qbd.tagged import Position, TaggedJob
from solver.system import Node


def queue_chain(node: Node, phases: Phases, up_phases: int) -> LevelChain:
    """The level is the number of jobs present."""
    servers, effect = node.usable_servers, failure_effect(node)
    serving = (np.arange(len(phases.generator)) < up_phases) | node.serves_when_down
    service = np.diag(node.service_rate * serving)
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
    servers, effect, changes = node.usable_servers, failure_effect(node), outage_chain(node).generator
    is_up = np.arange(len(changes)) == 0
    service: Floats = node.service_rate * (is_up | node.serves_when_down)
    nothing, advance = np.zeros_like(changes), np.diag(servers * service)
    repairs = changes * ~is_up[:, None]
    failures = np.outer(is_up, changes[0] * ~is_up)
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
