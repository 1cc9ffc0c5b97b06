"""Trees, calendars and heaps. None of it knows the model's rules."""

import numpy as np

from solver.jit import inlined
from solver.simulation.engine.compiled.machine import entry, pick


@inlined
def set_leaf(trees: np.ndarray, tree: int, index: int, value: float) -> None:
    """Sums are made afresh, not adjusted, so a tree of zeros sums to exactly 0."""
    trees[tree + index] = value
    while index > 1:
        value += trees[tree + (index ^ 1)]
        index >>= 1
        trees[tree + index] = value


@inlined
def schedule(calendar: np.ndarray, owner: int, time: float) -> None:
    index = (len(calendar) >> 1) + owner
    while True:
        place = entry(calendar, index)
        place.time, place.owner = time, owner
        if index == 1:
            return
        rival = entry(calendar, index ^ 1)
        time, owner = min(time, rival.time), pick(rival.time < time, rival.owner, owner)
        index >>= 1


@inlined
def heap_push(slots: np.ndarray, first: int, hole: int, due: float, job: int) -> None:
    """Fill the `hole` at the bottom of the heap that starts at `first`."""
    place = entry(slots, first + hole)
    while hole > 0:
        hole = (hole - 1) >> 1
        parent = entry(slots, first + hole)
        if parent.due <= due:
            break
        place.due, place.job = parent.due, parent.job
        place = parent
    place.due, place.job = due, job


@inlined
def heap_pop(slots: np.ndarray, first: int, remaining: int) -> None:
    """Remove the top of a heap of `remaining + 1` entries."""
    hole, child = 0, 1
    while child < remaining:
        child += entry(slots, first + child + 1).due < entry(slots, first + child).due
        place, sooner = entry(slots, first + hole), entry(slots, first + child)
        place.due, place.job = sooner.due, sooner.job
        hole, child = child, 2 * child + 1
    if hole < remaining:
        last = entry(slots, first + remaining)
        heap_push(slots, first, hole, last.due, last.job)


@inlined
def set_rank(ranks: np.ndarray, first: int, leaf: int, score: int, turn: float, owner: int) -> None:
    """In a tournament won by the lowest score, and among equals by the earliest turn."""
    # Whole numbers in the turns' order, which are quicker to compare.
    bits = np.float64(turn).view(np.int64)
    order = bits if bits >= 0 else -(bits & (2**63 - 1))
    while leaf:
        place, rival = entry(ranks, first + leaf), entry(ranks, first + (leaf ^ 1))
        place.score, place.order, place.owner = score, order, owner
        loses = rival.score < score + (rival.order < order)
        score = min(score, rival.score)
        order, owner = pick(loses, rival.order, order), pick(loses, rival.owner, owner)
        leaf >>= 1


@inlined
def place_timer(timers: np.ndarray, size: int, jobs: np.ndarray, hole: int, due: float, job: int) -> None:
    """Fill a hole anywhere in the heap. Each job knows its place, so that its timer can be cancelled."""
    while True:
        other = (hole - 1) >> 1
        if hole == 0 or timers[other].due <= due:
            other = 2 * hole + 1
            if other + 1 < size and timers[other + 1].due < timers[other].due:
                other += 1
            if other >= size or timers[other].due >= due:
                break
        timers[hole].due, timers[hole].job = timers[other].due, timers[other].job
        jobs[timers[hole].job].timer = hole
        hole = other
    timers[hole].due, timers[hole].job = due, job
    jobs[job].timer = hole
