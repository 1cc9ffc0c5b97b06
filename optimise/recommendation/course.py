"""The course of a recommendation: a search under each rule, a fresh table, the choice, and its report."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import get_args

from optimise.driver import check_loss
from optimise.limits import Limits
from optimise.recommendation.advice import advice, cautions
from optimise.recommendation.answer import Recommendation
from optimise.recommendation.choice import Choice, choose
from optimise.recommendation.contest import searched
from optimise.recommendation.rules import AsWritten, Rounded, Rule, own_weights
from optimise.recommendation.table import P99, Row, Table, alternative, baselines
from optimise.request import Request, value_in
from optimise.simulated.effort import Steps
from optimise.simulated.infeasible import refusal
from optimise.simulated.problem import search_name
from optimise.simulated.search import STEPS
from solver.errors import ApportionError, Infeasible, Invalid, Unstable, Unsupported
from solver.evaluation import completed
from solver.margin import SURGE
from solver.methods import choose_method
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report, Search
from solver.system import Dispatch, System

RULES: tuple[Dispatch, ...] = get_args(Dispatch)
MAX_SURGE = 100.0
_MOST_ROWS_A_RULE = 4


def recommend(
    system: System,
    *,
    rules: Sequence[Dispatch] = RULES,
    surge: float = SURGE,
    as_written: AsWritten = lambda system: system,
    rounded: Rounded = own_weights,
    method: str = "auto",
    tolerance: float = 1e-3,
    percentiles: Sequence[float] = (),
    queue_lengths: bool = False,
    expand: bool = False,
    verify: bool = False,
    seed: int = 0,
    precision: float = 0.01,
    search: str = "gradient",
    objective: str = "mean",
    max_loss: float | None = None,
    max_load: float | None = None,
    survive: bool = False,
    min_share: float | None = None,
    warm_start: bool = False,
    mapper: Mapper = map,
    progress: OnProgress = ignore_progress,
) -> Recommendation:
    """The best dispatch rule and weights that are safe, with every alternative beside them.

    Safe means that at `surge` times the traffic, and during any one outage, the set-up is at most 10% slower
    than capacity weights under the same rule, and loses no more.

    Args:
        system: The system. In a network, every stage gets the same rule.
        rules: Those that the balancer has.
        surge: The rise in traffic to stay safe in.
        as_written: Given the system under one rule, what its configuration would really do.
        rounded: Given that at some weights, the nearest weights that the balancer can hold.
        max_loss: The share of jobs that may be lost. By default the advice loses about as little as any
            rule at capacity weights, or any stock set-up that is nearly the quickest.

    The other arguments are those of `optimise.optimise`.

    Raises:
        Infeasible: No rule can meet the limits.
        Invalid: An option is out of range, or `max_loss` cannot be met.
        Unstable: Every rule overloads a node at any weights.
        Unsupported: The method can answer for none of the rules.
    """
    if not 1 <= surge <= MAX_SURGE:
        raise Invalid(f"surge must be from 1 to {MAX_SURGE:g}, as in 1.25, not {surge:g}.", field="surge")
    if isinstance(rules, str) or not rules or not set(rules) <= set(RULES):
        raise Invalid(f"rules must be a list of some of {', '.join(RULES)}, not {rules!r}.", field="rules")
    request = Request(
        method=method,
        tolerance=tolerance,
        percentiles=tuple(dict.fromkeys((*percentiles, P99))),
        queue_lengths=queue_lengths,
        expand=expand,
        seed=seed,
        precision=precision,
        search=search,
        objective=objective,
        max_loss=max_loss,
        limits=Limits(max_load=max_load, survive=survive, min_share=min_share),
        warm_start=warm_start,
        mapper=mapper,
        progress=progress,
    )
    usable = []
    refusals: dict[Dispatch, ApportionError] = {}
    for dispatch in dict.fromkeys(rules):
        try:
            usable.append(Rule(system, dispatch, request, surge, as_written, rounded))
        except (Infeasible, Unstable, Unsupported) as error:
            refusals[dispatch] = error
    if not usable:
        raise next(iter(refusals.values()))
    steps = Steps("Comparing rules", len(usable) * (STEPS + _MOST_ROWS_A_RULE) + 1, progress)
    steps(0)
    set_ups, effort = searched(usable, request, surge, steps)
    table = Table(usable[0].anchor, request, surge, effort)
    rows = table.rows(set_ups, steps)
    choice = _confirmed_choice(table, rows, request)
    steps(steps.total - steps.done)
    return _answer(choice, table, rows, request, surge, refusals, verify=verify)


def _confirmed_choice(table: Table, rows: list[Row], request: Request) -> Choice:
    """The choice, once longer runs agree that it is safe. Each row that they try is replaced in `rows`."""
    if not any(row.usual for row in rows):
        system = rows[-1].set_up.system
        choose_method(system, request.question).solve(system, request.question)
        raise Unstable("In simulation, every rule overloads a node.", nodes=[], max_arrival_rate=None)
    confirmed: list[Row] = []
    while (choice := choose(rows, request)).chosen not in confirmed:
        confirmed.append(table.confirmed(choice.chosen))
        rows[rows.index(choice.chosen)] = confirmed[-1]
    if not choice.chosen.is_allowed:
        best = next(row for row in rows if row.set_up.weighting == "best")
        raise refusal(best.set_up.system, request, table.long)
    return choice


def _answer(
    choice: Choice,
    table: Table,
    rows: list[Row],
    request: Request,
    surge: float,
    refusals: dict[Dispatch, ApportionError],
    *,
    verify: bool,
) -> Recommendation:
    chosen, question = choice.chosen, request.question
    system, rule = chosen.set_up.system, chosen.set_up.rule
    report = completed(
        system, choose_method(system, question).solve(system, question), question, verify=verify
    )
    check_loss(request, report)
    gains = dict(zip(rows, baselines(rows, chosen, report, request.measure), strict=True))
    warnings = [
        *report.warnings,
        *cautions(chosen, gains, surge),
        *(f"The rule {dispatch} was left out. {error.detail}" for dispatch, error in refusals.items()),
    ]
    report = replace(
        report,
        warnings=warnings,
        baselines={
            row.set_up.weighting: gains[row]
            for row in rows
            if row.set_up.rule is rule and row.set_up.weighting != "best"
        },
        search=Search(
            name=search_name(request),
            converged=rule.search.converged,
            evaluations=sum(each.search.trials for each in {row.set_up.rule for row in rows}),
            optimality=None,
            objective=request.objective,
            objective_value=value_in(report, request.measure),
            max_loss=request.max_loss,
        ),
    )
    return Recommendation(
        **{part.name: getattr(report, part.name) for part in fields(Report)},
        dispatch=rule.dispatch,
        advice=advice(choice, gains, request),
        is_stock=chosen.set_up.is_stock,
        surge=surge,
        alternatives=[alternative(row, gains[row], chosen, report, table) for row in rows],
    )
