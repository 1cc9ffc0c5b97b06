"""An nginx upstream that does what the system says, as far as the free edition can."""

from collections.abc import Iterator
from dataclasses import replace

from app.balancers import comments, failover
from app.balancers.needs import Needs, PassiveChecks, duration
from app.balancers.pools import Pool, host_name_warnings
from app.balancers.target import Contents, Target, WeightRange
from solver.system import Ejection, Stage

DIRECTIVES = {
    "random": "random",
    "two_choices": "random two",
    "least_connections": "least_conn",
    "least_time": "least_time last_byte",
}
# `random` takes no `backup`.
_DRAWN = WeightRange(1_000_000, has_standbys=False)
# After failures a node's weight climbs back by 1 for each job, so a weight of a million would take hours.
_IN_TURN = WeightRange(1_000, has_standbys=True, prefers_small=True)
# A zone needs eight pages, which may be of 64 kB each, and under 1 kB for each server.
_SERVERS_A_MEGABYTE = 500


def _retries(needs: Needs) -> int:
    """nginx counts a 503 against a node only if it then tries another, so there is always a retry."""
    return needs.retries or needs.stand_in_retries or min(1, len(needs.stage.nodes) - 1)


def _failover(needs: Needs) -> Stage:
    stage = needs.stage
    if len(stage.nodes) > 1:
        stage = failover.passively_checked(needs)
        if needs.delay and needs.has_outages:
            checks = PassiveChecks.meeting(needs)
            ejection = Ejection(checks.failures, checks.pause * needs.second, tick=needs.second)
            stage = replace(stage, retries=max(stage.retries, 1), ejection=ejection)
    return failover.skipping_full_nodes(needs, stage)


def _caveats(pool: Pool, weights: list[int]) -> Iterator[str]:
    needs = pool.needs
    yield from failover.passive_check_caveats(needs, "nginx")
    yield from failover.post_caveats(pool)
    if not needs.retries and needs.has_outages and _retries(needs):
        yield (
            "nginx must retry a 503 to see it as an outage, so it retries although the system does not. It "
            "will not retry a POST that it has sent, or count that POST's 503, unless you give retries."
            + (" Other jobs that an outage destroys are retried." if needs.destroys_jobs else "")
        )
    yield from failover.skipping_caveats(needs, "nginx")
    yield from failover.unmodelled_caveats(pool, "nginx", retries=_retries(needs))
    yield from host_name_warnings(pool, "nginx")


def zone(name: str, servers: int) -> str:
    """Without one, each worker process would keep its own turn, counts and failures."""
    return f"zone {name}_upstream {servers // _SERVERS_A_MEGABYTE + 1}m"


def _upstream(pool: Pool, weights: list[int]) -> Iterator[str]:
    checks = PassiveChecks.meeting(pool.needs)
    yield f"upstream {pool.name} {{"
    yield f"    {zone(pool.name, len(weights))};"
    if rule := DIRECTIVES.get(pool.needs.stage.dispatch):
        yield f"    {rule};"
    for backend, weight in zip(pool.backends, weights, strict=True):
        address, limit = backend.address, pool.needs.connection_limit(backend.node)
        words = [
            f"unix:{address.host}" if address.kind == "socket" else address.host_and_port,
            f"weight={weight or 1} max_fails={checks.failures} fail_timeout={checks.pause}s",
            *([f"max_conns={limit}"] if limit else []),
            *([] if weight else ["backup"]),
        ]
        yield f"    server {' '.join(words)};  # {backend.label}"
    yield "}"


def _location(pool: Pool) -> Iterator[str]:
    needs = pool.needs
    # A system that does not retry its timeouts would only be loaded further if nginx did.
    retries_timeouts = not (needs.stand_in_retries and needs.timeout)
    conditions = [
        "error",
        *(["timeout"] if retries_timeouts else []),
        "http_502 http_503 http_504",
        *(["non_idempotent"] if needs.retries and pool.retry_posts else []),
    ]
    yield "location / {"
    yield f"    proxy_pass http://{pool.name};"
    yield f"    proxy_next_upstream {' '.join(conditions)};"
    yield f"    proxy_next_upstream_tries {_retries(needs) + 1};"
    yield f"    proxy_connect_timeout {duration(needs.connect_timeout)};"
    if timeout := needs.written_timeout:
        yield f"    proxy_read_timeout {duration(timeout)};"
    yield "}"


def _write(contents: Contents) -> str:
    lines = comments.heading(contents.figures, contents.warnings)
    for pool, weights in contents.pools:
        lines += _upstream(pool, weights)
        lines += comments.set_apart("Failover also needs these, in your server block:", _location(pool))
    return "\n".join(lines) + "\n"


NGINX = Target(
    title="nginx",
    variant="nginx",
    rules={
        "random": _DRAWN,
        "round_robin": _IN_TURN,
        "least_connections": _IN_TURN,
        "two_choices": _DRAWN,
        "least_time": _IN_TURN,
    },
    versions={"least_time": "1.31"},
    substitutes={},
    # An upstream's only server is never taken out of service.
    refuses_when_all_down=lambda stage: len(stage.nodes) > 1,
    failover=_failover,
    caveats=_caveats,
    write=_write,
)
