"""Which states of a modulating chain matter in the long run."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from solver.arrays import Flags, Indices
from solver.errors import Invalid
from solver.queues.model import ModulatedQueue
from solver.wording import name_some


def lasting_states(queue: ModulatedQueue) -> Indices:
    """The one closed class that the chain settles in. A stray state that nothing enters does not count."""
    names = [state.name for state in queue.states]
    position = {name: index for index, name in enumerate(names)}
    linked = np.zeros((len(names), len(names)), dtype=bool)
    for transition in queue.transitions:
        if transition.rate and transition.source != transition.target:
            linked[position[transition.source], position[transition.target]] = True
    _, parts = connected_components(linked, connection="strong")
    leaves = (linked & (parts[:, None] != parts)).any(axis=1)
    closed = ~np.isin(parts, parts[leaves])
    if queue.initial_state is not None:
        reached = breadth_first_order(linked, position[queue.initial_state], return_predecessors=False)
        closed &= np.isin(np.arange(len(names)), reached)
    else:
        closed &= linked.any(axis=0) | _presumed_start(queue)
    firsts = np.sort(np.flatnonzero(closed)[np.unique(parts[closed], return_index=True)[1]])
    if len(firsts) > 1:
        way_out = "set initial_state" if queue.initial_state is None else "start in one of them"
        raise Invalid(
            "The long run depends on where the chain settles: no path joins "
            f"{name_some('state', [repr(names[index]) for index in firsts])}. "
            f"Add the missing transitions, or {way_out}.",
            field="transitions",
        )
    return np.flatnonzero(closed)


def _presumed_start(queue: ModulatedQueue) -> Flags:
    """Marks the first state that any transition names, or else the first of all."""
    named = {name for each in queue.transitions for name in (each.source, each.target)}
    return np.arange(len(queue.states)) == np.argmax([state.name in named for state in queue.states])
