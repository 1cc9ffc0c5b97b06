"""An HAProxy backend that does what the system says."""

from collections.abc import Iterator

from app.balancers import comments, failover
from app.balancers.needs import ActiveChecks, Needs, duration
from app.balancers.pools import Pool
from app.balancers.target import Contents, Target, WeightRange
from solver.errors import Unsupported
from solver.system import Dispatch, Stage

ALGORITHMS: dict[Dispatch, str] = {
    "round_robin": "roundrobin",
    "least_connections": "leastconn",
    "two_choices": "random(2)",
    "first_free": "first",
}
SINGLE_POSTS = "http-request disable-l7-retry if { method POST PATCH }"
# HAProxy has no endless wait, and takes no time above 24.8 days.
_ENDLESS = "24d"
_WEIGHTS = WeightRange(256, has_standbys=True)
# A server has 16 points on the ring for each unit of weight. With few, its share strays by up to 30%.
_ON_A_RING = WeightRange(256, has_standbys=True, prefers_large=True)
# The manual's limit for roundrobin.
_MOST_SERVERS = 4_095


def _skips_full_nodes(needs: Needs) -> bool:
    return needs.stage.dispatch in ("round_robin", "least_connections")


def _failover(needs: Needs) -> Stage:
    stage = failover.actively_checked(needs)
    return failover.skipping_full_nodes(needs, stage) if _skips_full_nodes(needs) else stage


def _check(pools: list[Pool]) -> None:
    if any(
        len(pool.backends) > _MOST_SERVERS and pool.needs.stage.dispatch == "round_robin" for pool in pools
    ):
        raise Unsupported(
            f"HAProxy's roundrobin takes at most {_MOST_SERVERS:,} servers. Use another dispatch or format.",
            field="format",
        )


def _caveats(pool: Pool, weights: list[int]) -> Iterator[str]:
    needs, dispatch = pool.needs, pool.needs.stage.dispatch
    yield from failover.active_check_caveats(pool, "HAProxy")
    yield from failover.unmodelled_caveats(pool, "HAProxy", retries=needs.retries or needs.stand_in_retries)
    if needs.retries and pool.retry_posts:
        yield (
            "HAProxy retries a request that it has sent only if it fits in a buffer, by default 16 kB. So it "
            "waits for the body (http-buffer-request), which hangs a duplex request: leave that out if you "
            "have any."
        )
    if _skips_full_nodes(needs):
        yield from failover.skipping_caveats(needs, "HAProxy")
    if dispatch == "two_choices":
        yield (
            "HAProxy makes its two draws on a hash ring, so a node's chance strays from its weight, and by "
            "more for small weights. The figures leave that out."
        )
        if needs.has_queue_limits and needs.retries:
            yield "HAProxy refuses a job whose chosen node is full, but the figures take it to be retried."
    if dispatch == "first_free":
        yield "Keep the servers in this order: balance first goes by position, and not by weight."
        yield (
            "As in the figures, a job waits for a free server without limit. A shorter timeout queue loses "
            "more."
        )
        if any(node.usable_servers % needs.stage.balancer_count for node in needs.stage.nodes):
            yield "The servers do not divide evenly among the balancers, so each maxconn was rounded up."
    if needs.has_outages and 0 in weights and (needs.retries or needs.stand_in_retries):
        yield "HAProxy turns to a backup only once its checks fail, not on a retry as the figures have it."


def _retry_lines(pool: Pool) -> Iterator[str]:
    needs = pool.needs
    retries = needs.retries or needs.stand_in_retries
    yield f"retries {retries}"
    if retries:
        yield "option redispatch 1"
        # A request is retried only if the whole of it had come when it was sent on.
        yield from ["option http-buffer-request"] if needs.retries and pool.retry_posts else []
        # The shorter list is of failures that leave no doubt that the job was not done.
        doubtful = "empty-response response-timeout 502 503 504" if needs.retries else "503"
        yield f"retry-on conn-failure {doubtful}"
    if retries and not pool.retry_posts:
        yield SINGLE_POSTS


def _settings(pool: Pool, weights: list[int]) -> Iterator[str]:
    needs = pool.needs
    yield "mode http"
    yield f"balance {ALGORITHMS[needs.stage.dispatch]}"
    if 0 in weights:
        yield "option allbackups"
    yield f"option httpchk GET {pool.health_path or '/'}"
    # A 404 or a 500 may only mean that the path is wrong, which must not take every node out.
    yield "http-check expect ! rstatus ^50[234]"
    yield from _retry_lines(pool)
    yield f"timeout connect {duration(needs.connect_timeout)}"
    yield f"timeout check {duration(ActiveChecks.meeting(needs).timeout)}"
    if timeout := needs.written_timeout:
        yield f"timeout server {duration(timeout)}"
    if needs.stage.dispatch == "first_free":
        # In the figures a job waits until a server is free.
        yield f"timeout queue {_ENDLESS}"
    elif needs.has_queue_limits:
        # A job that finds every node full is refused, and this is the shortest wait that can be written.
        yield "timeout queue 1ms"


def _servers(pool: Pool, weights: list[int]) -> Iterator[str]:
    checks = ActiveChecks.meeting(pool.needs)
    timing = f"inter {duration(checks.interval)} fall {checks.failures} rise 1"
    if checks.interval > 1:
        timing += " downinter 1s"
    servers = list(zip(pool.backends, weights, strict=True))
    if pool.needs.stage.dispatch == "first_free":
        servers.sort(key=lambda server: -server[1])
    # A server of weight 0 would never get a job. Several backups need large weights to share a ring evenly.
    backup_weight = _WEIGHTS.highest if weights.count(0) > 1 else 1
    for backend, weight in servers:
        address, limit = backend.address, pool.needs.connection_limit(backend.node)
        words = [
            f"server {backend.label}",
            f"unix@{address.host}" if address.kind == "socket" else address.host_and_port,
            f"weight {min(weight, _WEIGHTS.highest) or backup_weight} check {timing}",
            *([f"maxconn {limit}"] if limit else []),
            *([] if weight else ["backup"]),
        ]
        yield " ".join(words)


def _write(contents: Contents) -> str:
    lines = comments.heading(contents.figures, contents.warnings)
    for pool, weights in contents.pools:
        lines.append(f"backend {pool.name}")
        lines += [f"    {line}" for line in (*_settings(pool, weights), *_servers(pool, weights))]
        lines += comments.set_apart("In your frontend:", [f"default_backend {pool.name}"])
    return "\n".join(lines) + "\n"


HAPROXY = Target(
    title="HAProxy",
    variant="haproxy",
    rules=dict.fromkeys(ALGORITHMS, _WEIGHTS) | {"two_choices": _ON_A_RING},
    substitutes={
        "random": ("round_robin", "its random(1) is a fixed ring whose shares stray from the weights")
    },
    checks_actively=True,
    failover=_failover,
    check=_check,
    caveats=_caveats,
    write=_write,
)
