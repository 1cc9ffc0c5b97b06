"""From a sample to a report."""

from collections.abc import Sequence

import numpy as np

from solver.errors import Unsupported
from solver.features import MAX_TABLE_NODES
from solver.pool.reporting import table_entries
from solver.report import Losses, NodeReport, Report, Run, StageReport, TableEntry, percentile_name
from solver.simulation.outages import can_lose_jobs, exposure, node_labels, places
from solver.simulation.sample import Estimate, Sample, ratio
from solver.simulation.stopping_rules import FAILURES_TRUSTED, Need
from solver.system import Stage, System

# The clock's smallest step must be this much shorter than a time that it measures.
TICKS_NEEDED = 100
JOBS_BEYOND_PERCENTILE = 100


def summarise(
    system: System, sample: Sample, percents: Sequence[float], needs: list[Need], *, seed: int, jobs: int
) -> Report:
    doubts = [need.warning for need in needs if need.warning]
    is_void = any(need.warning and need.voids_interval for need in needs)
    response_time = sample.response_time()
    lost = np.array(
        [
            each.sum(axis=1)
            for each in (sample.each("refused"), *map(sample.by_node, ("overflowed", "dropped")))
        ]
    )
    departed = sample.each("completed") + lost.sum(axis=0)
    loss = ratio(lost.sum(axis=0), departed)
    no_eligible_node, queue_limit, failure = (lost.sum(axis=1) / departed.sum()).tolist()
    # The arrival rate is known, so flows are measured per job, which has less noise than per unit time.
    rate_per_job = float(system.outside_rates.sum() / departed.sum())
    failures = int(sample.each("failures").sum())
    named = dict(zip(map(percentile_name, percents), sample.percentiles(percents), strict=True))
    return Report(
        mean_response_time=response_time.value,
        half_width_95=response_time.half_width,
        percentiles={name: each.value for name, each in named.items()} or None,
        throughput=float(system.outside_rates.sum()) * (1 - loss.value),
        loss_probability=loss.value,
        loss_by_cause=Losses(no_eligible_node=no_eligible_node, queue_limit=queue_limit, failure=failure),
        time_unit=system.time_unit,
        method="simulation",
        error_estimate=None if is_void else response_time.relative_half_width,
        warnings=[
            *doubts,
            *_clock_warnings(system, sample),
            *_rarity_warnings(system, sample, percents, loss, None if is_void else failures),
        ],
        nodes=_nodes(system, sample, percents, rate_per_job),
        stages=None if system.is_pool else _stages(system, sample, rate_per_job),
        routing_table=_table(system, system.stages[0]) if system.is_pool else None,
        run=Run(
            seed=seed,
            replications=len(sample.replications),
            jobs=jobs,
            failures=failures,
            precision_met=not doubts,
            loss_half_width_95=loss.half_width,
            percentile_half_widths_95={name: each.half_width for name, each in named.items()} or None,
        ),
    )


def _table(system: System, stage: Stage) -> list[TableEntry] | None:
    """Listed as the analysis lists it, where that can be done. The run itself does not use the list."""
    can_list = not system.shared_failures and sum(node.fails for node in stage.nodes) <= MAX_TABLE_NODES
    return table_entries(stage) if can_list else None


def _by_stage(sample: Sample, name: str) -> np.ndarray:
    return np.add.reduceat(sample.by_node(name), sample.model.stages["first_node"], axis=1)


def _offered(sample: Sample) -> np.ndarray:
    return (_by_stage(sample, "arrived") + sample.each("refused")).sum(axis=0)


def _nodes(
    system: System, sample: Sample, percents: Sequence[float], rate_per_job: float
) -> list[NodeReport]:
    completed, response_time, job_time, arrived = (
        sample.by_node(name).sum(axis=0) for name in ("completed", "response_time", "job_time", "arrived")
    )
    shares = arrived / np.maximum(_offered(sample), 1)[sample.model.nodes["stage"]]
    mean_jobs = job_time / sample.each("time").sum()
    weights = np.concatenate([stage.weights for stage in system.stages])
    availability, _ = exposure(system)
    reports = []
    for index, (node, (stage, _name)) in enumerate(zip(system.nodes, places(system), strict=True)):
        throughput = float(completed[index] * rate_per_job)
        working = 1.0 if node.serves_when_down else float(availability[index])
        capacity = node.usable_servers * node.service_rate * working
        times = sample.node_percentiles(index, percents) if percents and throughput else []
        reports.append(
            NodeReport(
                name=node.name,
                stage=stage,
                weight=float(weights[index]),
                traffic_share=float(shares[index]),
                utilisation=throughput / max(capacity, throughput) if throughput else 0.0,
                mean_jobs=float(mean_jobs[index]),
                mean_response_time=float(response_time[index] / completed[index]) if throughput else None,
                throughput=throughput,
                availability=float(availability[index]),
                percentiles=dict(zip(map(percentile_name, percents), times, strict=False)) or None,
            )
        )
    return reports


def _stages(system: System, sample: Sample, rate_per_job: float) -> list[StageReport]:
    completed, response_time = _by_stage(sample, "completed"), _by_stage(sample, "response_time")
    mean_jobs = _by_stage(sample, "job_time").sum(axis=0) / sample.each("time").sum()
    reports = []
    for index, (stage, offered) in enumerate(zip(system.stages, _offered(sample), strict=True)):
        visit = ratio(response_time[:, index], completed[:, index]) if completed[:, index].any() else None
        reports.append(
            StageReport(
                name=stage.name,
                arrival_rate=float(offered * rate_per_job),
                throughput=float(completed[:, index].sum() * rate_per_job),
                mean_jobs=float(mean_jobs[index]),
                mean_response_time=visit.value if visit else None,
                half_width_95=visit.half_width if visit else None,
                routing_table=_table(system, stage),
            )
        )
    return reports


def _clock_warnings(system: System, sample: Sample) -> list[str]:
    shortest = TICKS_NEEDED * np.spacing(sample.each("clock").max())
    if sample.response_time().value < shortest:
        raise Unsupported(
            "Jobs are so far apart, beside their response time, that the simulation's clock cannot measure "
            "both. Check the rates' units, or use evaluate."
        )
    fastest = int(np.argmax([node.service_rate for node in system.nodes]))
    if 1 / system.nodes[fastest].service_rate < shortest:
        return [
            f"The services of {node_labels(system)[fastest]} are too short for the clock to measure well."
        ]
    return []


def _rarity_warnings(
    system: System, sample: Sample, percents: Sequence[float], loss: Estimate, failures: int | None
) -> list[str]:
    """Figures other than the mean that rest on few events."""
    warnings = []
    if len(sample.model.causes) and failures is not None and failures < FAILURES_TRUSTED:
        warnings.append(
            f"Too few failures were seen ({failures}) to measure their effect. They are too rare and short "
            "to move the mean, but may decide losses and the highest percentiles."
        )
    if can_lose_jobs(system) and loss.half_width >= loss.value / 2:
        warnings.append("Too few losses were seen to measure loss_probability: read it only as small.")
    completed = sample.each("completed").sum()
    warnings += [
        f"Too few jobs lay beyond {percentile_name(percent)} for it to be trusted. Ask for a finer precision."
        for percent in percents
        if completed * min(percent, 100 - percent) / 100 < JOBS_BEYOND_PERCENTILE
    ]
    return warnings
