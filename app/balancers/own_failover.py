"""The checks, retries and timeout of a user's file: those that it has, and those that it should have."""

from dataclasses import replace
from typing import Any

from app.balancers.config import Config
from app.balancers.configured import as_configured
from app.balancers.destination import Writing
from app.balancers.editor import Failover
from app.balancers.formats import target_for
from app.balancers.needs import ActiveChecks, Needs, PassiveChecks
from app.balancers.subsets import with_stage
from app.balancers.target import release
from solver.system import System


def with_own_failover(
    system: System, index: int, config: Config, writing: Writing
) -> tuple[System, list[str]]:
    """The file's checks, retries and timeout take the place of any that the system file states."""
    needs, target, warnings = Needs.of(system)[index], target_for(config), list[str]()
    stage, given = needs.stage, config.pool_fields
    fields: dict[str, Any] = {"choice_count": given.get("choice_count", 2)}
    if "retries" in given:
        fields["retries"] = given["retries"]
        # Only the user knows whether answers are streamed, so their `timeout: none` stands.
        is_waived = config.idle_limit and stage.timeout is None
        fields["timeout"] = given["timeout"] * needs.second if "timeout" in given and not is_waived else None
    if "detection_delay" in given or given.get("strategy") == "fixed":
        fields["detection_delay"] = given.get("detection_delay", 0.0) * needs.second
    stated = (name for name in ("detection_delay", "retries", "timeout") if getattr(stage, name))
    replaced = [
        name for name in stated if name in fields and not _is_close(fields[name], getattr(stage, name))
    ]
    if replaced and not writing.failover:
        warnings.append(
            f"The figures have the configuration's own {' and '.join(replaced)}, not the system file's. "
            "Set failover to true to write the system file's."
        )
    refuses = needs.has_queue_limits or (needs.has_outages and not stage.accepts_when_down.all())
    if config.retries_only_refusals and not refuses:
        fields["retries"] = 0
    if config.sticky:
        if stage.dispatch != config.dispatch:
            warnings.append(f"The pool keeps {config.sticky}, and is not given {stage.dispatch}.")
        fields["dispatch"] = config.dispatch
    if stage.strategy == "fixed" and target.detects_outages:
        fields["strategy"] = "selective"
    if target.variant:
        fields["balancer"] = target.variant
    system = with_stage(system, index, replace(stage, **fields))
    system, more = as_configured(system, config, is_edited=True)
    warnings += more
    if needs.hangs and "detection_delay" in given:
        warnings.append(
            "The figures take the checks to see a node that hangs as soon as one that refuses. That "
            "takes longer, and a check that only opens a connection may never see it."
        )
    if len(system.stages) > 1:
        warnings.append(
            f"The file is for {stage.label.lower()}. The figures also take the other stages at their "
            "advised rule and weights, which are not written."
        )
    return system, warnings


def wanted_failover(needs: Needs, config: Config, writing: Writing) -> Failover:
    """What the system file states, where that differs from the configuration, and else usual values."""
    fields = config.pool_fields
    active, passive = ActiveChecks.meeting(replace(needs, hangs=False)), PassiveChecks.meeting(needs)
    own_retries, others = fields.get("retries", 0), len(needs.stage.nodes) - 1
    retries = needs.retries if needs.stage.retries != own_retries else 0
    is_own_timeout = needs.timeout is None or abs(needs.timeout - fields.get("timeout", 0)) < 1e-6
    return Failover(
        interval=active.interval,
        check_timeout=active.timeout,
        failures=active.failures,
        quickens_checks=0 < needs.delay < fields.get("detection_delay", 0) - 1e-6,
        health_path=writing.health_path,
        failed_jobs=passive.failures,
        pause=passive.pause,
        retries=retries or (None if own_retries or needs.stage.retries else min(2, others)),
        timeout=None if is_own_timeout else needs.timeout,
        repeats_work=writing.retry_posts is True,
        connect_timeout=needs.connect_timeout,
        version=release(writing.balancer_version),
    )


def _is_close(one: float | None, other: float) -> bool:
    return one is not None and abs(one - other) <= 1e-6 * other
