"""Where a stage sends a job, given which of its nodes are up."""

import numpy as np
from numpy.random import Generator

from solver.jit import inlined
from solver.simulation.alias_tables import NOWHERE
from solver.simulation.compiled.structures import draw_leaf, draw_lottery, set_leaf
from solver.simulation.model import Model


@inlined
def choose_node(model: Model, stage: np.record, random: Generator) -> int:
    """NOWHERE if no node is eligible."""
    if stage.row != NOWHERE:
        return draw_lottery(model.row_lotteries[stage.row], model.tickets, random)
    # A quick draw among all nodes, repeated among the eligible if it misses, gives these their due shares.
    index = draw_lottery(stage.all_up, model.tickets, random)
    if model.nodes[index].eligible:
        return index
    tree = stage.weights if model.trees[stage.weights + 1] > 0 else stage.standbys
    if model.trees[tree + 1] > 0:
        return stage.first_node + draw_leaf(model.trees, tree, stage.leaves, random)
    return draw_lottery(stage.all_down, model.tickets, random)


@inlined
def reroute(model: Model, node: np.record) -> None:
    """The node has just gone down or come up."""
    if not node.eligible_when_down:
        node.eligible = node.outages == 0
        set_leaf(model.trees, node.tree, node.leaf, node.weight * node.eligible)
    stage = model.stages[node.stage]
    if stage.rows:
        stage.key ^= node.key
        row, span = stage.first_row, stage.rows
        while span > 1:
            half = span >> 1
            row += half * (model.row_keys[row + half] <= stage.key)
            span -= half
        stage.row = row if model.row_keys[row] == stage.key else NOWHERE
