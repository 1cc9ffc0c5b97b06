"""The analysis as the registry sees it."""

import numpy as np

from solver.balanced.answer import Estimate
from solver.errors import Unsupported
from solver.features import NODE_FIELDS, Feature, features
from solver.interface import Method, Question
from solver.model.arrivals import mean_factor
from solver.model.dispatch import rule_of
from solver.pool.stability import overload
from solver.report import NodeReport, Report, percentile_name
from solver.system import System

NAME = "balanced"
_FEWEST_SERVERS = 8
# What `auto` asks beyond `Estimate.is_trusted`. The error in the loss is relative, unless it is negligible.
_CHECKED_PERCENTILES = 10.0, 99.9
_ERROR_OVER_PRECISION = 2.0
_LOSS_ERROR, _NEGLIGIBLE_LOSS = 0.1, 1e-6
_SUPPORTED = NODE_FIELDS | {
    Feature.SHARED_FAILURES,
    Feature.LOAD_PROFILE,
    Feature.ROUND_ROBIN,
    Feature.LEAST_CONNECTIONS,
    Feature.TWO_CHOICES,
    Feature.FIRST_FREE,
    Feature.LEAST_TIME,
    Feature.CHOICE_COUNT,
    Feature.SEVERAL_BALANCERS,
    Feature.DETECTION_DELAY,
    Feature.RETRIES,
    Feature.TIMEOUT,
    Feature.STEADY_REPAIRS,
    Feature.SERVICE_CV,
    Feature.SERVICE_SHAPE,
    Feature.SLOWDOWN,
    Feature.DEGRADED,
}


def report_of(system: System, answer: Estimate) -> Report:
    """The report on a stable pool. Its `error_estimate` is null where the analysis is not trusted."""
    stage, offered = system.stages[0], answer.offered_rates
    warnings = [
        " ".join(
            [
                "This is an approximate analysis.",
                *answer.approximations,
                "Each node's figures are rougher than the pool's.",
            ]
        )
    ]
    if not answer.is_trusted:
        warnings.append(
            f"The approximation is rough for this pool: the mean may be out by {min(answer.error, 1):.0%} or "
            "more. Use method simulation to check it."
        )
    tails = {percentile_name(each): answer.node_percentiles(each) for each in answer.percentiles}
    is_used = answer.throughputs > 1e-100
    nodes = [
        NodeReport(
            name=node.name,
            stage=stage.name,
            weight=float(stage.weights[index]),
            traffic_share=float(offered[index] / offered.sum()),
            utilisation=float(answer.throughputs[index] / node.capacity),
            mean_jobs=float(answer.mean_jobs[index]),
            mean_response_time=float(answer.mean_times[index]) if is_used[index] else None,
            throughput=float(answer.throughputs[index]),
            availability=node.availability,
            percentiles={name: float(each[index]) for name, each in tails.items() if is_used[index]} or None,
        )
        for index, node in enumerate(stage.nodes)
    ]
    return Report(
        mean_response_time=answer.mean,
        percentiles={percentile_name(each): value for each, value in answer.percentiles.items()} or None,
        throughput=float(answer.throughputs.sum()),
        loss_probability=answer.loss,
        loss_by_cause=answer.losses,
        time_unit=system.time_unit,
        method=NAME,
        error_estimate=answer.error if answer.is_trusted else None,
        warnings=warnings,
        nodes=nodes,
    )


# The analysis loads on first use, so that other questions start quickly.
def _solve(system: System, question: Question) -> Report:
    from solver.balanced.analysis import estimate

    answer = estimate(system, question.percentiles)
    if answer.is_stable:
        return report_of(system, answer)
    stage, rate = system.stages[0], float(system.outside_rates[0]) * mean_factor(system)
    capacities = np.array([node.saturation_rate for node in stage.nodes])
    loads = rate * rule_of(stage).forced_loads(stage, np.ones((1, len(capacities)), bool), capacities)[0]
    if not loads.max() >= 1:
        raise Unsupported(
            "Outages or repeated tries leave this pool too near overload for the method balanced. "
            "Use simulation or auto.",
            field="method",
        )
    raise overload([(stage, loads)], system.arrival_rate, float(system.arrival_rate / loads.max()))


def _suits(system: System, question: Question) -> bool:
    """The other choice is a simulation, so a finer `precision` than the default also asks more of this."""
    from solver.balanced.analysis import estimate, obstacle

    if question.queue_lengths or obstacle(system) or _may_collapse(system):
        return False
    if not all(_CHECKED_PERCENTILES[0] <= each <= _CHECKED_PERCENTILES[1] for each in question.percentiles):
        return False
    answer = estimate(system, question.percentiles)
    stage = system.stages[0]
    return (
        answer.is_stable
        and answer.is_trusted
        and answer.error <= _ERROR_OVER_PRECISION * question.precision
        and answer.loss_error <= max(_NEGLIGIBLE_LOSS, _LOSS_ERROR * answer.loss)
        # Repeated tries can keep an overload going once it starts, which only a simulation shows.
        and not (stage.timeout and stage.retries and answer.load * (1 + stage.retries) >= 1)
    )


def _cost(system: System) -> float:
    from solver.balanced.analysis import seconds

    return seconds(system)


def _may_collapse(system: System) -> bool:
    """Whether more jobs make some node finish fewer."""
    return any(node.best_servers < node.usable_servers for node in system.nodes)


class _Balanced(Method):
    def lacks(self, system: System) -> dict[Feature, str]:
        """In a very small pool most of a job's time is waiting, which the analysis only approximates."""
        if sum(node.speed / node.service_rate for node in system.nodes) > _FEWEST_SERVERS - 0.5:
            return super().lacks(system)
        place = f"a pool with fewer than {_FEWEST_SERVERS} servers in all"
        return super().lacks(system) or dict.fromkeys(features(system), place)


BALANCED = _Balanced(name=NAME, supports=_SUPPORTED, cost=_cost, solve=_solve, suits=_suits)
