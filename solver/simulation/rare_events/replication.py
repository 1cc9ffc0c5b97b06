"""One independent replication: a script, played."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats, Indices
from solver.simulation.engine.totals import Totals
from solver.simulation.rare_events.runner import RunSettings, ScenarioRunner
from solver.simulation.rare_events.scenarios import Script


@dataclass(frozen=True)
class Replication:
    baseline: Totals
    episodes: Totals
    bins: Indices
    """The occupied bins of the histograms, which are all that need travel between processes."""
    counts: Floats


def replicate(
    settings: RunSettings, script: Script, on_work: Callable[[int], None] | None = None
) -> Replication:
    """`on_work` hears how much work has been done."""
    runner = ScenarioRunner(settings, on_work)
    baseline, episodes = Totals.nothing(runner.state), Totals.nothing(runner.state)
    for scenarios, totals in ((script.baseline, baseline), (script.episodes, episodes)):
        for scenario in scenarios:
            if not (baseline.cut_short or episodes.cut_short):
                runner.play(scenario, totals)
    occupied = np.flatnonzero(runner.state.counts != 0)
    return Replication(baseline, episodes, occupied, runner.state.counts[occupied])
