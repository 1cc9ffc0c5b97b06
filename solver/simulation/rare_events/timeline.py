"""The events of a scenario that keep real time: long outages and slow spells, and the profile's blocks."""

import heapq
import math

import numpy as np

from solver.arrays import Flags
from solver.model.distributions import with_cv
from solver.simulation.engine.compiled.layout import LoopState
from solver.simulation.engine.cycle import Blocks
from solver.simulation.engine.event_loop import book_first_switches, first_orders, give_orders
from solver.simulation.rare_events.scales import Scales
from solver.simulation.rare_events.scenarios import RunScenario

_SWITCH, _DETECTION = range(2)


class OutageSchedule:
    """Starts every cause as at a random moment, and orders the loop to switch the slow ones."""

    def __init__(self, state: LoopState, scales: Scales, scenario: RunScenario) -> None:
        self._state, self._causes, self._rare = state, scales.causes, scales.rare
        self._random = random = np.random.default_rng(scenario.seed)
        # Each event is (time, sequence, kind, cause, node).
        self._events = [(time, at, _SWITCH, cause, 0) for at, (time, cause) in enumerate(scenario.switches)]
        self._sequence = self._laid_down = len(self._events)
        self._is_alone = scenario.is_alone
        self._began: dict[int, float] = {}
        self._first_outages: dict[int, float] = {}
        self._outages = np.zeros(len(state.nodes), np.int64)
        self.speed_shares = np.ones(len(state.nodes))
        """By node: below 1 during a long slow spell."""
        self._orders = first_orders(state)
        records = state.causes
        records["is_slow"] = scales.slow | scenario.is_alone
        if scenario.is_alone or scales.rare.all():
            return
        records["stream"] = random.integers(2**63, size=len(records))
        time_up, time_down = records["time_up"], records["repair"]["mean"]
        is_down = (random.random(len(records)) * (time_up + time_down) < time_down) & ~scales.rare
        waits = np.where(is_down, 0.0, time_up * random.standard_exponential(len(records)))
        for index in np.flatnonzero(is_down).tolist():
            left = float(time_down[index] * with_cv(self._causes[index].repair_cv).remainders(1, random)[0])
            records["first_outage"][index] = self._first_outages[index] = left
        for index in np.flatnonzero(scales.slow & ~scales.rare).tolist():
            self._book(scenario.start + float(waits[index]), _SWITCH, index)
        book_first_switches(state, np.where(scales.slow, np.inf, waits))

    @property
    def next_time(self) -> float:
        return self._events[0][0] if self._events else math.inf

    @property
    def is_episode_over(self) -> bool:
        """The switches that were laid down are done, and no rare outage is under way."""
        return not self._laid_down and not any(self._rare[cause] for cause in self._began)

    @property
    def is_any_under_way(self) -> bool:
        return bool(self._began)

    @property
    def stopped(self) -> Flags:
        return self._outages > 0

    def carry_out(self, now: float) -> None:
        """Everything that is due."""
        orders, room = self._orders, len(self._state.orders)
        while self.next_time <= now and len(orders) < room:
            time, _, kind, cause, node = heapq.heappop(self._events)
            if kind == _SWITCH:
                orders.append(cause)
                self._switch(time, cause)
            elif cause in self._began and self._began[cause] + self._delay(node) <= time:
                orders.append(len(self._causes) + node)
        give_orders(self._state, orders)
        self._orders = []

    def _book(self, time: float, kind: int, cause: int, node: int = 0) -> None:
        self._sequence += 1
        heapq.heappush(self._events, (time, self._sequence, kind, cause, node))

    def _delay(self, node: int) -> float:
        return float(self._state.nodes["detection_delay"][node])

    def _switch(self, time: float, index: int) -> None:
        cause, begins = self._causes[index], index not in self._began
        if cause.speed:
            self.speed_shares[list(cause.nodes)] = cause.speed if begins else 1.0
        else:
            self._outages[list(cause.nodes)] += 1 if begins else -1
        if begins:
            self._began[index] = time
            for node in cause.nodes:
                if self._delay(node) and not cause.speed:
                    self._book(time + self._delay(node), _DETECTION, index, node)
        else:
            del self._began[index]
        if self._laid_down and (self._rare[index] or self._is_alone):
            self._laid_down -= 1
            # While a backlog drains, rare causes may strike again.
            if not (self._laid_down or self._is_alone):
                for rare in np.flatnonzero(self._rare).tolist():
                    self._book_failure(time, rare)
        elif begins:
            hazard = self._random.standard_exponential(1)
            length = float(with_cv(cause.repair_cv).at_hazard(hazard)[0]) / cause.repair_rate
            self._book(time + self._first_outages.pop(index, length), _SWITCH, index)
        else:
            self._book_failure(time, index)

    def _book_failure(self, now: float, index: int) -> None:
        self._book(
            now + self._random.standard_exponential() / self._causes[index].failure_rate, _SWITCH, index
        )


class ArrivalSchedule:
    """Keeps the loop's arrivals in the block of the profile that real time has reached.

    Within a block they follow the simulated time, round and round. A long block is entered at a random point,
    so that the part which is simulated stands for all of it.
    """

    def __init__(self, state: LoopState, scales: Scales, blocks: Blocks, scenario: RunScenario) -> None:
        self._run, self._periods, self._blocks, self._scales = state.run[0], state.periods, blocks, scales
        self._seed, self._stretches = scenario.seed, 0
        self._cycles, within = divmod(scenario.start, scales.cycle.length)
        self._block = min(int(np.searchsorted(blocks.times, within, side="right")), len(blocks.factors)) - 1
        self._entered = float(blocks.times[self._block]) - within
        self._is_smooth = False

    @property
    def next_time(self) -> float:
        if len(self._blocks.factors) == 1:
            return math.inf
        return self._cycles * self._scales.cycle.length + float(self._blocks.times[self._block + 1])

    @property
    def burst(self) -> float:
        """The block's, as a time at the mean rate."""
        return float(self._blocks.bursts[self._block]) / self._scales.cycle.mean_factor

    def carry_out(self, now: float) -> None:
        """Begins a stretch, on a stream of its own: runs that took different steps are then alike again."""
        self._stretches += 1
        stream = hash((self._seed, self._stretches)) % 2**63
        while self.next_time <= now:
            more, self._block = divmod(self._block + 1, len(self._blocks.factors))
            self._cycles, self._entered = self._cycles + more, float(self._run["now"])
            if self._length > 4 * max(self._scales.window, 4 * self.burst):
                self._entered -= self._length * stream / 2**63
        self._run["arrivals"] = self._run["spare"] = stream
        self._run["spare"] ^= 1 << 62
        self._is_smooth = False
        self._seat()

    def smooth(self, is_smooth: bool) -> None:
        """While a queue is fluid, arrivals come at the block's mean rate: bursts would be magnified."""
        if is_smooth != self._is_smooth and self._blocks.bursts[self._block]:
            self._is_smooth = is_smooth
            self._seat()

    @property
    def _length(self) -> float:
        return float(self._blocks.times[self._block + 1] - self._blocks.times[self._block])

    def _seat(self) -> None:
        run, first, end = self._run, *self._blocks.edges[self._block : self._block + 2]
        run["is_new_rate"] = True
        if self._is_smooth or not self._blocks.bursts[self._block]:
            expected = float(self._periods["expected"][end] - self._periods["expected"][first])
            run["steady_gap"] = self._length / expected if expected > 0 and self._length else math.inf
            return
        moment = self._blocks.times[self._block] + (run["now"] - self._entered) % self._length
        index = min(int(np.searchsorted(self._scales.cycle.times, moment, side="right")), end) - 1
        period = self._periods[index]
        run["steady_gap"], run["first_period"], run["last_period"], run["period"] = 0, first, end - 1, index
        run["expected"] = period["expected"] + (moment - period["start"]) * period["rate"]
        run["cycle_start"] = run["now"] - moment
