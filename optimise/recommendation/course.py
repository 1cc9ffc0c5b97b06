"""The course of a recommendation: a search under each rule, a table, the choice, and its report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import get_args

from optimise.analysed.analyst import Analyst, can_analyse
from optimise.driver import check_loss
from optimise.recommendation.advice import Wording
from optimise.recommendation.alternatives import alternatives
from optimise.recommendation.answer import Alternative, Recommendation
from optimise.recommendation.choice import Choice, choose
from optimise.recommendation.contender import Contender, Rounded, at_equal_weights, own_weights
from optimise.recommendation.contest import searched
from optimise.recommendation.finalists import with_finalists_simulated
from optimise.recommendation.request import SafeRequest
from optimise.recommendation.table import P99, Row, Table
from optimise.reporting import bounded_report
from optimise.request import DEFAULT_OBJECTIVE, DEFAULT_SEARCH, value_in
from optimise.simulated.constraints import rate_limits
from optimise.simulated.effort import Effort, Steps, seed_for
from optimise.simulated.infeasible import refusal
from optimise.simulated.problem import search_name
from optimise.simulated.samples import is_undecided
from optimise.simulated.search import STEPS
from optimise.work import BALANCED, HOW_TO_ASK_FOR_MORE, Budget
from solver.balanced.analysis import estimate
from solver.balanced.method import report_of
from solver.defaults import DEFAULT_METHOD, DEFAULT_PRECISION, DEFAULT_SEED, DEFAULT_TOLERANCE
from solver.errors import ApportionError, Infeasible, Invalid, Unstable, Unsupported
from solver.evaluation import completed
from solver.margin import SLOW_NODE, SURGE, with_margin
from solver.methods import choose_method
from solver.model.dispatch import rule_of
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Baseline, Report, Search
from solver.simulation.method import SIMULATION
from solver.system import Dispatch, System

AsWritten = Callable[[System], System]

RULES: tuple[Dispatch, ...] = get_args(Dispatch)
# At equal weights, this rule is what the advice is compared with while a node is slow.
SLOW_NODE_REFERENCE: Dispatch = "least_connections"
_MOST_ROWS_A_RULE = 4
# An analysis may be the report if its error is within so many times the precision. Else a simulation is.
_ERROR_OVER_PRECISION, _REPORT_SECONDS = 3, 2.0


def recommend(
    system: System,
    *,
    rules: Sequence[Dispatch] = RULES,
    withheld: Mapping[Dispatch, str] | None = None,
    rule_names: Mapping[Dispatch, str] | None = None,
    surge: float = SURGE,
    slow_node: float = SLOW_NODE,
    as_written: AsWritten = lambda system: system,
    rounded: Rounded = own_weights,
    warnings: Sequence[str] = (),
    method: str = DEFAULT_METHOD,
    tolerance: float = DEFAULT_TOLERANCE,
    percentiles: Sequence[float] = (),
    queue_lengths: bool = False,
    expand: bool = False,
    verify: bool = False,
    seed: int = DEFAULT_SEED,
    precision: float = DEFAULT_PRECISION,
    search: str = DEFAULT_SEARCH,
    objective: str = DEFAULT_OBJECTIVE,
    max_loss: float | None = None,
    max_load: float | None = None,
    survive: bool = False,
    min_share: float | None = None,
    warm_start: bool = False,
    mapper: Mapper = map,
    progress: OnProgress = ignore_progress,
) -> Recommendation:
    """The best dispatch rule and weights that are safe, with every alternative beside them.

    Safe means at most 10% slower than a reference, and losing no more. At `surge` times the traffic, and
    during any one outage, the reference is capacity weights under the same rule. With any one node at
    `slow_node` of its speed it is plain least connections, if that may be chosen.

    Args:
        system: The system. In a network, every stage gets the same rule.
        rules: Those to compare. Any that the system's balancer lacks are left out.
        withheld: Those of them to show but not to choose, each with a clause that follows "but it".
        rule_names: What to call any of them in the advice, where that is not its `dispatch`.
        surge: The rise in traffic to stay safe in.
        slow_node: The share of its speed to which any one node may fall; 1 turns that check off.
        as_written: Given the system under one rule, what its configuration would really do.
        rounded: Given that at some weights, the nearest weights that the balancer can hold.
        warnings: The reader's, which take their place among the answer's.
        max_loss: The share of jobs that may be lost. By default the advice loses about as little as any
            safe rule at capacity weights, or any safe default that is nearly the quickest.

    The other arguments are those of `optimise.optimise`.

    Raises:
        Infeasible: No rule can meet the limits.
        Invalid: An option is out of range, or `max_loss` cannot be met.
        Unstable: Every rule overloads a node at any weights.
        Unsupported: The method can answer for none of the rules.
    """
    request = SafeRequest.from_arguments(locals(), percentiles=tuple(dict.fromkeys((*percentiles, P99))))
    if isinstance(rules, str) or not rules or not set(rules) <= set(RULES):
        raise Invalid(f"rules must be a list of some of {', '.join(RULES)}, not {rules!r}.", field="rules")
    seed_for(request, "check")
    course = _Course(system, request, withheld or {}, rule_names or {}, rounded)
    course.enter(rules, as_written)
    return course.run(warnings, verify=verify)


class _Course:
    def __init__(
        self,
        system: System,
        request: SafeRequest,
        withheld: Mapping[Dispatch, str],
        names: Mapping[Dispatch, str],
        rounded: Rounded,
    ) -> None:
        self._system, self._request, self._withheld, self._rounded = system, request, withheld, rounded
        self._names, self._effort = names, Effort(request, Budget.of(request))
        self._contenders: list[Contender] = []
        self._refusals: dict[Dispatch, ApportionError] = {}

    def enter(self, rules: Sequence[Dispatch], as_written: AsWritten) -> None:
        """Makes a contender of each rule that can serve. If none may win, raises the first refusal."""
        request, written, lacking = self._request, {}, []
        for dispatch in dict.fromkeys(rules):
            try:
                under_rule = self._system.with_pool_fields(dispatch=dispatch)
                list(map(rule_of, under_rule.stages))
            except Invalid as error:
                lacking.append(error)
            else:
                written[dispatch] = as_written(under_rule)
        if all(can_analyse(each, request) for each in written.values()):
            self._effort = replace(self._effort, analyst=Analyst(request, self._effort.budget))
        open_rules = {name: each for name, each in written.items() if name not in self._withheld}
        reference = open_rules.get(SLOW_NODE_REFERENCE)
        reference = reference and at_equal_weights(reference)
        for dispatch, given in written.items():
            try:
                contender = Contender(
                    given,
                    request,
                    self._effort,
                    rounded=self._rounded,
                    is_in_use=all(stage.dispatch == dispatch for stage in self._system.stages),
                    withheld=self._withheld.get(dispatch),
                    slow_reference=reference,
                )
            except (Infeasible, Unstable, Unsupported) as error:
                self._refusals[dispatch] = error
            else:
                self._contenders.append(contender)
        if all(each.withheld for each in self._contenders):
            nothing_open = Invalid("Every rule is withheld, so there is none to choose.", field="rules")
            raise next(iter([*self._refusals.values(), *lacking, nothing_open]))
        if reference and not self._meets_limits(reference):
            for each in self._contenders:
                each.slow_reference = each.by_capacity

    def run(self, warnings: Sequence[str], *, verify: bool) -> Recommendation:
        request, contenders = self._request, self._contenders
        steps = Steps("Comparing rules", len(contenders) * (STEPS + _MOST_ROWS_A_RULE) + 1, request.progress)
        steps(0)
        set_ups, effort = searched(contenders, request, self._effort, steps)
        table = Table(contenders[0].anchor, request, effort)
        table.prepare(set_ups)
        rows = []
        for set_up in set_ups:
            rows.append(table.row(set_up))
            steps(1)
        self._check_some_figures(rows)
        if table.analyst:
            rows = with_finalists_simulated(table, rows, request, effort.budget)
        choice = self._confirmed_choice(table, rows)
        # If a rule that is withheld would meet the limits, the table is the way to say so.
        if not any(row.is_allowed and row.usual for row in rows):
            own = [row for row in rows if row.set_up.contender is choice.chosen.set_up.contender]
            best = next((row for row in own if row.set_up.weighting == "best"), choice.chosen)
            raise refusal(best.set_up.system, effort, table.evaluator)
        steps(steps.total - steps.done)
        return self._answer(choice, table, rows, warnings, verify=verify)

    def _meets_limits(self, reference: System) -> bool:
        """Plain least connections is no fair reference where it is quick only by exceeding a quota."""
        effort = self._effort
        judge = effort.evaluator(reference, seed_for(self._request, "reference"), effort.jobs)
        return all(each.holds(judge, reference) for each in rate_limits(reference, self._request))

    def _check_some_figures(self, rows: list[Row]) -> None:
        open_rows = [row for row in rows if not row.set_up.contender.withheld]
        if any(row.usual for row in open_rows):
            return
        # A whole answer says which nodes are overloaded, and what rate they could take.
        bounded_report(open_rows[-1].set_up.system, self._request)
        if any(is_undecided(row.result) for row in open_rows):
            raise Unsupported(
                f"No run came to an answer within the work allowed. {HOW_TO_ASK_FOR_MORE}", field="precision"
            )
        reason = getattr(open_rows[-1].result, "reason", "")
        raise Unstable(f"Every rule overloads a node. {reason}", nodes=[], max_arrival_rate=None)

    def _confirmed_choice(self, table: Table, rows: list[Row]) -> Choice:
        """The choice, once the whole safety check agrees. Each row that it tries is replaced in `rows`."""
        confirmed: list[Row] = []
        while (choice := choose(rows, self._request)).chosen not in confirmed:
            confirmed.append(table.confirmed(choice.chosen))
            rows[rows.index(choice.chosen)] = confirmed[-1]
            self._check_some_figures(rows)
        return choice

    def _report(self, chosen: Row) -> Report:
        """By the method behind the row, unless an exact one applies or more precision is asked for."""
        request, system, sample = self._request, chosen.set_up.system, chosen.usual
        assert sample is not None
        # A network's p99 needs a simulation anyway.
        is_simulated_network = not system.is_pool and request.method == "auto"
        is_exact = not is_simulated_network and choose_method(system, request.question) not in (
            SIMULATION,
            BALANCED,
        )
        is_enough = sample.is_trusted and sample.model_error <= _ERROR_OVER_PRECISION * request.precision
        if sample.method == BALANCED.name and is_enough and not is_exact:
            return report_of(system, estimate(system, request.reported_percentiles))
        return bounded_report(
            system,
            request,
            simulates=sample.method == SIMULATION.name and not is_exact,
            seconds=_REPORT_SECONDS,
        )

    def _answer(
        self, choice: Choice, table: Table, rows: list[Row], warnings: Sequence[str], *, verify: bool
    ) -> Recommendation:
        request, chosen = self._request, choice.chosen
        system, contender = chosen.set_up.system, chosen.set_up.contender
        report = completed(system, self._report(chosen), request.question, verify=verify)
        check_loss(request, report)
        shown = alternatives(rows, chosen, report, request.measure)
        wording = Wording(choice, shown, request, self._names)
        of_loads = with_margin(system, replace(report, margin=None, warnings=[])).warnings
        by_harm = [
            *wording.dangers(),
            *of_loads,
            *wording.withheld(),
            *warnings,
            *report.warnings,
            *self._effort.budget.warnings(),
            *wording.remarks(table.most_cases),
            *(
                f"The rule {self._names.get(dispatch, dispatch)} was left out. {error.detail}"
                for dispatch, error in self._refusals.items()
            ),
        ]
        report = replace(
            report,
            warnings=list(dict.fromkeys(by_harm)),
            baselines={
                row.set_up.weighting: _baseline(shown[row])
                for row in rows
                if row.set_up.contender is contender
                and row.set_up.weighting != "best"
                and not is_undecided(row.result)
            },
            search=Search(
                name=search_name(self._effort),
                converged=contender.search.converged,
                evaluations=sum(each.trials for each in self._contenders),
                optimality=None,
                objective=request.objective,
                objective_value=value_in(report, request.measure),
                max_loss=request.max_loss,
            ),
        )
        return Recommendation(
            **{part.name: getattr(report, part.name) for part in fields(Report)},
            dispatch=contender.dispatch,
            advice=wording.advice(),
            is_stock=chosen.set_up.is_default,
            surge=request.surge,
            slow_node=request.slow_node,
            alternatives=list(shown.values()),
        )


def _baseline(row: Alternative) -> Baseline:
    return Baseline(**{part.name: getattr(row, part.name) for part in fields(Baseline)})
