"""The refusal of limits that no weights were found to meet under a rule that looks at the jobs in flight."""

import math
from dataclasses import replace

import numpy as np

from optimise.simulated.constraints import RATE_NOISE, rate_limits
from optimise.simulated.effort import Effort, seed_for
from optimise.simulated.evaluator import Evaluator
from optimise.work import Budget
from solver.errors import Infeasible
from solver.margin import follows_weights
from solver.system import System
from solver.wording import either, rate_text

# These settle a rate to about 1%, from a range of 1,000 to 1.
_BISECTIONS, _LOWEST_TRAFFIC = 9, 1e-3


def refusal(nearest: System, effort: Effort, evaluator: Evaluator) -> Infeasible:
    """`nearest` is at the weights that came closest."""
    request = effort.request
    rules = either(list(dict.fromkeys(each.dispatch for each in nearest.stages if not follows_weights(each))))
    when = " during every single outage" if request.limits.survive else ""
    found = f"No weights were found at which {rules} keeps every node within"
    rate = _highest_rate(nearest, replace(effort, budget=Budget.of(request)))
    way_out = (
        f" The limits as they stand allow an arrival_rate of about {rate_text(rate)}." if rate else ""
    ) + " Under round_robin the weights alone settle each node's rate."
    over_load = over_quota = 0.0
    for each in rate_limits(nearest, request):
        rates = each.rates(evaluator, nearest)
        over_load = max(over_load, math.inf if rates is None else float(np.max(rates / each.by_load)))
        over_quota = max(over_quota, 0.0 if rates is None else float(np.max(rates / each.by_quota)))
    max_load = request.limits.max_load
    if max_load and over_quota <= 1 and over_load < math.inf:
        # Enough room for the margin that the next search will keep.
        load = min(math.ceil(100 * max_load * over_load * (1 + 2 * RATE_NOISE)) / 100, 1.0)
        detail = f"{found} the max_load of {max_load:g}{when}. The lowest that was met is {load:g}."
        return Infeasible(detail + way_out, field="max_load", nearest=load, max_arrival_rate=rate)
    field, limit = "max_rate", "its max_rate"
    if over_quota <= 1:
        field, limit = "survive" if request.limits.survive else "max_load", "what it can serve"
    return Infeasible(f"{found} {limit}{when}.{way_out}", field=field, nearest=rate, max_arrival_rate=rate)


def _highest_rate(system: System, effort: Effort) -> float | None:
    """At the system's own weights."""
    if not system.arrival_rate:
        return None
    request = effort.request
    met, missed = _LOWEST_TRAFFIC, 1.0
    for _ in range(_BISECTIONS):
        middle = math.sqrt(met * missed)
        lighter = replace(system, arrival_rate=system.arrival_rate * middle)
        evaluator = effort.evaluator(lighter, seed_for(request, "highest rate"), effort.fresh_jobs)
        is_met = all(
            each.excesses(evaluator, lighter, with_margin=True).max() <= -RATE_NOISE
            for each in rate_limits(lighter, request)
        )
        met, missed = (middle, missed) if is_met else (met, middle)
    return float(f"{met * system.arrival_rate:.3g}") if met > _LOWEST_TRAFFIC else None
