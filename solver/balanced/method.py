"""The analysis as the registry sees it."""

import numpy as np

from solver.balanced.analysis import estimate, seconds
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
    warnings = [f"This is an approximate analysis. {' '.join(answer.approximations)}"]
    if not answer.is_trusted:
        warnings.append(
            f"The approximation is rough for this pool: the mean may be out by {min(answer.error, 1):.0%} or "
            "more. Use method simulation to check it."
        )
    nodes = [
        NodeReport(
            name=node.name,
            stage=stage.name,
            weight=float(stage.weights[index]),
            traffic_share=float(offered[index] / offered.sum()),
            utilisation=float(answer.throughputs[index] / node.capacity),
            mean_jobs=float(answer.mean_jobs[index]),
            mean_response_time=float(answer.mean_times[index])
            if answer.throughputs[index] > 1e-100
            else None,
            throughput=float(answer.throughputs[index]),
            availability=node.availability,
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


def _solve(system: System, question: Question) -> Report:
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
    return False


class _Balanced(Method):
    def lacks(self, system: System) -> dict[Feature, str]:
        """In a very small pool most of a job's time is waiting, which the analysis only approximates."""
        if sum(node.speed / node.service_rate for node in system.nodes) > _FEWEST_SERVERS - 0.5:
            return super().lacks(system)
        place = f"a pool with fewer than {_FEWEST_SERVERS} servers in all"
        return super().lacks(system) or dict.fromkeys(features(system), place)


BALANCED = _Balanced(name=NAME, supports=_SUPPORTED, cost=seconds, solve=_solve, suits=_suits)
