"""Trees, calendars, heaps and histograms. None of it knows the model's rules."""

import numpy as np

from solver.jit import inlined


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
    # An unsigned index spares Numba's check for a negative one.
    index = np.uint32((len(calendar) >> 1) + owner)
    calendar[index].time, calendar[index].owner = time, owner
    while index > 1:
        rival_time = calendar[index ^ 1].time
        winner = calendar[index ^ (rival_time < time)].owner
        time = min(time, rival_time)
        index = np.uint32(index >> 1)
        calendar[index].time, calendar[index].owner = time, winner


@inlined
def heap_push(slots: np.ndarray, first: int, hole: int, due: float, job: int) -> None:
    """Fill the `hole` at the bottom of the heap that starts at `first`."""
    while hole > 0:
        parent = (hole - 1) >> 1
        if slots[first + parent].due <= due:
            break
        slots[first + hole].due, slots[first + hole].job = (
            slots[first + parent].due,
            slots[first + parent].job,
        )
        hole = parent
    slots[first + hole].due, slots[first + hole].job = due, job


@inlined
def heap_pop(slots: np.ndarray, first: int, remaining: int) -> None:
    """Remove the top of a heap of `remaining + 1` entries."""
    hole, child = 0, 1
    while child < remaining:
        child += slots[first + child + 1].due < slots[first + child].due
        slots[first + hole].due, slots[first + hole].job = slots[first + child].due, slots[first + child].job
        hole, child = child, 2 * child + 1
    if hole < remaining:
        heap_push(slots, first, hole, slots[first + remaining].due, slots[first + remaining].job)


@inlined
def set_rank(ranks: np.ndarray, first: int, leaf: int, score: int, turn: float, owner: int) -> None:
    """In a tournament won by the lowest score, and among equals by the earliest turn."""
    while leaf:
        entry, rival = ranks[np.uint64(first + leaf)], ranks[np.uint64(first + (leaf ^ 1))]
        entry.score, entry.turn, entry.owner = score, turn, owner
        loses = (rival.score < score) | ((rival.score == score) & (rival.turn < turn))
        winner = ranks[np.uint64(first + (leaf ^ loses))]
        score, turn, owner = winner.score, winner.turn, winner.owner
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


@inlined
def bin_of(bins: np.record, time: float) -> int:
    bits = int(np.float64(time).view(np.int64))
    return min(max((bits >> bins.shift) - bins.lowest, 0), bins.size - 1)
