"""An Envoy cluster that does what the system says (API v3)."""

import math
from collections.abc import Iterator
from typing import Any

from app.balancers import comments, failover
from app.balancers.addresses import Address
from app.balancers.needs import ActiveChecks, milliseconds
from app.balancers.pools import Pool, host_name_warnings
from app.balancers.redaction import yaml_lines
from app.balancers.target import Contents, Target, WeightRange
from solver.errors import Unsupported

Section = dict[str, Any]

POLICIES = {"round_robin": "ROUND_ROBIN", "least_connections": "LEAST_REQUEST"}
# Envoy takes larger ones, but a retry draws until it meets another host: as many times as the weights' ratio.
_WEIGHTS = WeightRange(10_000, has_standbys=True)
# The model has no limit for the pool as a whole, whereas Envoy's are 1,024 jobs and 3 retries at once.
_NO_LIMIT = 1_000_000
_RETRY = "type.googleapis.com/envoy.extensions.retry"


def _check(pools: list[Pool]) -> None:
    for pool in pools:
        if {"socket", "name"} <= {backend.address.kind for backend in pool.backends}:
            raise Unsupported(
                "An Envoy cluster cannot hold both Unix sockets and host names. Give IP addresses.",
                field="address",
            )


def _caveats(pool: Pool, weights: list[int]) -> Iterator[str]:
    yield from failover.active_check_caveats(pool, "Envoy")
    retries = pool.needs.retries or pool.needs.stand_in_retries
    yield from failover.unmodelled_caveats(pool, "Envoy", retries=retries, needs_timeout=False)
    if pool.needs.has_queue_limits:
        yield "Envoy has no limit for each host, so a node at its queue_limit must itself answer 503."
    stage = pool.needs.stage
    if stage.dispatch == "round_robin" and stage.retries and pool.needs.neighbours_fail:
        yield (
            "Envoy retries on the next host in its list, and the figures allow for that. To lose fewer jobs, "
            "list nodes that fail together apart."
        )
    yield from host_name_warnings(pool, "Envoy")


def duration(seconds: float) -> str:
    return f"{milliseconds(seconds) / 1000:.10g}s"


def _place(address: Address) -> Section:
    if address.kind == "socket":
        return {"pipe": {"path": address.host}}
    return {"socket_address": {"address": address.host, "port_value": address.port_or_default}}


def _assignment(pool: Pool, weights: list[int]) -> Section:
    levels: tuple[list[Section], list[Section]] = ([], [])
    for backend, weight in zip(pool.backends, weights, strict=True):
        # A hostname would become the Host header under auto_host_rewrite, so the name goes in metadata.
        host = {
            "endpoint": {"address": _place(backend.address)},
            "load_balancing_weight": weight or 1,
            "metadata": {"filter_metadata": {"apportion": {"name": backend.label}}},
        }
        levels[weight == 0].append(host)
    active, standbys = levels
    assignment: Section = {"cluster_name": pool.name, "endpoints": [{"lb_endpoints": active}]}
    if standbys:
        assignment["endpoints"].append({"priority": 1, "lb_endpoints": standbys})
        # A level keeps this percentage times its healthy fraction, so it keeps all while one host is up.
        assignment["policy"] = {"overprovisioning_factor": 100 * (len(active) + 1)}
    return assignment


def _health_check(pool: Pool) -> Section:
    checks = ActiveChecks.meeting(pool.needs)
    return {
        "interval": duration(checks.interval),
        "no_traffic_interval": duration(checks.interval),
        "unhealthy_interval": duration(min(checks.interval, 1)),
        "timeout": duration(checks.timeout),
        "unhealthy_threshold": checks.failures,
        "healthy_threshold": 1,
        "http_health_check": {
            "path": pool.health_path or "/",
            # A 404 or a 500 may only mean that the path is wrong, which must not take every node out.
            "expected_statuses": [{"start": 200, "end": 502}, {"start": 505, "end": 600}],
            # Otherwise a single 503 would.
            "retriable_statuses": [{"start": 502, "end": 505}],
        },
    }


def _cluster(pool: Pool, weights: list[int]) -> Section:
    limits = ("max_connections", "max_pending_requests", "max_requests", "max_retries")
    draws = pool.needs.stage.choice_count if pool.needs.stage.dispatch == "least_connections" else 2
    return {
        "name": pool.name,
        "type": "STRICT_DNS" if any(each.address.kind == "name" for each in pool.backends) else "STATIC",
        "connect_timeout": duration(pool.needs.connect_timeout),
        "lb_policy": POLICIES[pool.needs.stage.dispatch],
        **({"least_request_lb_config": {"choice_count": draws}} if draws != 2 else {}),
        # By default Envoy ignores health once half the hosts are down, and holds back for a second a change
        # of health that follows another.
        "common_lb_config": {"healthy_panic_threshold": {"value": 0}, "update_merge_window": "0s"},
        "circuit_breakers": {"thresholds": [dict.fromkeys(limits, _NO_LIMIT)]},
        "health_checks": [_health_check(pool)],
        "load_assignment": _assignment(pool, weights),
    }


def _retry_policy(pool: Pool, weights: list[int], *, repeats_work: bool, resends: bool) -> Section:
    needs, active = pool.needs, sorted(weight for weight in weights if weight)
    retries = needs.retries or needs.stand_in_retries
    conditions: Section = {"retry_on": "connect-failure"}
    if repeats_work:
        conditions = {"retry_on": "connect-failure,reset,gateway-error"}
        conditions |= {"per_try_timeout": duration(needs.timeout)} if needs.timeout else {}
    elif resends and not needs.has_queue_limits:
        conditions = {"retry_on": "connect-failure,retriable-status-codes", "retriable_status_codes": [503]}
    # Twenty times the draws that it takes on average to get past the heaviest hosts.
    draws = 20 * sum(active) / sum(active[:-retries] or active[:1])
    policy: Section = conditions | {
        "num_retries": retries,
        "retry_back_off": {"base_interval": "0.001s"},
        "retry_host_predicate": [OTHER_HOSTS],
        "host_selection_retry_max_attempts": math.ceil(min(draws, 2 * sum(active) + 20)),
    }
    if 0 in weights:
        policy["retry_priority"] = _extension("priorities", "priority", "previous_priorities", "Config")
        policy["retry_priority"]["typed_config"]["update_frequency"] = len(active)
    return policy


def _extension(family: str, package: str, name: str, suffix: str) -> Section:
    message = name.title().replace("_", "") + suffix
    return {
        "name": f"envoy.retry_{family}.{name}",
        "typed_config": {"@type": f"{_RETRY}.{package}.{name}.v3.{message}"},
    }


OTHER_HOSTS = _extension("host_predicates", "host", "previous_hosts", "Predicate")


def _action(pool: Pool, weights: list[int], *, resends: bool) -> Section:
    """Without `resends`, a job that has reached a node is never sent again."""
    needs = pool.needs
    repeats_work = resends and bool(needs.retries)
    # This timeout spans every try. Unless it is set, Envoy cuts a job off after 15 s.
    whole = duration(needs.timeout) if needs.timeout and not repeats_work else "0s"
    action: Section = {"cluster": pool.name, "timeout": whole}
    if needs.retries or needs.stand_in_retries:
        action["retry_policy"] = _retry_policy(pool, weights, repeats_work=repeats_work, resends=resends)
    return action


def _routes(pool: Pool, weights: list[int]) -> Section:
    last = _action(pool, weights, resends=pool.retry_posts)
    routes = [{"match": {"prefix": "/"}, "route": last}]
    if (action := _action(pool, weights, resends=True)) != last:
        not_posts = [
            {"name": ":method", "string_match": {"exact": method}, "invert_match": True}
            for method in ("POST", "PATCH")
        ]
        routes.insert(0, {"match": {"prefix": "/", "headers": not_posts}, "route": action})
    return {"routes": routes}


def _write(contents: Contents) -> str:
    lines = comments.heading(contents.figures, contents.warnings)
    lines += yaml_lines({"static_resources": {"clusters": [_cluster(*each) for each in contents.pools]}})
    for pool, weights in contents.pools:
        lines += comments.set_apart(
            "Failover also needs this, in your virtual host:", yaml_lines(_routes(pool, weights))
        )
    return "\n".join(lines) + "\n"


ENVOY = Target(
    title="Envoy",
    variant="envoy",
    rules={"round_robin": _WEIGHTS, "least_connections": _WEIGHTS},
    substitutes={
        "random": ("round_robin", "its RANDOM ignores weights"),
        "two_choices": ("least_connections", "its LEAST_REQUEST stands for both"),
    },
    checks_actively=True,
    failover=failover.actively_checked,
    check=_check,
    caveats=_caveats,
    write=_write,
)
