"""What the written checks, retries and limits amount to in the model, where balancers agree on it."""

from collections.abc import Iterator
from dataclasses import replace

from app.balancers.needs import ActiveChecks, Needs, PassiveChecks, duration
from app.balancers.pools import Pool
from solver.system import HealthChecks, Stage
from solver.system.stage import MAX_RETRIES


def actively_checked(needs: Needs) -> Stage:
    """Checks come no closer than a twentieth of a second, so a tiny delay is lengthened."""
    checks, stage = ActiveChecks.meeting(needs), needs.stage
    if not needs.delay:
        return stage
    written = HealthChecks(checks.interval * needs.second, checks.timeout * needs.second, checks.failures)
    stage = replace(stage, health_checks=written)
    delay = checks.delay(hangs=needs.hangs)
    return (
        stage if delay <= needs.delay * (1 + 1e-9) else replace(stage, detection_delay=delay * needs.second)
    )


def passively_checked(needs: Needs) -> Stage:
    """A hung node is found out only by jobs that time out, however short a delay the system states."""
    if not (needs.delay and needs.has_outages):
        return needs.stage
    timeout = needs.timeout or needs.patience
    return replace(
        needs.stage,
        detection_delay=PassiveChecks.meeting(needs).delay(needs, timeout) * needs.second,
        timeout=timeout * needs.second if needs.hangs else needs.stage.timeout,
    )


def can_model_skipping(needs: Needs) -> bool:
    """Passing over full nodes is, in the model, a retry at each in turn. But the model's retries cover every
    way to lose a job, so they stand for it only where the others are absent, or are retried as well."""
    return needs.timeout is None and bool(needs.retries or not (needs.destroys_jobs or needs.delay))


def skipping_full_nodes(needs: Needs, stage: Stage) -> Stage:
    if needs.has_queue_limits and can_model_skipping(needs):
        return replace(stage, retries=min(len(stage.nodes) - 1, MAX_RETRIES))
    return stage


def skipping_caveats(needs: Needs, title: str) -> Iterator[str]:
    if needs.has_queue_limits and len(needs.stage.nodes) > 1:
        yield (
            f"{title} passes over a node that is at its queue_limit, and refuses a job only if all are. "
            + (
                "The figures allow for that."
                if can_model_skipping(needs)
                else "The figures count each pass as a retry, so they may overstate the loss."
            )
        )


def instant_detection_caveats(needs: Needs, title: str) -> Iterator[str]:
    if needs.has_outages and not needs.delay:
        yield (
            f"The figures take an outage to be seen at once. {title} comes close by sending on a job that a "
            "node refuses, but jobs sent to a node that hangs are held up. "
            "Give a detection_delay to count them."
        )


def active_check_caveats(pool: Pool, title: str) -> Iterator[str]:
    checks = ActiveChecks.meeting(pool.needs)
    if pool.health_path is None:
        yield (
            f"{title} checks each node with GET /, which must answer within {duration(checks.timeout)} even "
            "when the node is busy, or it is taken out of service. Give a better path as health_path."
        )
    yield from instant_detection_caveats(pool.needs, title)
    yield from post_caveats(pool)


def post_caveats(pool: Pool) -> Iterator[str]:
    if pool.needs.retries and pool.retry_posts:
        yield (
            "With retries, a POST is sent again like any other job, though a node may have acted on it. "
            "If that is unsafe, set retry_posts to false."
        )
    elif pool.needs.retries:
        yield (
            "A POST that a node may have acted on is not retried, but the figures retry every job. "
            "If repeating one is safe, set retry_posts to true."
        )


def unmodelled_caveats(pool: Pool, title: str, *, retries: int, needs_timeout: bool = True) -> Iterator[str]:
    """What is written although the system does not ask for it, and the figures do not have it."""
    needs = pool.needs
    settings = [f"a connect timeout of {duration(needs.connect_timeout)}"]
    if retries and not needs.retries:
        methods = "" if pool.retry_posts else ", but not of a POST that was sent"
        settings.append(f"up to {retries} {'retry' if retries == 1 else 'retries'} of a refused job{methods}")
    if needs_timeout and needs.written_timeout and not needs.timeout:
        settings.append(f"a timeout of {duration(needs.written_timeout)}, since jobs are long")
    yield (
        f"This is for plain HTTP/1. Beyond what the system asks for, it gives {title} {'; '.join(settings)}."
    )


def passive_check_caveats(needs: Needs, title: str) -> Iterator[str]:
    yield from instant_detection_caveats(needs, title)
    if len(needs.stage.nodes) == 1:
        return
    if needs.delay and needs.has_outages:
        yield (
            f"{title} learns of an outage only from failed jobs, and then tries the node again after each "
            f"pause of {PassiveChecks.meeting(needs).pause} s. The figures may leave out those tries in a "
            "long outage."
        )
    if needs.timeout:
        yield f"{title} counts a timeout against the node, so frequent timeouts can idle a healthy one."
