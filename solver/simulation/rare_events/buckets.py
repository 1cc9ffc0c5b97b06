"""Keeps the quotas' token buckets in real time while the run skips.

A bucket that holds tokens refuses nothing, so only the moment at which it runs dry matters. A step may skip
no more than half of the time until then, and the bucket is charged for the time skipped at its measured
drift. A bucket that stays dry refuses a steady share of its jobs, as a settled queue serves them.
"""

import math

import numpy as np

from solver.simulation.engine.compiled.layout import LoopState

# In standard errors: a smaller drift cannot be told from none.
_CLEAR_DRIFT = 2
# The windows over which a drift is averaged, since a node's traffic changes when a backlog clears.
_WINDOWS_AVERAGED = 32
# A bucket that chance can empty within this many windows has settled by then.
_WINDOWS_TO_SETTLE = 10


class Buckets:
    """The evidence of one stretch."""

    def __init__(self, state: LoopState, window: float, most_windows: float) -> None:
        self._nodes, self._run, self._window = state.nodes, state.run[0], window
        self._which = np.flatnonzero(state.nodes["bucket"]["rate"])
        self._patience = most_windows * window
        self._simulated = self._averaged = 0.0
        self._tries = np.zeros(len(self._which))
        self._was_dry = np.zeros(len(self._which), dtype=bool)
        self.horizon = math.inf
        """The most real time that the next step may stand for."""
        self.has_run_dry = False
        """Whether one did so in the last step, which changes the other nodes' traffic."""

    def review(self, time: float, pace: int) -> None:
        """Takes in the step just made."""
        if not len(self._which):
            return
        buckets, tally = self._nodes["bucket"][self._which], self._nodes["tally"][self._which]
        kept = math.exp(-time / (_WINDOWS_AVERAGED * self._window))
        self._simulated, self._averaged = self._simulated + time, kept * self._averaged + time
        self._tries = kept * self._tries + tally["arrived"] - (tally["overflowed"] - tally["over_quota"])
        drift = buckets["rate"] - self._tries / self._averaged
        doubt = _CLEAR_DRIFT * np.sqrt(self._tries + 1) / self._averaged

        is_refusing, now = tally["over_quota"] > 0, self._run["now"]
        tokens = np.minimum(
            buckets["tokens"] + buckets["rate"] * (now - buckets["filled_at"]), buckets["size"]
        )
        is_small = buckets["size"] ** 2 < buckets["rate"] * _WINDOWS_TO_SETTLE * self._window
        has_settled = is_small & (self._simulated > _WINDOWS_TO_SETTLE * self._window)
        tokens = np.clip(
            tokens + (pace - 1) * time * drift * ~(is_refusing | has_settled), 0, buckets["size"]
        )
        self._nodes["bucket"]["tokens"][self._which], self._nodes["bucket"]["filled_at"][self._which] = (
            tokens,
            now,
        )

        is_dry = is_refusing & (drift < -doubt)
        is_balanced = (np.abs(drift) <= doubt) & (self._simulated > self._patience)
        may_run_dry = ~(is_dry | is_balanced | has_settled) & (drift < doubt)
        self.horizon = float((tokens[may_run_dry] / (doubt - drift)[may_run_dry]).min(initial=math.inf)) / 2
        self.has_run_dry = bool((is_dry & ~self._was_dry).any())
        self._was_dry |= is_dry
