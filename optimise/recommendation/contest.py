"""The searches under every rule, side by side. A rule that falls behind gets less of the work."""

import math
from dataclasses import replace

from optimise.analysed.starts import first_weights
from optimise.driver import weights_change_loss
from optimise.recommendation.contender import Contender, SetUp
from optimise.recommendation.default_loss import DefaultLossLimit, least_lossy, loses_more
from optimise.recommendation.request import SafeRequest
from optimise.simulated.effort import Depth, Effort, Steps, seed_for
from optimise.simulated.evaluator import Evaluator
from optimise.simulated.samples import is_undecided
from optimise.simulated.scenarios import WITH_OUTAGES
from optimise.simulated.starts import random_dispatch_weights
from solver.arrays import Floats

# A rule this many times slower than the leader after its starts gets a brief search, and one this many times
# slower after the smooth parameters is not refined. Both are above what those phases usually gain.
_WORTH_EXPLORING, _WORTH_REFINING = 1.12, 1.04
# Of the budget, for all the searches, and for any one. Most are brief, and need far less.
_SEARCHES_SHARE, _ONE_SEARCH_SHARE = 0.6, 0.4


def searched(
    contenders: list[Contender], request: SafeRequest, effort: Effort, steps: Steps
) -> tuple[list[SetUp], Effort]:
    """Every rule's set-ups, and the greatest effort that a rule in the running needed."""
    searches = effort.budget.part(_SEARCHES_SHARE)
    share = max(_ONE_SEARCH_SHARE, 1 / len(contenders))
    efforts = {
        each: replace(effort, budget=searches.part(share))
        if effort.analyst
        else Effort.for_simulation(each.anchor, request, searches.part(share))
        for each in contenders
    }
    jobs = 2 * min(each.jobs for each in efforts.values())
    screen = effort.evaluator(contenders[0].anchor, seed_for(request, "rules"), jobs)
    is_searched = request.search != "capacity"
    for each in contenders if is_searched else ():
        each.note_fragility(screen)
    loss_limits = _loss_limits(contenders, screen) if is_searched else {}
    shared = _shared_start(contenders[0], request) if is_searched and not effort.analyst else []
    for each in contenders:
        starts = own_starts(each, request) if effort.analyst else shared
        each.begin(efforts[each], starts, loss_limits.get(each), steps)
    running = contenders
    if is_searched:
        running = _in_the_running(contenders, screen, _WORTH_EXPLORING)
        for each in [*running, *(each for each in contenders if each not in running)]:
            if each not in running:
                each.search.depth = min(each.search.depth, Depth.BRIEF)
            each.search.explore()
        running = _in_the_running(running, screen, _WORTH_REFINING)
        for each in running:
            each.search.refine()
    set_ups = [set_up for each in contenders for set_up in each.conclude()]
    greatest = max((efforts[each] for each in running), key=lambda each: each.jobs)
    return set_ups, replace(greatest, budget=effort.budget)


def own_starts(contender: Contender, request: SafeRequest) -> list[Floats]:
    """Weights that are followed must leave room for the surge, and for each node to be slowed."""
    needs_room = contender.rule.follows_weights and not contender.is_fragile
    return first_weights(contender.anchor, [request.surge, *[1 / request.slow_node] * needs_room])


def _shared_start(contender: Contender, request: SafeRequest) -> list[Floats]:
    return [random_dispatch_weights(contender.anchor.with_traffic(request.surge), request.limits)]


def _loss_limits(contenders: list[Contender], screen: Evaluator) -> dict[Contender, DefaultLossLimit]:
    """For each rule whose capacity weights lose too much: other weights may yet bring it within the limit."""
    request = screen.request
    has_no_bound = request.max_loss is None and request.measure != "loss"
    if not (has_no_bound and any(weights_change_loss(each.anchor) for each in contenders)):
        return {}
    plain = [set_up for each in contenders for set_up in each.plain_set_ups]
    samples = screen.samples([(each.system, WITH_OUTAGES) for each in plain])
    stable = {each: sample for each, sample in zip(plain, samples, strict=True) if sample}
    open_ones = {each: sample for each, sample in stable.items() if _can_win(each.contender)}
    least = least_lossy(
        (sample for each, sample in open_ones.items() if each.weighting == "capacity"),
        (sample for each, sample in open_ones.items() if each.is_default),
        request.measure,
    )
    if least is None:
        return {}
    limit = DefaultLossLimit(next(each.system for each, sample in stable.items() if sample is least))
    return {
        each.contender: limit
        for each, sample in stable.items()
        if each.weighting == "capacity" and loses_more(sample, least)
    }


def _can_win(contender: Contender) -> bool:
    return not (contender.withheld or contender.is_fragile)


def _in_the_running(contenders: list[Contender], screen: Evaluator, slack: float) -> list[Contender]:
    """Those whose best so far is within a factor `slack` of the leader's, which must meet its constraints."""
    contenders = [each for each in contenders if not each.is_fragile] or contenders
    if len(contenders) == 1:
        return contenders
    samples = {each: screen.sample(each.search.best, each.search.usual) for each in contenders}
    values = {
        each: sample.values[screen.request.measure] if sample else math.inf
        for each, sample in samples.items()
    }
    losses = {each: sample.values["loss"] if sample else math.inf for each, sample in samples.items()}
    leaders = (each for each in sorted(contenders, key=values.__getitem__) if _can_win(each))
    leading = next((values[each] for each in leaders if each.search.excess() <= 0), math.inf)
    # The rule that loses least can win however slow it is, and one whose trial gave up is not yet judged.
    safest = min(contenders, key=lambda each: (round(losses[each], 6), values[each]))
    return [
        each
        for each in contenders
        if values[each] <= slack * leading
        or each is safest
        or is_undecided(screen.result(each.search.best, each.search.usual))
    ]
