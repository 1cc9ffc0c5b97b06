"""A service for Traefik's file provider that does what the system says (version 3)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from app.balancers import comments, failover
from app.balancers.needs import ActiveChecks, Needs, duration
from app.balancers.pools import Pool, refuse_sockets
from app.balancers.redaction import yaml_lines
from app.balancers.target import UNWEIGHTED, Contents, Target, WeightRange
from solver.system import Dispatch, HealthChecks, Stage

STRATEGIES: dict[Dispatch, str] = {"round_robin": "wrr", "two_choices": "p2c", "least_time": "leasttime"}
# A retry takes the next turn, so under very uneven weights it would meet the same server again.
_WEIGHTS = WeightRange(1_000, has_standbys=False, prefers_small=True)


def _checks(needs: Needs) -> ActiveChecks:
    """One failed check takes a server out, so the interval and any wait for a hung node make up the delay."""
    usual = ActiveChecks.meeting(needs)
    if not needs.delay:
        return replace(usual, failures=1)
    interval = max(round(needs.delay / (1 + needs.hangs), 3), 0.05)
    return ActiveChecks(interval, interval if needs.hangs else usual.timeout, 1)


def _retries_only_refusals(needs: Needs) -> bool:
    """Whether the system loses jobs that have reached a node, which Traefik does not retry."""
    return bool(needs.retries and (needs.timeout or needs.destroys_jobs or needs.has_queue_limits))


def _failover(needs: Needs) -> Stage:
    stage, checks = needs.stage, _checks(needs)
    stage = replace(stage, retries=0) if _retries_only_refusals(needs) else stage
    if not needs.delay:
        return stage
    return replace(
        stage,
        health_checks=HealthChecks(checks.interval * needs.second, checks.timeout * needs.second, 1),
        detection_delay=max(needs.delay, checks.delay(hangs=needs.hangs)) * needs.second,
    )


def _caveats(pool: Pool, weights: list[int]) -> Iterator[str]:
    needs = pool.needs
    if pool.health_path is None:
        yield (
            "No health check was written, since Traefik takes out a server that answers it with a 404. Give "
            "health_path, or a dead node keeps its share"
            + (", which the figures leave out." if needs.has_outages else ".")
        )
    yield from failover.instant_detection_caveats(needs, "Traefik")
    retries = needs.retries or needs.stand_in_retries
    yield from failover.unmodelled_caveats(pool, "Traefik", retries=retries, needs_timeout=False)
    if retries and any(backend.address.url.startswith("https:") for backend in pool.backends):
        yield (
            "Over HTTP/2, Traefik's retry middleware can turn a quick answer into an empty one. Test it "
            "first."
        )
    if retries and needs.has_outages and len(set(weights)) > 1:
        yield (
            "A retry can meet the same heavy server again, so until a check fails Traefik may lose more jobs."
        )
    if _retries_only_refusals(needs):
        yield "Traefik retries only a job that reached no node, so the figures have no retries."
    if needs.has_queue_limits:
        yield "Traefik has no limit for each server, so a node at its queue_limit must itself answer 503."


def _service(pool: Pool, weights: list[int]) -> dict[str, Any]:
    checks, dispatch = _checks(pool.needs), pool.needs.stage.dispatch
    urls = [replace(backend.address, path="").url for backend in pool.backends]
    # Releases before 3.4 refuse a strategy, even their own.
    balancer: dict[str, Any] = {} if dispatch == "round_robin" else {"strategy": STRATEGIES[dispatch]}
    balancer["servers"] = [{"url": url, "weight": weight} for url, weight in zip(urls, weights, strict=True)]
    if pool.health_path:
        timing = {"interval": duration(checks.interval), "timeout": duration(checks.timeout)}
        balancer["healthCheck"] = {"path": pool.health_path} | timing
    return {"loadBalancer": balancer | {"serversTransport": pool.name}}


def _transport(needs: Needs) -> dict[str, Any]:
    answer = {"responseHeaderTimeout": duration(needs.timeout)} if needs.timeout else {}
    return {"forwardingTimeouts": {"dialTimeout": duration(needs.connect_timeout)} | answer}


def _write(contents: Contents) -> str:
    http: dict[str, dict[str, Any]] = {"services": {}, "serversTransports": {}}
    routers = []
    for pool, weights in contents.pools:
        http["services"][pool.name] = _service(pool, weights)
        http["serversTransports"][pool.name] = _transport(pool.needs)
        router: dict[str, Any] = {"service": pool.name}
        if retries := pool.needs.retries or pool.needs.stand_in_retries:
            router["middlewares"] = [f"{pool.name}-retry"]
            http.setdefault("middlewares", {})[f"{pool.name}-retry"] = {"retry": {"attempts": retries + 1}}
        routers += comments.set_apart("In your router:", yaml_lines(router))
    labels = (backend.label for pool, _ in contents.pools for backend in pool.backends)
    lines = [
        f"{line}  # {next(labels)}" if line.lstrip().startswith("- url:") else line
        for line in yaml_lines({"http": http})
    ]
    return "\n".join([*comments.heading(contents.figures, contents.warnings), *lines, *routers]) + "\n"


TRAEFIK = Target(
    title="Traefik",
    variant="traefik",
    rules={"round_robin": _WEIGHTS, "two_choices": UNWEIGHTED, "least_time": _WEIGHTS},
    substitutes={"random": ("round_robin", "it has no weighted random draw")},
    versions={"two_choices": "3.4", "least_time": "3.6"},
    checks_actively=True,
    failover=_failover,
    check=lambda pools: refuse_sockets(pools, "Traefik"),
    caveats=_caveats,
    write=_write,
)
