"""The system as it will behave behind the written configuration. Every stated figure is of that system."""

import math
from collections.abc import Iterator
from dataclasses import replace

from app.balancers.needs import Needs
from app.balancers.target import Target
from app.reading.units import format_time
from solver.errors import Unsupported
from solver.system import Stage, System
from solver.wording import either

# An event less likely than this, a thirtieth of a second a year, earns no warning.
_NEGLIGIBLE = 1e-9
# Next to no outage lasts this many times its mean.
_NEVER = 100


def needs_of(system: System, target: Target) -> list[Needs]:
    """Each stage's, under the rule that will be written.

    Raises:
        Unsupported: The balancer has no such rule.
    """
    stages = []
    for needs in Needs.of(system):
        rule = needs.stage.dispatch
        if rule not in (*target.rules, *target.substitutes):
            raise Unsupported(
                f"{target.title} has no rule {rule}. Set dispatch to {either(list(target.rules))}, "
                "or choose another format.",
                field="dispatch",
            )
        written = rule if rule in target.rules else target.substitutes[rule][0]
        stages.append(needs.under(written, target.variant))
    return stages


def as_written(system: System, target: Target) -> System:
    """It keeps the system's weights, and does not depend on them."""
    return replace(system, stages=tuple(_written(needs, target) for needs in needs_of(system, target)))


def differences(system: System, written: System, target: Target) -> Iterator[str]:
    """Where the written configuration is not the system that was described."""
    if target.has_services:
        return
    for stage, after, needs in zip(system.stages, written.stages, Needs.of(system), strict=True):
        if after.dispatch != stage.dispatch:
            yield (
                f"{target.title} is given {after.dispatch} in place of {stage.dispatch}, because "
                f"{target.substitutes[stage.dispatch][1]}. The figures are for {after.dispatch}."
            )
        if stage.strategy == "table" and needs.has_outages:
            yield f"{target.title} has one set of weights, not a table, so the figures are for selective."
        if stage.strategy == "fixed" and needs.hangs and target.detects_outages:
            yield (
                f"The strategy fixed holds jobs for a node that is down, but {target.title} sends them to "
                "the others. The figures are for that: the strategy selective."
            )
        if (
            needs.has_outages
            and target.detects_outages
            and after.detection_delay > stage.detection_delay * 1.05
        ):
            delay = format_time(after.detection_delay, system.time_unit)
            yield (
                f"{target.title} cannot meet the detection_delay: it takes {delay}, and the figures are for "
                "that."
                + (" A shorter timeout would help." if needs.hangs and not target.checks_actively else "")
            )
    if not system.is_pool:
        yield "Each stage is a separate pool here. Passing jobs between them is up to you."
    if target.detects_outages:
        yield from _all_down(system, target)


def never_checked(needs: Needs) -> Stage:
    """A node keeps its share while it is down. If it refuses jobs then, they are lost unless retried."""
    stage = replace(needs.stage, strategy="fixed", routing_table=(), detection_delay=0.0)
    if stage.accepts_when_down.all() or not needs.has_outages:
        return stage
    return replace(
        stage, strategy="selective", detection_delay=_NEVER * max(needs.repair_times) * needs.second
    )


def _written(needs: Needs, target: Target) -> Stage:
    stage = target.failover(needs)
    if not target.detects_outages:
        return never_checked(replace(needs, stage=stage))
    stage = replace(stage, strategy="selective", routing_table=())
    if not (needs.hangs and target.refuses_when_all_down(stage)):
        return stage
    if stage.detection_delay:
        # Until an outage is seen, a node that accepts jobs while down still takes them.
        return replace(stage, refuses_when_all_down=True)
    return replace(stage, nodes=tuple(replace(node, accepts_when_down=False) for node in stage.nodes))


def _all_down(system: System, target: Target) -> Iterator[str]:
    """Only the stage that is most often wholly down is reported."""
    chance = max(
        (
            _chance_all_down(system, stage)
            for stage in system.stages
            if stage.accepts_when_down.any()
            and (target.refuses_when_all_down(stage) or not stage.accepts_when_down.all())
        ),
        default=0.0,
    )
    if chance >= _NEGLIGIBLE:
        yield f"While every node is down (probability {chance:.2g}), {target.title} " + (
            "still sends jobs to all of them, but the figures send them only to those that accept when down."
            if target.is_dns
            else "refuses jobs that the described system queues. The figures count them as lost."
        )


def _chance_all_down(system: System, stage: Stage) -> float:
    """By the nodes' own outages, or with one shared outage."""
    chance = math.prod(node.unavailability for node in stage.nodes)
    for failure in system.shared_failures:
        rest = [node for node in stage.nodes if (stage.name, node.name) not in failure.nodes]
        if len(rest) < len(stage.nodes):
            down = failure.failure_rate / (failure.failure_rate + failure.repair_rate)
            chance += down * math.prod(node.unavailability for node in rest)
    return min(chance, 1.0)
