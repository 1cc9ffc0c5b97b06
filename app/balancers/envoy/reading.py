"""An Envoy cluster as a pool, from a bootstrap file, a list of resources or a lone cluster (API v3)."""

import re
from dataclasses import replace
from typing import Any

from app.balancers import config
from app.balancers.comments import is_ours
from app.balancers.config import Config, ConfigNode, State
from app.balancers.documents import Section, is_templated, mapping, mappings, word
from app.balancers.envoy.clusters import Cluster, Route
from solver.errors import Invalid
from solver.system import Dispatch
from solver.system.stage import MAX_RETRIES

SIGN = re.compile(
    r"\b(?:load_?assignment|lb_?endpoints|static_?resources|eds_?cluster_?config)[\"']?\s*:", re.IGNORECASE
)

_RULES: dict[str, Dispatch] = {
    "ROUND_ROBIN": "round_robin",
    "LEAST_REQUEST": "least_connections",
    "RANDOM": "random",
}
_HASHES = ("RING_HASH", "MAGLEV")
_DEFAULT_TIMEOUT = 15.0
# The conditions for a retry that can follow work that was done.
_AFTER_WORK = {"5xx", "gateway-error", "reset", "retriable-4xx", "deadline-exceeded", "internal", "cancelled"}


def read(text: str, name: str | None) -> Config:
    cluster, warnings = Cluster.find(text, name), list[str]()
    servers = _servers(cluster, is_ours(text), warnings)
    policy = cluster.policy
    if policy not in (*_RULES, *_HASHES):
        raise Invalid(f"lb_policy must be one of {', '.join([*_RULES, *_HASHES])}.")
    sticky = policy if policy in _HASHES else "stateful_session" if cluster.keeps_sessions else None
    if (
        policy == "RANDOM"
        and not cluster.weighs_localities
        and len({each.weight for each in servers} - {0}) > 1
    ):
        warnings.append("Envoy's RANDOM ignores weights, so they were read as equal.")
        servers = [replace(each, weight=min(each.weight, 1)) for each in servers]
    pool_fields = {
        "balancer": "envoy",
        **_rule(cluster, sticky, warnings),
        **_checks(cluster.section, is_ours(text), warnings),
        **_retries(cluster, warnings),
    }
    warnings += _left_out(cluster)
    if "load_assignment" not in cluster.section:
        warnings.append("The file has only endpoints, so the cluster is taken to have Envoy's defaults.")
    paths = (mapping(each, "http_health_check").get("path") for each in cluster.checks)
    return Config(
        format="envoy",
        name=cluster.name,
        nodes=config.in_service(servers),
        servers=servers,
        pool_fields=pool_fields,
        warnings=warnings,
        retry_posts=bool(cluster.routes) and all(map(_repeats_work, cluster.routes)),
        retries_only_refusals=not (cluster.routes and _conditions(cluster.routes[0]) & _AFTER_WORK),
        health_path=config.public_path(word(next(paths, None))),
        protocol="tcp" if cluster.proxies and not cluster.routes else "http2" if cluster.is_http2 else "http",
        sticky=sticky,
        uses_weights=policy != "RANDOM",
        kept_rule=_kept_rule(cluster),
        obstacle=config.TEMPLATE if is_templated(cluster.groups) else None,
    )


def _servers(cluster: Cluster, ours: bool, warnings: list[str]) -> list[ConfigNode]:
    priorities = [config.whole(group.get("priority", 0), "priority") for group in cluster.groups]
    servers: list[ConfigNode] = []
    for group, priority in zip(cluster.groups, priorities, strict=True):
        hosts = mappings(group.get("lb_endpoints"))
        weights = [_weight(host, 1) for host in hosts]
        are_off = [host.get("health_status") in ("UNHEALTHY", "DRAINING", "TIMEOUT") for host in hosts]
        total = sum(weight for weight, is_off in zip(weights, are_off, strict=True) if not is_off)
        scale = _weight(group, 0) / total if cluster.weighs_localities and total else 1
        for host, weight, is_off in zip(hosts, weights, are_off, strict=True):
            address = _address(mapping(host, "endpoint", "address"))
            label = mapping(host, "metadata", "filter_metadata", "apportion").get("name")
            # Earlier releases wrote a node's name as its hostname.
            name = word(label or (mapping(host, "endpoint").get("hostname") if ours else None))
            is_standby = priority > min(priorities) or host.get("health_status") == "DEGRADED"
            state: State = "drained" if is_off or not scale else "backup" if is_standby else "active"
            servers.append(
                ConfigNode(
                    name=name or address or f"host{len(servers) + 1}",
                    address=address,
                    weight=weight * scale,
                    written_weight=weight,
                    state=state,
                )
            )
    policy = mapping(cluster.section, "load_assignment", "policy")
    factor = config.whole(policy.get("overprovisioning_factor", 140), "overprovisioning_factor")
    if len(set(priorities)) > 1 and factor < 100 * sum(each.state == "active" for each in servers):
        warnings.append(
            "Lower priorities were read as standbys, but Envoy turns to them before all are down."
        )
    servers = config.named_servers(servers, warnings)
    warnings += config.unread_addresses(servers)
    return servers


def _weight(section: Section, default: int) -> int:
    return config.weight(
        section.get("load_balancing_weight", default), "load_balancing_weight", lowest=default
    )


def _rule(cluster: Cluster, sticky: str | None, warnings: list[str]) -> dict[str, Any]:
    if sticky:
        warnings.append(config.sticky(sticky))
        return {"dispatch": "random"}
    if cluster.weighs_localities:
        warnings.append(
            "Envoy first picks a locality by its weight, in turn, and applies lb_policy only within it. So "
            "the rule was read as round_robin, and the figures leave out what it does within a locality."
        )
        return {"dispatch": "round_robin"}
    fields: dict[str, Any] = {"dispatch": _RULES[cluster.policy]}
    if (count := cluster.least_request.get("choice_count", 2)) != 2:
        fields["choice_count"] = config.whole(count, "choice_count", lowest=2)
    return fields


def _kept_rule(cluster: Cluster) -> str | None:
    if cluster.weighs_localities:
        return "would apply only within each locality, while the cluster has locality weights"
    if "load_assignment" not in cluster.section:
        return "would have to be set in the cluster, and this file has only its endpoints"
    if cluster.typed_policy:
        return "would replace the settings in the cluster's load_balancing_policy"
    return "would end the cluster's slow start" if "slow_start_config" in cluster.rule_settings else None


def _left_out(cluster: Cluster) -> list[str]:
    section = cluster.section
    parts = (section, cluster.rule_settings, mapping(section, "common_lb_config"))
    settings = ("active_request_bias", "selection_method", "slow_start_config", "zone_aware_lb_config")
    names = [each for each in (*settings, "lb_subset_config") if any(each in part for part in parts)]
    limits = mapping(section, "circuit_breakers")
    thresholds = (
        each for kind in ("thresholds", "per_host_thresholds") for each in mappings(limits.get(kind))
    )
    if any(isinstance(value, int) and value < 1_024 for each in thresholds for value in each.values()):
        names.append("circuit_breakers")
    names += ["weighted_clusters"] * any(route.is_shared for route in cluster.routes)
    remark = "These also decide where jobs go, or which are refused, but the model leaves them out"
    return [f"{remark}: {', '.join(names)}."] if names else []


def _address(address: Section) -> str | None:
    if path := word(mapping(address.get("pipe")).get("path")):
        return config.public_address(f"unix:{path}")
    socket = mapping(address.get("socket_address"))
    host, port = word(socket.get("address")) or "", word(socket.get("port_value"))
    return config.public_address((f"[{host}]" if ":" in host else host) + (f":{port}" if port else ""))


def _checks(cluster: Section, ours: bool, warnings: list[str]) -> dict[str, Any]:
    """The delay is the longest that the checks take to see a host refuse connections."""
    checks = mappings(cluster.get("health_checks"))
    if not checks and "outlier_detection" not in cluster:
        warnings.append(config.NO_CHECKS)
        return {"strategy": "fixed"}
    panic = mapping(cluster.get("common_lb_config")).get("healthy_panic_threshold", {"value": 50})
    if share := config.number(mapping(panic).get("value", 0), "healthy_panic_threshold"):
        warnings.append(
            f"With under {share:g}% of hosts healthy Envoy uses them all, but the model does not."
        )
    if not checks:
        warnings.append(config.PASSIVE_CHECKS.format(title="Envoy"))
        return {}
    interval, patience = (_seconds(checks[0].get(key), f"A check's {key}") for key in ("interval", "timeout"))
    # Where nodes hang, our exports count each check's short timeout towards the delay.
    waited = patience if ours and patience < 3 * interval else 0.0
    failures = config.whole(checks[0].get("unhealthy_threshold", 1), "unhealthy_threshold")
    return {"detection_delay": round(failures * (interval + waited), 6)}


def _retries(cluster: Cluster, warnings: list[str]) -> dict[str, Any]:
    """The broadest route's retries, and the longest of the routes' timeouts."""
    if cluster.proxies and not cluster.routes:
        warnings.append("The cluster is behind a TCP proxy, so a job is a whole connection.")
        attempts = config.whole(
            cluster.proxies[0].get("max_connect_attempts", 1), "max_connect_attempts", lowest=1
        )
        return {"retries": min(attempts - 1, MAX_RETRIES)}
    if not cluster.routes:
        warnings.append("No route here leads to the cluster, so its retries and timeout are unknown.")
        return {}
    counts, timeouts = [], []
    for route in cluster.routes:
        policy = route.retry_policy
        counts.append(
            config.whole(policy.get("num_retries", 1), "num_retries") * bool(policy.get("retry_on"))
        )
        whole = _seconds(route.action.get("timeout", f"{_DEFAULT_TIMEOUT}s"), "The route's timeout")
        each_try = _seconds(policy.get("per_try_timeout"), "per_try_timeout")
        timeouts.append(min(filter(None, (whole, each_try)), default=0.0))
    first = cluster.routes[0]
    if len(set(zip(counts, timeouts, strict=True))) > 1:
        warnings.append(
            "Routes to the cluster differ in retries or timeouts. The broadest one's retries were read, and "
            "the longest timeout."
        )
    if all(timeouts) and max(timeouts) == _DEFAULT_TIMEOUT and "timeout" not in first.action:
        warnings.append("The route sets no timeout, so Envoy cuts a job off after its default of 15 s.")
    if counts[0] and "retry_host_predicate" not in first.retry_policy:
        warnings.append("Without previous_hosts Envoy may retry the same host; the model tries another.")
    if counts[0] and not _conditions(first) & _AFTER_WORK:
        warnings.append("Envoy retries only jobs that a node refused here; the model retries any lost job.")
    return {"retries": min(counts[0], MAX_RETRIES)} | ({"timeout": max(timeouts)} if all(timeouts) else {})


def _conditions(route: Route) -> set[str]:
    return {each.strip() for each in (word(route.retry_policy.get("retry_on")) or "").split(",")}


def _repeats_work(route: Route) -> bool:
    return bool(_conditions(route) & _AFTER_WORK) and "retriable_request_headers" not in route.retry_policy


def _seconds(duration: object, what: str) -> float:
    """0 if it is not set."""
    if isinstance(duration, dict):
        return (
            config.whole(duration.get("seconds", 0), what)
            + config.whole(duration.get("nanos", 0), what) / 1e9
        )
    if duration is None or config.is_variable(duration):
        return 0.0
    if not (match := re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]*)?|\.[0-9]+)s", word(duration) or "")):
        raise Invalid(f"{what} must be a time in seconds, such as 0.5s.")
    return float(match[1])
