"""The report on one pool at its best weights."""

from optimise.baselines import Figures, baseline_systems, measure_baselines
from optimise.conclusion import concluded, excess_loss, goal_of
from optimise.pools.search import PoolSearch
from optimise.request import Request
from optimise.search.objective import Goal
from optimise.search.starts import stable_start
from solver.pool.reporting import pool_report
from solver.report import Report
from solver.system import Stage, System


def optimise_pool(system: System, request: Request) -> Report:
    stage, rate = system.stages[0], float(system.outside_rates[0])
    search = PoolSearch(stage, rate, request)

    def figures(weighted: Stage) -> Figures:
        solution = search.solve(weighted).solution
        return Figures(
            solution.mean_response_time, solution.loss_probability, solution.value(request.measure)
        )

    start = stable_start(stage, rate)
    baselines = measure_baselines(system, lambda each: figures(each.stages[0]))
    goal = goal_of(
        system,
        request,
        lambda: (baselines["capacity"] or figures(stage.with_weights(start))).loss_probability,
    )
    if request.search == "capacity":
        best, converged, optimality = search.groups.stage, True, None
        search.tally.count()
    else:
        best, outcome = search.run(goal, start)
        converged, optimality = outcome.converged, outcome.optimality
        if better := _better_baseline(baselines, goal, figures(best)):
            best = baseline_systems(system)[better].stages[0]
    report = pool_report(
        search.solve(best), system.time_unit, request.reported_percentiles, request.queue_lengths
    )
    return concluded(
        system,
        request,
        goal,
        report,
        baselines,
        converged=converged,
        evaluations=search.tally.evaluations,
        optimality=optimality,
    )


def _better_baseline(baselines: dict[str, Figures | None], goal: Goal, found: Figures) -> str | None:
    """A baseline can win where the search met a local optimum, or tied nodes that it sets apart."""

    def rank(figures: Figures) -> tuple[float, float]:
        value = figures.mean_response_time if goal.measure == "mean" else figures.objective_value
        return excess_loss(figures.loss_probability, goal.max_loss), value

    better = {name: rank(each) for name, each in baselines.items() if each and rank(each) < rank(found)}
    return min(better, key=better.__getitem__, default=None)
