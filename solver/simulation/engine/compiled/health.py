"""What a balancer does on seeing a node go down or come up: solver.model.routing, one change at a time."""

import numpy as np

from solver.jit import inlined
from solver.simulation.engine.compiled.balancers import first_rank, rank
from solver.simulation.engine.compiled.draws import STRIDE, uniform
from solver.simulation.engine.compiled.layout import (
    JOBS_PER_WEIGHT,
    LAST_RESORT,
    NOWHERE,
    RANKING,
    SCAN,
    STANDBYS,
    WEIGHTED,
    LoopState,
)
from solver.simulation.engine.compiled.structures import schedule, set_leaf

# Past this many of its own turns, adding one more to the present turn would lose most of its digits.
_MOST_TURNS = 1e12
# Turns that would coincide are spread over this part of a round, in the order listed.
_ORDER_SPREAD = 0.01


@inlined
def update_observed_health(state: LoopState, stage: np.record, index: int, is_down: bool) -> None:
    """The balancers now see the node as down or up, and set their weights to match.

    The first call for a stage, while its `tier` is NOWHERE, sets the weights of all its nodes.
    """
    node = state.nodes[index]
    if is_down != node.seen_down:
        node.seen_down = is_down
        stage.key ^= node.key
        if not node.eligible_when_down:
            node.eligible = not is_down
            if node.own_weight:
                stage.weighted += 1 - 2 * is_down
            else:
                stage.standbys += 1 - 2 * is_down
    tier = WEIGHTED if stage.weighted else STANDBYS if stage.standbys else LAST_RESORT
    row = _find_row(state.indices, stage)
    starts_afresh = tier != stage.tier or row != stage.row
    stage.tier, stage.row = tier, row
    takes_turns = stage.choice == RANKING and stage.score <= JOBS_PER_WEIGHT
    for balancer in range(stage.balancers if takes_turns else 0):
        present = state.ranks[first_rank(stage, balancer)]
        if present.turn * node.own_weight > _MOST_TURNS:
            present.turn, starts_afresh = 0.0, True
    first, count = (stage.first_node, stage.nodes) if starts_afresh else (index, 1)
    for each in range(first, first + count):
        _set_weight(state, stage, each, takes_turns)
    if stage.is_least_request:
        stage.is_even = _is_even(state.nodes, stage)


@inlined
def count_failures(state: LoopState, index: int, failures: int) -> None:
    """Passive checks, as in nginx's ngx_http_upstream_round_robin.c, at a node that may be down."""
    node, now = state.nodes[index], state.run[0].now
    ejection = state.stages[node.stage].ejection
    if node.outages and ejection.failures:
        node.failures += failures
        if node.failures >= ejection.failures:
            until = (np.floor(now / ejection.tick) + 1) * ejection.tick + ejection.pause
            node.ejected_until = max(node.ejected_until, until)
            schedule(state.switches, len(state.causes) + index, now)


@inlined
def _find_row(indices: np.ndarray, stage: np.record) -> int:
    row, span = 0, stage.rows
    while span > 1:
        half = span >> 1
        row += half * (indices[stage.first_row + row + half] <= stage.key)
        span -= half
    return row if span and indices[stage.first_row + row] == stage.key else NOWHERE


@inlined
def _set_weight(state: LoopState, stage: np.record, index: int, takes_turns: bool) -> None:
    run, node, at = state.run[0], state.nodes[index], index - stage.first_node
    if stage.row != NOWHERE:
        weight = state.numbers[stage.first_row_weight + stage.row * stage.nodes + at]
    elif stage.tier == LAST_RESORT:
        weight = max(node.last_resort, 0.0)
    else:
        weight = node.eligible * (node.own_weight if stage.tier == WEIGHTED else 1.0)
    run.placed *= weight == node.weight
    stage.candidates += int(weight > 0) - int(node.weight > 0)
    node.weight, node.offered_mark = weight, stage.offered_clock
    set_leaf(state.trees, stage.tree, stage.leaves + at, weight)
    for balancer in range(stage.balancers if stage.choice >= SCAN else 0):
        link = state.links[stage.first_link + balancer * stage.nodes + at]
        turn = state.ranks[first_rank(stage, balancer)].turn if takes_turns else 0.0
        if takes_turns and weight and not turn < link.credit <= turn + (1 + link.in_flight) / weight:
            run.spare += STRIDE
            wait = (
                _wait_in_order(stage, balancer, at, turn, weight) if stage.keeps_order else uniform(run.spare)
            )
            link.credit = turn + wait / weight
        rank(state.ranks, stage, balancer, at, link, weight)


@inlined
def _wait_in_order(stage: np.record, balancer: int, at: int, turn: float, weight: float) -> float:
    """The part of a round until the node's next multiple of 1 / w. Each balancer begins somewhere else."""
    begun = stage.nodes * uniform(STRIDE * np.uint64(balancer))
    return (_ORDER_SPREAD * at / stage.nodes - (turn + begun) * weight) % 1


@inlined
def _is_even(nodes: np.ndarray, stage: np.record) -> bool:
    common = 0.0
    for index in range(stage.first_node, stage.first_node + stage.nodes):
        weight = nodes[index].weight
        if weight and common and weight != common:
            return False
        common = max(common, weight)
    return True
