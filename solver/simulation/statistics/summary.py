"""From a sample to a report."""

from collections.abc import Iterator, Sequence

import numpy as np

from solver.errors import Unsupported
from solver.features import MAX_TABLE_NODES
from solver.model.dispatch import rule_of
from solver.pool.reporting import table_entries
from solver.report import Losses, NodeReport, Report, Run, StageReport, TableEntry, percentile_name
from solver.simulation.engine.compiled.layout import LOOK_AHEAD, LOSS_CAUSES
from solver.simulation.engine.outages import exposure, lossy_stages, node_labels, places
from solver.simulation.engine.rules import MOST_NODES_SCANNED, keeps_recent_times, ranks_in_place_of_scanning
from solver.simulation.rare_events.scales import Scales
from solver.simulation.statistics.sample import IntervalEstimate, ReplicationSample, ratio
from solver.simulation.statistics.stopping_rules import FAILURES_TRUSTED, Requirement
from solver.system import Stage, System

# The clock's smallest step must be this much shorter than a time that it measures.
TICKS_NEEDED = 100
JOBS_BEYOND_PERCENTILE = 100


def summarise(
    system: System,
    scales: Scales,
    sample: ReplicationSample,
    percents: Sequence[float],
    needs: list[Requirement],
    *,
    seed: int,
    jobs: int,
    is_continuous: bool,
    stability_warnings: Sequence[str],
) -> Report:
    """`needs` are the sample's own, `jobs` counts earlier rounds too, and the baseline may be one run."""
    unmet = [need.warning for need in needs if need.warning]
    is_void = any(need.warning and need.voids_interval for need in needs)
    measured = sample.response_time()
    response_time = IntervalEstimate(
        measured.value, measured.half_width + sample.skipping_error * measured.value
    )
    lost, departed = sample.lost(), sample.departed()
    loss = ratio(lost.sum(axis=0), departed)
    # The arrival rate is known, so flows are measured per job, which has less noise than per unit time.
    rate_per_job = scales.arrival_rate / float(departed.sum())
    strikes = sample.each("failures").sum(axis=0)
    failures = int(strikes[[not cause.speed for cause in scales.causes]].sum())
    named = {percentile_name(percent): sample.percentile(percent) for percent in percents}
    return Report(
        mean_response_time=response_time.value,
        half_width_95=response_time.half_width,
        percentiles={name: each.value for name, each in named.items()} or None,
        throughput=scales.arrival_rate * (1 - loss.value),
        loss_probability=loss.value,
        loss_by_cause=Losses(
            **dict(zip(LOSS_CAUSES, (lost.sum(axis=1) / departed.sum()).tolist(), strict=True))
        ),
        time_unit=system.time_unit,
        method="simulation",
        error_estimate=None if is_void else response_time.relative_half_width,
        warnings=[
            *unmet,
            *stability_warnings,
            *_starvation_warnings(system),
            *_clock_warnings(system, sample),
            *_rarity_warnings(
                system, sample, percents, loss, None if is_void or scales.rare.all() else int(strikes.sum())
            ),
        ],
        nodes=_nodes(system, sample, percents, rate_per_job),
        stages=None if system.is_pool else _stages(system, sample, rate_per_job),
        routing_table=_table(system, system.stages[0]) if system.is_pool else None,
        run=Run(
            seed=seed,
            replications=len(sample.rows),
            jobs=jobs,
            failures=failures,
            precision_met=not unmet,
            loss_half_width_95=loss.half_width,
            percentile_half_widths_95={name: each.half_width for name, each in named.items()} or None,
            approximations=list(_approximations(system, scales, sample, is_continuous)) or None,
        ),
    )


def _approximations(
    system: System, scales: Scales, sample: ReplicationSample, is_continuous: bool
) -> Iterator[str]:
    if scales.rare.any():
        has_spells = any(cause.speed for cause in scales.causes_in(scales.rare))
        yield (
            f"Rare outages{' and slow spells' if has_spells else ''} were sampled apart from the time "
            "between them, and weighted by their likelihood."
        )
        if any(rule_of(stage).remembers_times for stage in system.stages):
            yield (
                "Once a rare outage's backlog had cleared, the response times that the balancer remembers "
                "were taken to be back to normal. A real one may avoid the node for longer."
            )
    if scales.quota_lead and scales.background and (scales.rare.any() or not is_continuous):
        yield "A quota may have had more tokens saved than its warm-up gave it, so its losses may err high."
    if not is_continuous:
        yield "The load_profile was too long to play whole, so a weighted sample of its parts was played."
    if sample.each("skipped").any():
        yield (
            "Long outages and periods were shortened: once the queues had settled, a stretch stood for the "
            "rest, and long backlogs moved in batches."
        )
    if any(map(ranks_in_place_of_scanning, system.stages)):
        yield (
            f"With more than {MOST_NODES_SCANNED} nodes, round robin and its ties go to the node whose turn "
            "is due first, not to the highest credit."
        )
    if sample.each("skipped").any() and scales.blocks.bursts.any():
        yield "While a long backlog lasted, the load_profile's short bursts were taken at their mean rate."
    ejecting = [stage for stage in system.stages if stage.ejection and stage.detection_delay]
    if ejecting and scales.slow.any():
        yield "In a long outage, the balancer's occasional tries of the ejected node were left out."
    if any(stage.balancer_count > 1 for stage in ejecting):
        yield "The balancers shared one view of which nodes are ejected."
    if any(rule_of(stage).holds_jobs and stage.retries for stage in system.stages):
        yield (
            f"Under first_free, a job passes at most {LOOK_AHEAD - 1} waiting retries that have already "
            "tried the free nodes."
        )


def _table(system: System, stage: Stage) -> list[TableEntry] | None:
    """Listed as the analysis lists it, where that can be done. The run itself does not use the list."""
    can_list = not system.shared_failures and sum(node.fails for node in stage.nodes) <= MAX_TABLE_NODES
    return table_entries(stage) if can_list else None


def _nodes(
    system: System, sample: ReplicationSample, percents: Sequence[float], rate_per_job: float
) -> list[NodeReport]:
    completed, served, response_time, job_time, arrived = (
        sample.by_queue(name).sum(axis=0)[: sample.model.node_count]
        for name in ("completed", "served", "response_time", "job_time", "arrived")
    )
    stage_of = sample.model.start.nodes["stage"][: len(arrived)]
    # With retries a stage makes more tries than it has jobs.
    tries = np.maximum(sample.by_stage("offered").sum(axis=0), np.bincount(stage_of, arrived))
    shares = arrived / np.maximum(tries, 1e-300)[stage_of]
    mean_jobs = job_time / sample.each("time").sum()
    weights = np.concatenate([stage.weights for stage in system.stages])
    availability, _ = exposure(system)
    reports = []
    for index, (node, (stage, _name)) in enumerate(zip(system.nodes, places(system), strict=True)):
        throughput, work_done = float(completed[index] * rate_per_job), float(served[index] * rate_per_job)
        working = 1.0 if node.serves_when_down else float(availability[index])
        capacity = node.capacity_when_up * working
        times = sample.node_percentiles(index, percents) if percents and throughput else []
        reports.append(
            NodeReport(
                name=node.name,
                stage=stage,
                weight=float(weights[index]),
                traffic_share=float(shares[index]),
                utilisation=work_done / max(capacity, work_done) if work_done else 0.0,
                mean_jobs=float(mean_jobs[index]),
                mean_response_time=float(response_time[index] / completed[index]) if throughput else None,
                throughput=throughput,
                availability=float(availability[index]),
                percentiles=dict(zip(map(percentile_name, percents), times, strict=False)) or None,
            )
        )
    return reports


def _stages(system: System, sample: ReplicationSample, rate_per_job: float) -> list[StageReport]:
    completed, response_time = sample.by_stage("completed"), sample.by_stage("response_time")
    job_time = np.bincount(sample.model.start.nodes["stage"], sample.by_queue("job_time").sum(axis=0))
    mean_jobs = job_time / sample.each("time").sum()
    reports = []
    for index, (stage, offered) in enumerate(
        zip(system.stages, sample.by_stage("offered").sum(axis=0), strict=True)
    ):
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


def _starvation_warnings(system: System) -> Iterator[str]:
    for stage in system.stages:
        holds_jobs = any(node.fails and node.on_failure == "keep" for node in stage.nodes)
        if holds_jobs and keeps_recent_times(stage) and not stage.timeout:
            yield (
                f"{stage.label}: this balancer never ages the response times that it has seen. Jobs that "
                "wait through an outage make the node look slow, and it may then get no jobs until the "
                "balancer is reloaded. The true figures may be worse than these. A timeout limits the harm."
            )


def _clock_warnings(system: System, sample: ReplicationSample) -> list[str]:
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
    system: System,
    sample: ReplicationSample,
    percents: Sequence[float],
    loss: IntervalEstimate,
    failures: int | None,
) -> list[str]:
    """Figures other than the mean that rest on few events."""
    warnings = []
    if failures is not None and failures < FAILURES_TRUSTED:
        warnings.append(
            f"Too few failures were seen ({failures}) to measure their effect. They are too rare and short "
            "to move the mean, but may decide losses and the highest percentiles."
        )
    if any(lossy_stages(system)) and loss.half_width >= loss.value / 2:
        warnings.append("Too few losses were seen to measure loss_probability: read it only as small.")
    completed = sample.each("completed").sum()
    warnings += [
        f"Too few jobs lay beyond {percentile_name(percent)} for it to be trusted. Ask for a finer precision."
        for percent in percents
        if completed * min(percent, 100 - percent) / 100 < JOBS_BEYOND_PERCENTILE
    ]
    return warnings
