"""The best safe weights for one pool under its own rule, by analysis alone, quickly enough to steer by."""

import math
from dataclasses import dataclass

from optimise.analysed.analyst import Analyst, can_analyse
from optimise.recommendation.contender import Contender, at_equal_weights
from optimise.recommendation.contest import own_starts
from optimise.recommendation.course import SLOW_NODE_REFERENCE
from optimise.recommendation.request import SafeRequest
from optimise.request import DEFAULT_OBJECTIVE
from optimise.search.starts import capacity_weights
from optimise.simulated.effort import Effort
from optimise.simulated.scenarios import BETWEEN_OUTAGES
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

    def judged(system: System) -> tuple[float, bool]:
        sample = analyst.sample(system, BETWEEN_OUTAGES)
        if sample is None:
            return math.inf, False
        return sample.values[request.measure], all(
            each.holds(analyst, system) for each in contender.checks(system, _CASES)
        )

    return SafeWeights(best.stages[0].weights, *judged(best), *judged(pool))
