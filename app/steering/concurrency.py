"""How many jobs a node serves at once, learnt from samples of the jobs in flight.

A node with c servers finishes jobs at a rate in proportion to min(n, c). Given a window's total, its
completions are therefore multinomial over the window's steps, with chances in proportion to min(n, c) at each
step's start. The node's speed cancels, so a slowdown does not disturb this. Jobs come and go within a step,
so some unknown part of the chance is spread evenly.

A node that is never full shows little, and gets its part of a pool that is assumed to be half full. "Busy" is
throughput times the quickest response time seen, which a backlog does not raise. That guess is kept within
what the likelihood allows, and below any count that needs more jumps in speed than another (`saturation`).
"""

import numpy as np

from app.steering.observation import Window
from app.steering.rates import Speeds
from solver.arrays import Floats, Indices
from solver.system.node import MAX_SERVERS

CANDIDATES = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 512, 1024, MAX_SERVERS])
_EVEN_PARTS = np.array([0.05, 0.3, 0.6, 0.85])
_WINDOWS_REMEMBERED = 600
# A count is ruled out once its log-likelihood is this far below the best: a fixed part, and one for each job,
# as the model is only roughly right. It leans to high counts, but a sudden slowdown resembles a full node.
_TOO_FEW, _TOO_MANY = (3.0, 0.001), (6.0, 0.0002)
# Samples say nothing of jobs that are much shorter than a step.
_SHORTEST_STAY_IN_STEPS = 0.5
# A count is ruled out once it needs this many more jumps in speed than another does.
_RULED_OUT_JUMPS = 0.5
# Of the pool at first, and in the long run; and at most, in a surge.
_ASSUMED_LOAD, _HIGHEST_LOAD = 0.5, 0.8
_SMOOTHING = 0.2
_WINDOWS_TO_SETTLE = 10
# A node's highest throughput and quickest response fade by this much a window.
_FADING = 1 / 300
# A count gives way to the next candidate after a tenth of the node's windows so far, or at most this many.
_LONGEST_PATIENCE = 60


class Concurrency:
    def __init__(self) -> None:
        self._likelihoods = np.zeros((0, len(CANDIDATES), len(_EVEN_PARTS)))
        self._jobs, self._throughputs, self._peaks, self._quickest, self._ages, self._doubts = np.zeros(
            (6, 0)
        )
        self._chosen, self._average = np.zeros(0, dtype=int), 0.0

    def rearrange(self, origins: Indices) -> None:
        """As `Rates.rearrange`."""
        blank = np.zeros((1, *self._likelihoods.shape[1:]))
        self._likelihoods = np.concatenate([self._likelihoods, blank])[origins]
        self._jobs, self._peaks, self._ages, self._doubts, self._chosen = (
            np.append(each, 0)[origins]
            for each in (self._jobs, self._peaks, self._ages, self._doubts, self._chosen)
        )
        self._throughputs, self._quickest = (
            np.append(each, np.nan)[origins] for each in (self._throughputs, self._quickest)
        )

    def choose(
        self, window: Window, unknown: Indices, paces: Speeds, jumps: Floats, sizes: Floats, usual: float
    ) -> Indices:
        """Take in a window, and return the place in `CANDIDATES` of each node's count of servers.

        Args:
            unknown: The nodes that no file describes.
            paces: 1 over each node's present mean response time.
            jumps: How many jumps in speed each node has made, under each candidate.
            sizes: The nodes' sizes relative to each other, as far as they can be guessed.
            usual: The fewest servers to assume.
        """
        if not window.completions.any():
            return self._chosen
        self._weigh(window, unknown)
        busy = self._busy(window, paces) * (sizes > 0)
        fewest, most = self._range(busy, jumps)
        assumed = np.maximum(self._assumed(window, busy, sizes), usual)
        proposed = np.clip(np.abs(np.log(CANDIDATES / assumed[:, None])).argmin(axis=1), fewest, most)
        self._ages += 1
        self._doubts = np.where(proposed == self._chosen, 0, self._doubts + 1)
        is_due = self._doubts > np.minimum(self._ages / 10, _LONGEST_PATIENCE)
        self._chosen = np.where(is_due | (np.abs(proposed - self._chosen) > 1), proposed, self._chosen)
        return self._chosen

    def _range(self, busy: Floats, jumps: Floats) -> tuple[Indices, Indices]:
        """The places in `CANDIDATES` of the fewest and the most servers that each node may have."""
        best = self._likelihoods.max(axis=2)
        shortfalls, jobs = best.max(axis=1, keepdims=True) - best, self._jobs[:, None]
        is_enough, is_within = (shortfalls <= least + each * jobs for least, each in (_TOO_FEW, _TOO_MANY))
        fewest = is_enough.argmax(axis=1)
        is_possible = (np.arange(len(CANDIDATES)) >= fewest[:, None]) & (busy[:, None] / 2 <= CANDIDATES)
        least_jumps = jumps.min(axis=1, keepdims=True, where=is_possible, initial=np.inf)
        is_steady = jumps <= least_jumps + _RULED_OUT_JUMPS
        from_top = np.maximum(is_within[:, ::-1].argmax(axis=1), is_steady[:, ::-1].argmax(axis=1))
        return fewest, len(CANDIDATES) - 1 - from_top

    def _busy(self, window: Window, paces: Speeds) -> Floats:
        """The most servers that each node has lately kept busy."""
        latest = window.completions.sum(axis=0) / window.seconds
        earlier = np.where(np.isnan(self._throughputs), latest, self._throughputs)
        self._throughputs = earlier + _SMOOTHING * (latest - earlier)
        self._peaks = np.maximum(self._throughputs, self._peaks * (1 - _FADING))
        # The least of many estimates is low by luck, so each is taken at the top of its range.
        self._quickest = np.fmin((1 + 2 * paces.deviations) / paces.rates, self._quickest * (1 + _FADING))
        return self._peaks * np.fmin((1 + paces.deviations) / paces.rates, self._quickest)

    def _assumed(self, window: Window, busy: Floats, sizes: Floats) -> Floats:
        is_sized = sizes > 0
        used_on_average = busy.sum() / max(is_sized.sum(), 1)
        average = used_on_average / _ASSUMED_LOAD
        if self._ages.max() > _WINDOWS_TO_SETTLE:
            # Nodes do not grow in a surge, nor shrink when others join.
            average = min(max(average, self._average * (1 - _FADING)), self._average * (1 + _FADING))
        self._average = max(average, used_on_average / _HIGHEST_LOAD)
        assumed = self._average * sizes / (sizes[is_sized].mean() if is_sized.any() else 1)
        # Where no samples can show a node's room, it is assumed to have some, but little more than it used.
        is_unseen = (self._quickest < _SHORTEST_STAY_IN_STEPS * window.steps.max()) | (len(window.steps) < 2)
        used = busy + np.sqrt(busy)
        return np.where(is_unseen, np.clip(assumed, used, 2 * used), assumed)

    def _weigh(self, window: Window, nodes: Indices) -> None:
        in_flight, completions = window.in_flight[:-1, nodes], window.completions[:, nodes]
        is_telling = in_flight.sum(axis=0) > _SHORTEST_STAY_IN_STEPS * completions.sum(axis=0)
        if len(window.steps) < 2 or not is_telling.any():
            return
        nodes, completions = nodes[is_telling], completions[:, is_telling]
        # Candidates above the most jobs seen all give the same chances.
        distinct = int(np.searchsorted(CANDIDATES, in_flight.max())) + 1
        busy = np.minimum(in_flight[:, is_telling, None], CANDIDATES[:distinct])
        relative = busy / np.einsum("s,snc->nc", window.steps / window.seconds, busy)
        chances = relative[..., None] * (1 - _EVEN_PARTS) + _EVEN_PARTS
        gained = np.einsum("sn,snce->nce", completions, np.log(chances))
        columns = np.minimum(np.arange(len(CANDIDATES)), gained.shape[1] - 1)
        kept = 1 - 1 / _WINDOWS_REMEMBERED
        self._likelihoods[nodes] = kept * self._likelihoods[nodes] + gained[:, columns]
        self._jobs[nodes] = kept * self._jobs[nodes] + completions.sum(axis=0)
