"""A report whose work is bounded, for the weights that a search has found.

Rare outages are most of the cost of a long simulation, and are what the analysis judges best. So where the
whole run would take too long, the time between outages is simulated, and the analysis adds the rest:

    figure = simulated(no outages) + analysed(with outages) - analysed(no outages)
"""

from dataclasses import replace

from optimise.request import Request
from optimise.work import HOW_TO_ASK_FOR_MORE, in_terms_of_work, work_factor
from solver.balanced.answer import Estimate
from solver.balanced.method import report_of
from solver.errors import TooLarge
from solver.methods import choose_method
from solver.report import Report, percentile_name
from solver.simulation import MAX_JOBS, simulate
from solver.simulation.method import SIMULATION
from solver.system import System

# For the simulation, at the default precision. With less than the second it seldom gets past its pilot.
REPORT_SECONDS, _LEAST_SECONDS = 12.0, 2.0
# What the analysis adds for outages is taken to be out by up to this share.
_ERROR_IN_OUTAGES = 0.3


def bounded_report(
    system: System, request: Request, *, simulates: bool = False, seconds: float = REPORT_SECONDS
) -> Report:
    """The report of the method that the request chooses, or of simulation if `simulates`.

    A simulation that would take too long is cut short, or leans on the analysis. The report then says so.
    """
    question = request.question
    method = SIMULATION if simulates else choose_method(system, question)
    if method is not SIMULATION:
        return method.solve(system, question)
    # These take a twentieth of a second to load, which an exact answer is spared.
    from solver.balanced.analysis import Analysis, obstacle
    from solver.simulation.statistics import cost

    seconds = max(seconds * work_factor(request), _LEAST_SECONDS)
    if request.method != "auto" or obstacle(system):
        return _simulated(system, request, seconds)
    analysis, weights = Analysis(system), system.stages[0].weights
    whole = analysis.at(weights, question.percentiles)
    if not whole.is_stable:
        return _simulated(system, request, seconds)

    def is_affordable(each: System) -> bool:
        """To the precision that would improve on the analysis."""
        return cost.seconds(each, max(whole.error / 2, request.precision), MAX_JOBS) <= seconds

    if is_affordable(system):
        try:
            return _simulated(system, request, seconds)
        except TooLarge:
            pass
    if not whole.is_trusted and is_affordable(calm := _without_outages(system)):
        between = analysis.at(weights, question.percentiles, outages=False)
        return _with_outages(_simulated(calm, request, seconds), system, whole, between)
    report = report_of(system, whole)
    note = f"These figures were not checked by simulation, which takes too long. {HOW_TO_ASK_FOR_MORE}"
    return replace(report, error_estimate=whole.error, warnings=[*report.warnings, note])


def _simulated(system: System, request: Request, seconds: float) -> Report:
    from solver.simulation.statistics.cost import JOBS_A_SECOND

    report = simulate(
        system,
        seed=request.seed,
        precision=request.precision,
        percentiles=request.reported_percentiles,
        max_jobs=int(min(seconds * JOBS_A_SECOND, MAX_JOBS)),
        mapper=request.mapper,
        progress=request.progress,
    )
    return in_terms_of_work(report)


def _without_outages(system: System) -> System:
    stage = system.stages[0]
    nodes = tuple(replace(node, failure_rate=0.0, repair_rate=0.0, degraded=None) for node in stage.nodes)
    return replace(system, stages=(replace(stage, nodes=nodes),), shared_failures=(), spare_failures=())


def _with_outages(simulated: Report, system: System, whole: Estimate, between: Estimate) -> Report:
    """The analysis's report, with its times moved by what it missed the simulation by between outages."""
    assert simulated.run is not None
    run, analysed = simulated.run, report_of(system, whole)
    added = whole.mean - between.mean
    added_at = {percentile_name(at): whole.percentiles[at] - time for at, time in between.percentiles.items()}
    half_widths = {
        name: width + _ERROR_IN_OUTAGES * abs(added_at[name])
        for name, width in (run.percentile_half_widths_95 or {}).items()
    }
    causes = {
        name: max(getattr(simulated.loss_by_cause, name) + share - getattr(between.losses, name), 0.0)
        for name, share in vars(whole.losses).items()
    }
    note = (
        "Only the time between outages was simulated; what outages and slow spells add comes from analysis."
    )
    nodes = [
        replace(ran, availability=node.availability, throughput=node.throughput, utilisation=node.utilisation)
        for ran, node in zip(simulated.nodes, analysed.nodes, strict=True)
    ]
    return replace(
        simulated,
        mean_response_time=simulated.mean_response_time + added,
        half_width_95=(simulated.half_width_95 or 0.0) + _ERROR_IN_OUTAGES * abs(added),
        percentiles={name: time + added_at[name] for name, time in (simulated.percentiles or {}).items()}
        or None,
        throughput=analysed.throughput,
        loss_probability=sum(causes.values()),
        loss_by_cause=replace(whole.losses, **causes),
        nodes=nodes,
        margin=None,
        warnings=[f"{note} {HOW_TO_ASK_FOR_MORE}"],
        run=replace(
            run,
            loss_half_width_95=run.loss_half_width_95 + whole.loss_error,
            percentile_half_widths_95=half_widths or None,
            approximations=[*(run.approximations or ()), note],
        ),
    )
