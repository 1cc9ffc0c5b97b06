"""The course of `cheapest`: the bound, the choice, the comparisons and the answer."""

import math
from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import islice, product

import numpy as np

from optimise.fleets import wording
from optimise.fleets.answer import Cheapest, Comparison, Fleet
from optimise.fleets.bounds import Bounds, Ranges
from optimise.fleets.candidates import evened
from optimise.fleets.choice import Choice, Judged
from optimise.fleets.frontier import frontier
from optimise.fleets.goal import Goal
from optimise.fleets.kinds import Catalogue
from optimise.fleets.model import FleetModel, Models
from optimise.fleets.referee import Referee, Verdict
from optimise.fleets.search import Search
from optimise.request import Request
from optimise.work import HOW_TO_ASK_FOR_MORE
from solver.errors import Infeasible
from solver.extrapolation import beyond_measurements
from solver.methods import choose_method
from solver.report import Report
from solver.system import System
from solver.wording import name_some

_MOST_PLAIN_FLEETS = 24
_PLAIN_PATIENCE = 9


def cheapest(system: System, request: Request, *, target: float, surge: float = 1.0) -> Cheapest:
    """The counts and weights that keep the request's objective within `target` at the least cost.

    Args:
        system: Its nodes have prices, and may have ranges of counts. Its rule stays as it is.
        request: The objective, the limits and the method. With a target on time and no `max_loss`, 1% of the
            jobs may be lost, or the share beyond the percentile if that is less.
        target: A time, or a share for the objective `loss`.
        surge: The target and the limits are to hold at this multiple of the traffic.

    Raises:
        Invalid: A price is missing, or an option is out of range.
        Infeasible: No fleet within the ranges meets the target and the limits.
        TooLarge: There are too many kinds, or too many nodes at the highest counts.
        Unsupported: A stage has a routing table, or the chosen method cannot model the system.
    """
    goal, catalogue = Goal.of(request, target, surge), Catalogue(system)
    if request.method != "auto":
        choose_method(
            catalogue.built(catalogue.most.tolist(), np.ones(len(catalogue.kinds))), request.question
        )
    return _Course(catalogue, goal).answer()


class _Course:
    def __init__(self, catalogue: Catalogue, goal: Goal) -> None:
        self.catalogue, self.goal, self.system = catalogue, goal, catalogue.system
        self.bounds, self.ranges = Bounds(catalogue, goal), Ranges(catalogue.least, catalogue.most)
        self.search, self.referee = Search(Models(catalogue, goal), self.bounds), Referee(goal)
        self.choice = Choice(self.search, self.referee)

    def answer(self) -> Cheapest:
        if not self.bounds.allow(self.ranges.most[None, :])[0]:
            raise self._too_small()
        solved = self.bounds.solve(self.ranges, whole=True)
        if solved is not None:
            self.search.tried(evened(self.bounds, self.ranges, solved[0][None, :])[0])
        if self.choice.cheapest(self.ranges) is None:
            refusal = self._out_of_reach()
            # The last look at the nearest fleet may itself have found that it passes.
            if self.choice.passed(self.ranges) is None:
                raise refusal
        plain = self._of_one_kind()
        chosen = self.choice.passed(self.ranges)
        assert chosen is not None
        report = self.referee.usual_report(chosen.verdict)
        cost, value = report.cost or 0.0, chosen.verdict.value
        own = replace(self._entry(chosen), cost=cost)
        current = _compared(self._current(), cost)
        relaxed = solved or self.bounds.solve(self.ranges)
        report = replace(report, warnings=list(dict.fromkeys([*report.warnings, *self._warnings(chosen)])))
        return Cheapest(
            **{part.name: getattr(report, part.name) for part in fields(Report)},
            detail=wording.advice(self.system, self.goal, own, current, chosen.verdict.loss),
            counts=own.counts,
            objective=self.goal.request.objective,
            target=self.goal.target,
            objective_value=value,
            surge=self.goal.surge,
            lower_bound=min(relaxed[1] if relaxed else 0.0, cost),
            frontier=frontier(self.choice, chosen, own),
            current=current,
            one_kind=_compared(own if plain is chosen else self._entry(plain), cost) if plain else None,
        )

    def _entry(self, judged: Judged) -> Fleet:
        return self._fleet(judged.trial.counts, judged.verdict, judged.trial.cost, keeps_limits=True)

    def _fleet(self, counts: tuple[int, ...], verdict: Verdict, cost: float, *, keeps_limits: bool) -> Fleet:
        """`cost` is the model's, which stands if the fleet is overloaded."""
        if report := verdict.report:
            pairs = zip(verdict.system.nodes, report.nodes, strict=True)
            cost = sum(node.cost_at(each.throughput / self.goal.surge) for node, each in pairs)
        return Fleet(
            counts=self.catalogue.named(counts),
            cost=cost,
            objective_value=verdict.value if report else None,
            meets_target=keeps_limits and verdict.passes(self.goal),
            method=report.method if report else None,
        )

    def _current(self) -> Fleet:
        counts = tuple(kind.count for kind in self.catalogue.kinds)
        weights = [
            np.mean([1.0 if each.node.weight is None else each.node.weight for each in kind.members])
            for kind in self.catalogue.kinds
        ]
        trial = FleetModel(self.search.models, counts).at(np.array(weights))
        verdict = self.referee.judge(self.system, is_rough=True) if trial.is_stable else Verdict(self.system)
        return self._fleet(counts, verdict, trial.cost, keeps_limits=trial.keeps_limits)

    def _of_one_kind(self) -> Judged | None:
        """The model ranks the kinds, and the referee looks at those that could be the cheapest."""
        found = [
            (trial.cost, at, ranges)
            for at, ranges in enumerate(self._plain_ranges())
            if (trial := self.search.cheapest(ranges, (), _PLAIN_PATIENCE))
        ]
        best = None
        for cost, _, ranges in sorted(found)[:3]:
            if best is None or cost < best.trial.cost:
                judged = self.choice.cheapest(ranges, _PLAIN_PATIENCE, doubts=False)
                if judged and (best is None or judged.trial.cost < best.trial.cost):
                    best = judged
        return best

    def _plain_ranges(self) -> Iterator[Ranges]:
        """Each way to keep one kind in every stage, if there is a choice and the ranges allow it."""
        families = self.catalogue.families
        choices = [np.unique(families[inside & (self.ranges.most > 0)]) for inside in self.bounds.in_stage]
        if math.prod(map(len, choices)) == 1:
            return
        for kept in islice(product(*choices), _MOST_PLAIN_FLEETS):
            most = self.ranges.most * (families == np.array(kept)[self.catalogue.stages])
            if (most >= self.ranges.least).all() and self.bounds.allow(most[None, :])[0]:
                yield Ranges(self.ranges.least, most)

    def _warnings(self, chosen: Judged) -> Iterator[str]:
        system, surged = chosen.verdict.system, chosen.verdict.report
        assert surged is not None
        if self.goal.surge > 1:
            rates = [node.throughput for node in surged.nodes]
            yield from (f"In the surge: {each}" for each in beyond_measurements(system, rates))
        if unpriced := self.catalogue.unpriced(has_range=False):
            yield f"No cost or cost_per_job is given for {name_some('node', unpriced)}, taken to be free."
        if (self.ranges.least == self.ranges.most).all() and not self.bounds.prices.any():
            yield (
                "No node has a range of counts or a cost_per_job, so the cost cannot change. Give min_count "
                "and max_count; a min_count of 0 lets a node be left out."
            )
        if self.search.is_spent:
            yield "The search reached its limit of work, so a cheaper fleet may exist. Narrow the ranges."
        if self.choice.was_cut_short:
            yield f"A slightly cheaper fleet may exist, but it was not simulated. {HOW_TO_ASK_FOR_MORE}"

    def _too_small(self) -> Infeasible:
        counts, loads = (
            self.catalogue.named(self.ranges.most.tolist()),
            self.bounds.loads(self.ranges.most[None, :])[0],
        )
        stage, limits = self.system.stages[int(loads.argmax())], self.goal.request.limits
        carried = 1 / float(loads.max())
        where = "" if self.system.is_pool else f" {stage.label} is the bottleneck."
        within = ", within the limits" if np.isfinite(limits.highest_load) else ""
        within += " and during the worst outage" * limits.survive
        within += " and within the quotas" * bool(np.isfinite(self.catalogue.figures("max_rate")).any())
        return Infeasible(
            f"No fleet within the ranges can carry the traffic{wording.in_surge(self.goal)}. The largest, "
            f"{wording.fleet(counts)}, carries {math.floor(100 * carried)}% of it{within}.{where} "
            "Raise a max_count, or add a kind.",
            field="max_count",
            nearest=carried,
            counts=counts,
        )

    def _out_of_reach(self) -> Infeasible:
        goal, trial = self.goal, self.choice.nearest(self.ranges)
        assert trial is not None
        counts = self.catalogue.named(trial.counts)
        verdict = self.choice.judge(trial).verdict if trial.keeps_limits else Verdict(self.system)
        if verdict.report is None:
            return Infeasible(
                "No fleet within the ranges keeps within its capacity, its quotas and the limits under this "
                f"dispatch rule{wording.in_surge(goal)}; the nearest is {wording.fleet(counts)}. Raise a "
                "max_count, ease the limits, or choose another dispatch.",
                field="max_count",
                counts=counts,
            )
        if goal.request.measure != "loss" and verdict.loss + verdict.loss_error > goal.max_loss:
            return Infeasible(
                f"No fleet within the ranges meets the target and loses at most "
                f"{wording.share(goal.max_loss)} of the jobs. The best, {wording.fleet(counts)}, loses "
                f"{wording.share(verdict.loss)}. Raise max_loss or a max_count.",
                field="max_loss",
                nearest=min(verdict.loss + verdict.loss_error, 1.0),
                counts=counts,
            )
        spared = " with the method's error to spare" * (verdict.value <= goal.target)
        target, best = (wording.figure(self.system, goal, each) for each in (goal.target, verdict.value))
        return Infeasible(
            f"No fleet within the ranges has a {wording.objective(goal)} of {target}{wording.in_surge(goal)}"
            f"{spared}. The best that they allow is {best}, with {wording.fleet(counts)}, for "
            f"{wording.money(self.system, trial.cost)}. Ease the target, raise a max_count, or add a faster "
            "kind.",
            field="target",
            nearest=verdict.value + verdict.error,
            counts=counts,
        )


def _compared(fleet: Fleet, cost: float) -> Comparison:
    return Comparison(**vars(fleet), saving=1 - cost / fleet.cost if fleet.cost else None)
