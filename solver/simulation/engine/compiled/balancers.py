"""The rules of solver.model.dispatch, each in time that is at most logarithmic in the number of nodes."""

import numpy as np

from solver.jit import inlined
from solver.simulation.engine.compiled.draws import STRIDE, draw_leaf, uniform
from solver.simulation.engine.compiled.layout import (
    FREE_SERVER,
    IDLE_FIRST,
    JOBS_PER_WEIGHT,
    LAST_RESORT,
    NO_SCORE,
    NOWHERE,
    ONE_DRAW,
    RANKING,
    SCAN,
    TIME_PER_WEIGHT,
    UNLIMITED,
    LoopState,
)
from solver.simulation.engine.compiled.machine import entry, pick
from solver.simulation.engine.compiled.response_times import aged_time, whole_seconds
from solver.simulation.engine.compiled.structures import set_leaf, set_rank


@inlined
def _comparable(value: float) -> int:
    """In the same order, and rounded so that 3 / 0.3 ties with 1 / 0.1."""
    return (int(np.float64(value).view(np.int64)) + 2**19) >> 20


@inlined
def score_of(kind: int, link: np.record, weight: float) -> int:
    """Lower is better; UNLIMITED is never chosen."""
    if weight == 0:
        return UNLIMITED
    if kind == JOBS_PER_WEIGHT:
        return _comparable(link.in_flight / weight)
    if kind == IDLE_FIRST:
        return _comparable((link.in_flight + (link.in_flight > 0)) / weight)
    if kind == FREE_SERVER:
        return pick(link.in_flight < link.servers, -_comparable(weight), UNLIMITED)
    if kind == TIME_PER_WEIGHT:
        return _comparable(link.time * (link.in_flight + 1) / weight)
    return 0


@inlined
def first_rank(stage: np.record, balancer: int) -> int:
    return stage.first_rank + 2 * stage.leaves * balancer


@inlined
def rank(ranks: np.ndarray, stage: np.record, balancer: int, at: int, link: np.record, weight: float) -> None:
    link.score = score_of(stage.score, link, weight)
    if stage.choice == RANKING:
        set_rank(ranks, first_rank(stage, balancer), stage.leaves + at, link.score, link.credit, at)


@inlined
def count_jobs(
    links: np.ndarray, ranks: np.ndarray, stage: np.record, node: np.record, index: int, which: int, more: int
) -> int:
    """The balancer of link `which` has `more` jobs in flight at the node. Returns that balancer."""
    link, at = entry(links, which), index - stage.first_node
    link.in_flight += more
    if stage.choice < SCAN or stage.score == NO_SCORE:
        return 0
    balancer = (which - stage.first_link) // stage.nodes if stage.balancers > 1 else 0
    if stage.choice == RANKING:
        present = entry(ranks, first_rank(stage, balancer))
        if stage.score == IDLE_FIRST:
            link.credit = present.turn = present.turn + 1
        elif stage.score <= JOBS_PER_WEIGHT:
            link.credit = present.turn + 1 / node.weight
        elif (link.in_flight < link.servers) == (link.in_flight - more < link.servers):
            return balancer
    rank(ranks, stage, balancer, at, link, node.weight)
    return balancer


@inlined
def first_free(links: np.ndarray, ranks: np.ndarray, stage: np.record, balancer: int) -> int:
    """The position of the best node with a free server, or `nodes` if there is none."""
    if stage.choice == RANKING:
        top = entry(ranks, first_rank(stage, balancer) + 1)
        return stage.nodes if top.score == UNLIMITED else top.owner
    best, lowest = stage.nodes, UNLIMITED
    for at in range(stage.nodes):
        score = entry(links, stage.first_link + balancer * stage.nodes + at).score
        best, lowest = pick(score < lowest, at, best), min(score, lowest)
    return best


@inlined
def choose(state: LoopState, stage: np.record, balancer: int, job: int, stream: np.uint64) -> int:
    """The node's position in its stage. NOWHERE if there is none to try; `nodes` if the job must wait."""
    tries, candidates = state.jobs[job].tries, stage.candidates
    chosen = NOWHERE
    # The nodes that were tried lose their weight for the first pass, and get it back in the second.
    for is_hiding in (True, False):
        for place in range(tries):
            index = state.tried[job, place]
            if stage.goes_back and has_tried(state.tried, job, place, index):
                continue
            node, at = state.nodes[index], index - stage.first_node
            node.weight, node.hidden_weight = node.hidden_weight, node.weight
            candidates -= node.hidden_weight > 0
            set_leaf(state.trees, stage.tree, stage.leaves + at, node.weight)
            if stage.choice >= SCAN:
                link = state.links[stage.first_link + balancer * stage.nodes + at]
                if stage.keeps_order and node.weight:  # It forfeits the turns that came while it was hidden.
                    behind = state.ranks[first_rank(stage, balancer)].turn - link.credit
                    link.credit += max(np.ceil(behind * node.weight), 0.0) / node.weight
                rank(state.ranks, stage, balancer, at, link, node.weight)
        if is_hiding and candidates:
            first, second = draw_nodes(state, stage, candidates, stream)
            chosen = apply_rule(state, stage, balancer, candidates, first, second, stream)
        if not tries:
            return chosen
    if stage.goes_back and chosen == stage.nodes:
        return first_free(state.links, state.ranks, stage, balancer)
    return chosen if candidates else _untried_standby(state.nodes, state.tried, stage, job, tries, stream)


@inlined
def draw_nodes(state: LoopState, stage: np.record, candidates: int, stream: np.uint64) -> tuple[int, int]:
    """The two that the rule is to compare, or one twice; or NOWHERE twice if it draws none."""
    if stage.choice == SCAN or (stage.choice == RANKING and not stage.is_even):
        return NOWHERE, NOWHERE
    first = draw_leaf(state.trees, stage.tree, stage.leaves, stream)
    if stage.choice == ONE_DRAW or candidates == 1:
        return first, first
    stream += STRIDE
    second = draw_leaf(state.trees, stage.tree, stage.leaves, stream)
    if stage.takes_neighbour:
        while second == first or not entry(state.trees, stage.tree + stage.leaves + second):
            second = second + 1 if second + 1 < stage.nodes else 0
        return second, first  # In Traefik a tie goes to the first draw.
    if second == first and stage.distinct:
        set_leaf(state.trees, stage.tree, stage.leaves + first, 0.0)
        second = draw_leaf(state.trees, stage.tree, stage.leaves, stream + STRIDE)
        set_leaf(state.trees, stage.tree, stage.leaves + first, state.nodes[stage.first_node + first].weight)
    return first, second


@inlined
def apply_rule(
    state: LoopState,
    stage: np.record,
    balancer: int,
    candidates: int,
    first: int,
    second: int,
    stream: np.uint64,
) -> int:
    """`first` and `second` are what `draw_nodes` drew from the `stream`."""
    first_link = stage.first_link + balancer * stage.nodes
    if stage.choice == ONE_DRAW:
        return first
    if stage.score == FREE_SERVER:
        return first_free(state.links, state.ranks, stage, balancer)
    if stage.ages_times:
        _age_times(state, stage, balancer, first_link)
    if stage.choice == SCAN and stage.score == NO_SCORE and candidates == stage.nodes:
        return _scan(state.nodes, state.links, stage, first_link, True)
    if stage.choice == SCAN:
        return _scan(state.nodes, state.links, stage, first_link, False)
    if first == NOWHERE:
        return _best_ranked(state.nodes, state.links, state.ranks, stage, balancer, first_link)
    best = _less_loaded(state.nodes, state.links, stage, first_link, first, second)
    stream += STRIDE
    for _ in range(2, stage.draws):
        stream += STRIDE
        other = draw_leaf(state.trees, stage.tree, stage.leaves, stream)
        best = _less_loaded(state.nodes, state.links, stage, first_link, best, other)
    return best


@inlined
def _less_loaded(
    nodes: np.ndarray, links: np.ndarray, stage: np.record, first_link: int, first: int, second: int
) -> int:
    one = entry(links, first_link + first).in_flight / entry(nodes, stage.first_node + first).weight
    other = entry(links, first_link + second).in_flight / entry(nodes, stage.first_node + second).weight
    return pick(_comparable(one) < _comparable(other), first, second)


@inlined
def _age_times(state: LoopState, stage: np.record, balancer: int, first_link: int) -> None:
    """nginx counts whole seconds, so its scores age at most once in each."""
    second = whole_seconds(stage, state.run[0].now)
    if second != state.links[first_link].aged_at:
        state.links[first_link].aged_at = second
        for at in range(stage.nodes):
            link = state.links[first_link + at]
            time = aged_time(stage, link, second)
            if time != link.time:
                link.time = time
                rank(state.ranks, stage, balancer, at, link, state.nodes[stage.first_node + at].weight)


@inlined
def _scan(nodes: np.ndarray, links: np.ndarray, stage: np.record, first_link: int, all_tie: bool) -> int:
    """Smooth round robin among the nodes with the lowest score. A constant `all_tie` spares the tests."""
    best, highest, total, lowest = 0, -np.inf, 0.0, UNLIMITED
    for at in range(0 if all_tie else stage.nodes):
        lowest = min(lowest, entry(links, first_link + at).score)
    for at in range(stage.nodes):
        link = entry(links, first_link + at)
        is_lowest = all_tie or link.score == lowest
        weight = pick(is_lowest, entry(nodes, stage.first_node + at).weight, 0.0)
        link.credit += weight
        total += weight
        credit = pick(is_lowest, link.credit, -np.inf)
        best, highest = pick(credit > highest, at, best), max(highest, credit)
    entry(links, first_link + best).credit -= total
    return best


@inlined
def _best_ranked(
    nodes: np.ndarray, links: np.ndarray, ranks: np.ndarray, stage: np.record, balancer: int, first_link: int
) -> int:
    present, best = entry(ranks, first_rank(stage, balancer)), entry(ranks, first_rank(stage, balancer) + 1)
    at = best.owner
    if stage.score <= JOBS_PER_WEIGHT:
        present.turn = max(present.turn, entry(links, first_link + at).credit)
    if stage.score == NO_SCORE:
        link, weight = links[first_link + at], nodes[stage.first_node + at].weight
        link.credit = present.turn + (1 + stage.is_least_request * link.in_flight) / weight
        rank(ranks, stage, balancer, at, link, weight)
    return at


@inlined
def has_tried(tried: np.ndarray, job: int, tries: int, index: int) -> bool:
    found = False
    for place in range(tries):
        found |= tried[job, place] == index
    return found


@inlined
def _untried_standby(
    nodes: np.ndarray, tried: np.ndarray, stage: np.record, job: int, tries: int, stream: np.uint64
) -> int:
    """Any eligible node that is left, each as likely as another."""
    chosen, seen = NOWHERE, 0
    for at in range(stage.nodes):
        node = nodes[stage.first_node + at]
        is_eligible = node.last_resort >= 0 if stage.tier == LAST_RESORT else node.eligible
        if is_eligible and not has_tried(tried, job, tries, stage.first_node + at):
            seen += 1
            stream += STRIDE
            chosen = at if uniform(stream) * seen < 1 else chosen
    return chosen
