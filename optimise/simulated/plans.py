"""The random numbers of a trial in one scenario.

An episode of a rare outage costs as much as some ten thousand jobs. So a search's trials have only a few,
or none where such outages hardly change the figures.
"""

from dataclasses import replace

from optimise.simulated.scenarios import Scenario
from solver.simulation.rare_events.scales import scales_of
from solver.simulation.rare_events.scenarios import Scripter
from solver.simulation.trials import WINDOW_JOBS, WINDOWS_APART, Plan, plan_outage, plan_with
from solver.system import System

# In a whole trial. They are stratified, so these cover a small pool's kinds of outage.
_FEWEST_EPISODES = 8
# Of the baseline's work. An episode that builds a backlog, as those that matter do, overruns its estimate.
_EPISODE_SHARE = 0.4


def plan_for(system: System, scenario: Scenario, *, seed: int, jobs: int, replications: int) -> Plan:
    """`system` is already in the scenario's conditions.

    The baseline has `jobs`, and is the same with episodes and without.
    """
    if scenario.unseen:
        return plan_outage(system, scenario.unseen, seed=seed, jobs=jobs, replications=replications)
    scales = scales_of(system, WINDOW_JOBS, windows_apart=WINDOWS_APART)
    if scenario.rare_outages is False:
        # In a large pool some long outage is always under way. Those cost even more, and go too.
        scales = replace(scales, rare=scales.slow)
    scripter, work = Scripter(system, scales, search=True), jobs / replications
    has_episodes = scenario.rare_outages is not False and scales.rare.any()
    fewest = -(-_FEWEST_EPISODES // replications)
    episodes = max(round(_EPISODE_SHARE * work / scripter.episode_work), fewest) if has_episodes else 0
    return plan_with(scripter, replications, work, episodes, seed)
