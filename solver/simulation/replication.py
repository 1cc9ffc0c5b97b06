"""One independent replication: a script, played."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats, Indices
from solver.simulation.player import Player, Setting
from solver.simulation.scenarios import Script
from solver.simulation.totals import Totals

# Each takes about 100 bytes.
MAX_JOBS_PRESENT = 5_000_000


@dataclass(frozen=True)
class Replication:
    baseline: Totals
    episodes: Totals
    bins: Indices
    """The occupied bins of the histograms, which are all that need travel between processes."""
    counts: Floats


def replicate(setting: Setting, script: Script, on_work: Callable[[int], None] | None = None) -> Replication:
    """`on_work` hears how much work has been done."""
    player = Player(setting, on_work)
    baseline, episodes = Totals.nothing(player.state), Totals.nothing(player.state)
    for scenarios, totals in ((script.baseline, baseline), (script.episodes, episodes)):
        for scenario in scenarios:
            if not (baseline.cut_short or episodes.cut_short):
                player.play(scenario, totals)
    occupied = np.flatnonzero(player.state.counts != 0)
    return Replication(baseline, episodes, occupied, player.state.counts[occupied])
