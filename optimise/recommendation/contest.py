"""The searches under every rule, side by side. A rule that falls behind gets less of the time."""

import math
from collections.abc import Sequence

from optimise.driver import weights_change_loss
from optimise.recommendation.loss_bar import LossBar, bar_among, loses_more
from optimise.recommendation.rules import Rule, SetUp
from optimise.request import Request
from optimise.simulated.effort import Effort, Steps, seed_for
from optimise.simulated.experiment import Experiment
from optimise.simulated.scenarios import USUAL, WITH_OUTAGES
from optimise.simulated.starts import analysed_weights

# A rule this many times slower than the leader after its starts gets a hasty search, and one this many times
# slower after the smooth parameters is not refined. Both are above what those phases usually gain.
_WORTH_EXPLORING, _WORTH_REFINING = 1.12, 1.04


def searched(rules: list[Rule], request: Request, surge: float, steps: Steps) -> tuple[list[SetUp], Effort]:
    """Every rule's set-ups, and the greatest effort that a rule in the running needed."""
    is_searched = request.search != "capacity"
    starts = [analysed_weights(rules[0].anchor.with_traffic(surge), request.limits)] if is_searched else []
    bars = _loss_bars(rules, request) if is_searched else {}
    for rule in rules:
        rule.begin(starts, bars.get(rule), steps)
    running = rules
    if is_searched:
        running = _in_the_running(rules, bars, request, _WORTH_EXPLORING)
        for rule in rules:
            rule.search.is_hasty = rule not in running
            rule.search.explore()
        running = _in_the_running(running, bars, request, _WORTH_REFINING)
        for rule in running:
            rule.search.refine()
    set_ups = [each for rule in rules for each in (*rule.plain_set_ups, rule.conclude())]
    return set_ups, max((rule.effort for rule in running), key=lambda effort: effort.jobs)


def _loss_bars(rules: list[Rule], request: Request) -> dict[Rule, LossBar]:
    """For each rule whose capacity weights lose too much: other weights may yet bring it within the bar."""
    has_no_bound = request.max_loss is None and request.measure != "loss"
    if not (has_no_bound and any(weights_change_loss(rule.anchor) for rule in rules)):
        return {}
    plain = [each for rule in rules for each in rule.plain_set_ups]
    samples = _screen(rules, request).samples([(each.system, WITH_OUTAGES) for each in plain])
    stable = {each: sample for each, sample in zip(plain, samples, strict=True) if sample}
    by_capacity = {each.rule: sample for each, sample in stable.items() if each.weighting == "capacity"}
    stock = [sample for each, sample in stable.items() if each.is_stock]
    if (bar := bar_among(by_capacity.values(), stock, request.measure)) is None:
        return {}
    reference = next(each.system for each, sample in stable.items() if sample is bar)
    return {rule: LossBar(reference) for rule, sample in by_capacity.items() if loses_more(sample, bar)}


def _in_the_running(
    rules: list[Rule], bars: dict[Rule, LossBar], request: Request, slack: float
) -> list[Rule]:
    """Those whose best so far is within a factor `slack` of the leader's. One above its bar cannot lead."""
    if len(rules) == 1:
        return rules
    screen = _screen(rules, request)
    samples = screen.samples([(rule.search.best, USUAL) for rule in rules])
    values = [each.values[request.measure] if each else math.inf for each in samples]
    losses = [each.values["loss"] if each else math.inf for each in samples]
    leading = min(
        (
            value
            for rule, value in zip(rules, values, strict=True)
            if rule not in bars or bars[rule].holds(screen, rule.search.best)
        ),
        default=math.inf,
    )
    # The rule that loses least can win however slow it is.
    thriftiest = min(zip(losses, values, strict=True))[1]
    return [
        rule
        for rule, value in zip(rules, values, strict=True)
        if value <= slack * leading or value == thriftiest
    ]


def _screen(rules: Sequence[Rule], request: Request) -> Experiment:
    jobs = 2 * min(rule.effort.jobs for rule in rules)
    return Experiment(rules[0].anchor, request, seed_for(request, "rules"), jobs)
