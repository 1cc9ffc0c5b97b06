"""The compiled loop as Python sees it: a state that can be reset and advanced, and that grows as it fills."""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from solver.arrays import Floats
from solver.simulation.engine.compiled import layout
from solver.simulation.engine.model import SystemArrays

# About a tenth of a second: Python sees Ctrl-C, and reports progress, only between calls of the loop.
WORK_PER_CALL = 1_000_000
# Each takes about 100 bytes.
MAX_JOBS_PRESENT = 5_000_000
_FIRST_ROOM, _FIRST_SLOTS, _GROWTH = 1024, 64, 4
_CHANGING = (
    "run",
    "nodes",
    "stages",
    "causes",
    "links",
    "recent_times",
    "trees",
    "ranks",
    "completions",
    "switches",
)


class Stop(Enum):
    """Why `EventLoop.advance` returned."""

    STEP_ENDED = auto()
    OUT_OF_WORK = auto()
    OUT_OF_ROOM = auto()


class EventLoop:
    """`state` is replaced when it grows. Only its `slots`, `jobs`, `tried` and `timers` are then new."""

    def __init__(
        self, model: SystemArrays, periods: np.ndarray, most_jobs_present: int = MAX_JOBS_PRESENT
    ) -> None:
        self._start, self._most_jobs_present = model.start, most_jobs_present
        start, nodes = model.start, model.start.nodes
        self._slot_counts = np.where(nodes["is_unlimited"], _FIRST_SLOTS, nodes["servers"])
        self.state = start._replace(
            **{name: np.empty_like(getattr(start, name)) for name in (*_CHANGING, "orders", "batch")},
            periods=periods,
            slots=np.empty(self._slot_counts.sum(), layout.SLOT),
            counts=np.zeros(model.bins.size + model.node_count * model.node_bins.size),
        )
        self._make_room(min(_FIRST_ROOM, most_jobs_present) + int(start.run["headroom"][0]))

    def reset(self) -> None:
        """To empty queues at time 0, with every node up. The histograms keep their counts."""
        for name in _CHANGING:
            getattr(self.state, name).view(np.uint8)[:] = getattr(self._start, name).view(np.uint8)
        self._place_slots()

    def advance(self, most_work: int, on_work: Callable[[int], None] | None = None) -> Stop:
        """Runs to the `step_end` of `state.run`, unless the work since the reset reaches `most_work`."""
        from solver.simulation.engine.compiled.loop import advance

        run = self.state.run[0]
        while True:
            outcome = advance(self.state, min(int(run["work"]) + WORK_PER_CALL, most_work))
            if on_work:
                on_work(int(run["work"]))
            if outcome == layout.STEP_ENDED:
                return Stop.STEP_ENDED
            if outcome == layout.NEEDS_SLOTS:
                self._add_slots()
            elif outcome == layout.NEEDS_ROOM:
                if run["jobs_held"] >= self._most_jobs_present:
                    return Stop.OUT_OF_ROOM
                most = self._most_jobs_present + int(run["headroom"])
                self._make_room(min(_GROWTH * len(self.state.jobs), most))
            elif run["work"] >= most_work:
                return Stop.OUT_OF_WORK

    def _make_room(self, size: int) -> None:
        def grown(old: np.ndarray, length: int) -> np.ndarray:
            new = np.zeros((length, *old.shape[1:]), old.dtype)
            new[: len(old)].view(np.uint8)[:] = old.view(np.uint8)
            return new

        state = self.state
        has_timers = np.isfinite(self._start.stages["timeout"]).any()
        self.state = state._replace(
            jobs=grown(state.jobs, size),
            tried=grown(state.tried, size),
            timers=grown(state.timers, size * has_timers),
        )

    def _add_slots(self) -> None:
        """For each node with unlimited servers whose heap is half full."""
        nodes, old = self.state.nodes, self.state.slots
        old_firsts, busy = nodes["first_slot"].copy(), nodes["busy"]
        self._slot_counts[nodes["is_unlimited"] & (2 * busy >= self._slot_counts)] *= _GROWTH
        self._place_slots()
        slots = np.empty(self._slot_counts.sum(), layout.SLOT)
        for first, old_first, count in zip(nodes["first_slot"], old_firsts, busy, strict=True):
            slots[first : first + count] = old[old_first : old_first + count]
        self.state = self.state._replace(slots=slots)

    def _place_slots(self) -> None:
        nodes, counts = self.state.nodes, self._slot_counts
        nodes["first_slot"] = counts.cumsum() - counts
        nodes["slot_limit"] = np.where(nodes["is_unlimited"], counts, layout.UNLIMITED)


def first_orders(state: layout.LoopState) -> list[int]:
    """The entries of `state.orders` that give each stage its first weights."""
    orders: list[int] = (len(state.causes) + state.stages["first_node"]).tolist()
    return orders


def give_orders(state: layout.LoopState, orders: list[int]) -> None:
    """The loop carries these out in turn, before any time passes."""
    state.orders[: len(orders)], state.run["orders"] = orders[::-1], len(orders)


def book_first_switches(state: layout.LoopState, waits: Floats) -> None:
    """Each cause of outages or slow spells first strikes after its wait."""
    size = len(state.switches) // 2
    times, owners = state.switches["time"], state.switches["owner"]
    times[size:][: len(waits)], owners[size:] = waits, np.arange(size)
    while size := size // 2:
        left = np.arange(2 * size, 4 * size, 2)
        winners = left + (times[left + 1] < times[left])
        times[size : 2 * size], owners[size : 2 * size] = times[winners], owners[winners]
