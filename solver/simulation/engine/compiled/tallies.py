"""Response times, added to the sums and the histograms."""

import numpy as np

from solver.jit import inlined
from solver.simulation.engine.compiled.layout import BATCH, LoopState
from solver.simulation.engine.compiled.machine import entry


@inlined
def count_visit(state: LoopState, stage: np.record, index: int, record: np.record) -> None:
    run, node = state.run[0], entry(state.nodes, index)
    visit = record.before + record.waited
    record.earlier += visit
    node.tally.completed += 1
    node.tally.response_time += record.waited
    stage.tally.completed += 1
    stage.tally.response_time += visit
    if run.node_bins.size:
        _bin(state, run.node_bins, run.bins.size + index * run.node_bins.size, record.waited)


@inlined
def count_departure(state: LoopState, record: np.record) -> None:
    run = state.run[0]
    if record.is_wanted:
        run.tally.completed += 1
        run.tally.response_time += record.earlier
        if run.bins.size:
            _bin(state, run.bins, 0, record.earlier)


@inlined
def count_binned(state: LoopState) -> None:
    """The histograms outgrow the nearest cache. In a batch, the waits for their entries overlap."""
    run, bins = state.run[0], state.batch[0].bins
    for place in range(run.binned):
        state.counts[np.uint64(bins[place])] += run.weight
    run.binned = 0


@inlined
def _bin(state: LoopState, bins: np.record, first: int, time: float) -> None:
    run, bits = state.run[0], int(np.float64(time).view(np.int64))
    place = min(max((bits >> bins.shift) - bins.lowest, 0), bins.size - 1)
    state.batch[0].bins[np.uint64(run.binned)] = first + place
    run.binned += 1
    if run.binned == BATCH:
        count_binned(state)
