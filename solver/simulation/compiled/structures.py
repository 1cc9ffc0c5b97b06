"""Random draws, calendars, heaps and histograms. None of it knows the model's rules."""

import numpy as np
from numpy.random import Generator

from solver.jit import inlined
from solver.simulation.histograms import Bins


@inlined
def draw_duration(duration: np.record, random: Generator) -> float:
    steps, step = duration.steps, duration.step
    if duration.chance < 1 and random.random() >= duration.chance:
        steps, step = duration.other_steps, duration.other_step
    if steps == 1:
        return step * random.standard_exponential()
    return step * random.standard_gamma(steps) if steps else step


@inlined
def draw_lottery(lottery: np.record, tickets: np.ndarray, random: Generator) -> int:
    if lottery.count == 1:
        return tickets[lottery.first].outcome
    spot = random.random() * lottery.count
    index = int(spot)
    ticket = tickets[lottery.first + index]
    # Arithmetic in place of a branch, here and below: the processor cannot predict random choices.
    return ticket.otherwise + (spot - index < ticket.chance) * (ticket.outcome - ticket.otherwise)


@inlined
def draw_leaf(trees: np.ndarray, tree: int, leaves: int, random: Generator) -> int:
    """A leaf of a tree of sums, in proportion to its value. Rounding never picks a leaf of 0."""
    spot, index = random.random() * trees[tree + 1], 1
    while index < leaves:
        left = trees[tree + 2 * index]
        go_right = (spot >= left) & (trees[tree + 2 * index + 1] > 0)
        spot -= go_right * left
        index = 2 * index + go_right
    return index - leaves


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
def bin_of(bins: Bins, time: float) -> int:
    bits = int(np.float64(time).view(np.int64))
    return min(max((bits >> bins.shift) - bins.lowest, 0), bins.size - 1)
