"""The best safe weights for one pool under its own rule, quickly enough to steer by.

They come from analysis. Only a loss at a queue limit that the analysis cannot vouch for is simulated.
"""

import math
from dataclasses import dataclass

from optimise.analysed.analyst import Analyst, can_analyse
from optimise.recommendation.contender import Contender, at_equal_weights
from optimise.recommendation.contest import own_starts
from optimise.recommendation.course import SLOW_NODE_REFERENCE
from optimise.recommendation.default_loss import DefaultLossLimit, loses_more
from optimise.recommendation.request import SafeRequest
from optimise.request import DEFAULT_OBJECTIVE
from optimise.search.starts import capacity_weights
from optimise.simulated.effort import Effort
from optimise.simulated.evaluator import Evaluator
from optimise.simulated.experiment import Experiment
from optimise.simulated.scenarios import BETWEEN_OUTAGES, WITH_OUTAGES
from optimise.work import Budget
from solver.arrays import Floats
from solver.balanced.analysis import obstacle
from solver.errors import Unstable, Unsupported
from solver.margin import SLOW_NODE, SURGE
from solver.model.dispatch import dispatches_of, rule_of
from solver.system import System

# The search stops improving on its starts once it has taken about this long.
_SECONDS = 0.25
_CASES = 3
# The jobs in each simulation of a loss, and the most work for them all.
_JOBS, _SECONDS_TO_SIMULATE = 200_000, 10.0


@dataclass(frozen=True, eq=False)
class SafeWeights:
    weights: Floats
    """One for each node. They sum to 1."""
    value: float
    """The objective at them while all nodes are up; infinite in an overload."""
    is_safe: bool
    current_value: float
    """As `value`, at the pool's own weights."""
    current_is_safe: bool
    current_loses_more: bool = False
    """Whether the pool's own weights lose more jobs at the queue limits."""


def safe_weights(
    pool: System,
    *,
    slow_node: float = SLOW_NODE,
    surge: float = SURGE,
    objective: str = DEFAULT_OBJECTIVE,
    max_load: float | None = None,
    survive: bool = False,
    min_share: float | None = None,
) -> SafeWeights:
    """The weights that minimise `objective` and pass the safety check; capacity weights if none do.

    The rule is held fixed, so under one that follows the weights a slow node is judged against capacity
    weights. The arguments are those of `recommend`.

    Raises:
        Infeasible: No weights meet the limits.
        Invalid: An option is out of range.
        Unsupported: The analysis cannot judge this system.
    """
    request = SafeRequest.from_arguments(locals())
    if not can_analyse(pool, request):
        raise Unsupported(
            f"The analysis cannot judge this system: {obstacle(pool) or 'its strategy is fixed'}."
        )
    budget, stage = Budget(_SECONDS), pool.stages[0]
    effort = Effort(request, budget, analyst=(analyst := Analyst(request, budget)))
    reference = None
    if rule_of(stage).counts_jobs and SLOW_NODE_REFERENCE in dispatches_of(stage.balancer):
        reference = at_equal_weights(pool.with_pool_fields(dispatch=SLOW_NODE_REFERENCE))
    try:
        contender = Contender(pool, request, effort, slow_reference=reference)
    except Unstable:
        return SafeWeights(capacity_weights(stage), math.inf, False, math.inf, False)
    contender.begin(effort, own_starts(contender, request), None, lambda count: None)
    contender.search.explore()
    best = contender.search.conclude()
    if not contender.search.meets_constraints:
        best = contender.anchor

    current_loses_more = False
    if any(node.queue_limit for node in pool.nodes):
        plain = at_equal_weights(pool)
        defaults = [each for each in (plain, pool) if contender.allows(analyst, each)] or [contender.anchor]
        candidates = [best, *contender.retreats(best), contender.anchor]
        analysed = analyst.samples([(each, WITH_OUTAGES) for each in (*candidates, *defaults)])
        judge: Evaluator = analyst
        if not all(each.is_loss_trusted for each in analysed if each):
            judge = Experiment(best, request, Budget(_SECONDS_TO_SIMULATE), request.seed, _JOBS)
        best, current_loses_more = _losing_no_more(candidates, defaults, pool, judge)

    def judged(system: System) -> tuple[float, bool]:
        sample = analyst.sample(system, BETWEEN_OUTAGES)
        if sample is None:
            return math.inf, False
        return sample.values[request.measure], all(
            each.holds(analyst, system) for each in contender.checks(system, _CASES)
        )

    return SafeWeights(best.stages[0].weights, *judged(best), *judged(pool), current_loses_more)


def _losing_no_more(
    candidates: list[System], defaults: list[System], current: System, runs: Evaluator
) -> tuple[System, bool]:
    """The first candidate that loses no more than any default, or else the default that loses least.

    Also whether the current weights lose more than it does.
    """

    def loss(system: System) -> float:
        sample = runs.sample(system, WITH_OUTAGES)
        return math.inf if sample is None else sample.values["loss"]

    limit = DefaultLossLimit(min(defaults, key=loss))
    chosen = next((each for each in candidates if limit.holds(runs, each)), limit.reference)
    own, other = runs.samples([(current, WITH_OUTAGES), (chosen, WITH_OUTAGES)])
    return chosen, bool(own and other and loses_more(own, other))
