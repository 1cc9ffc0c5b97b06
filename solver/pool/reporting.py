"""Turns a solved pool into a report."""

from collections.abc import Sequence

import numpy as np

from solver.arrays import Floats
from solver.model import routing
from solver.node.environment import NodeQueue
from solver.pool.groups import Groups
from solver.pool.sharing import analysed_percentiles
from solver.pool.solution import Solved, named_percentiles
from solver.pool.stability import all_configurations, traffic_shares
from solver.precision import rounding_warnings
from solver.report import Losses, NodeReport, Report, TableEntry, percentile_name
from solver.system import Stage
from solver.wording import name_some

# A queue-length distribution ends where less than this is left, or at the most entries.
_NEGLIGIBLE_TAIL = 1e-9
_MOST_LENGTHS = 10_000
_MOST_LENGTHS_IN_ALL = 1_000_000


def pool_report(
    solved: Solved, time_unit: str, percentiles: Sequence[float] = (), queue_lengths: bool = False
) -> Report:
    solution, error_estimate = solved.solution, solved.error_estimate
    groups, rate = solution.groups, solution.arrival_rate
    notes, percentiles = list(solved.warnings), analysed_percentiles(groups.stage, percentiles)
    if rounded := rounding_warnings(rounding := solution.rounding):
        notes += rounded
        error_estimate = None if error_estimate is None else max(error_estimate, rounding)
    nodes = _node_reports(groups, solution.queues, percentiles, queue_lengths)
    cut = [
        repr(node.name)
        for node in nodes
        if node.queue_length_distribution and sum(node.queue_length_distribution) < 1 - 1e-6
    ]
    if cut:
        notes.append(
            f"The queue-length distribution of {name_some('node', cut)} runs on past its last entry."
        )
    return Report(
        mean_response_time=solution.mean_response_time,
        percentiles={percentile_name(each): solution.value(each) for each in percentiles} or None,
        throughput=rate * (1 - solution.loss_probability)
        if solution.loss_probability < 0.5
        else solution.throughput,
        loss_probability=solution.loss_probability,
        loss_by_cause=Losses(
            no_eligible_node=solution.no_eligible_node,
            queue_limit=solution.total("lost_to_limit") / rate,
            failure=solution.total("lost_to_failure") / rate,
        ),
        time_unit=time_unit,
        method=solved.method,
        error_estimate=error_estimate,
        warnings=notes,
        nodes=nodes,
        routing_table=table_entries(groups.stage),
    )


def _node_reports(
    groups: Groups,
    queues: Sequence[NodeQueue],
    percentiles: Sequence[float] = (),
    queue_lengths: bool = False,
) -> list[NodeReport]:
    """`queues` has one entry a group."""
    stage = groups.stage
    most = min(_MOST_LENGTHS, _MOST_LENGTHS_IN_ALL // len(stage.nodes))
    lengths = [_queue_lengths(queue, most).tolist() if queue_lengths else None for queue in queues]
    means = [
        queue.flows.completing_jobs / queue.flows.throughput if _completes_jobs(queue) else None
        for queue in queues
    ]
    tails = [
        named_percentiles(queue.late_rate, queue.flows.throughput, mean, percentiles)
        for queue, mean in zip(queues, means, strict=True)
    ]
    return [
        NodeReport(
            name=node.name,
            stage=stage.name,
            weight=float(weight),
            traffic_share=float(share),
            utilisation=queues[group].flows.throughput / node.capacity,
            mean_jobs=queues[group].flows.mean_jobs,
            mean_response_time=means[group],
            throughput=queues[group].flows.throughput,
            availability=node.availability,
            percentiles=tails[group],
            queue_length_distribution=lengths[group],
        )
        for node, weight, share, group in zip(
            stage.nodes, stage.weights, traffic_shares(stage), groups.membership, strict=True
        )
    ]


def _completes_jobs(queue: NodeQueue) -> bool:
    return queue.flows.throughput > 0 and queue.flows.completing_jobs > 0


def _queue_lengths(queue: NodeQueue, most: int) -> Floats:
    count = 64
    while (lengths := queue.queue_lengths(min(count, most))).sum() < 1 - _NEGLIGIBLE_TAIL and count < most:
        count *= 8
    return lengths[: np.searchsorted(lengths.cumsum(), 1 - _NEGLIGIBLE_TAIL) + 1]


def table_entries(stage: Stage) -> list[TableEntry] | None:
    """Under `table`, every configuration with its shares, likeliest first."""
    if stage.strategy != "table":
        return None
    up, probabilities = all_configurations(stage)
    shares, names = routing.shares(stage, up), [node.name for node in stage.nodes]
    return [
        TableEntry(
            down=[name for name, is_up in zip(names, up[row], strict=True) if not is_up],
            probability=float(probabilities[row]),
            weights=dict(zip(names, shares[row].tolist(), strict=True)),
        )
        for row in np.argsort(-probabilities, kind="stable")
    ]
