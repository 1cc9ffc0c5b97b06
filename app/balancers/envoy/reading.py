"""An Envoy cluster as a pool, from a bootstrap file, a list of resources or a lone cluster (API v3)."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from app.balancers import config
from app.balancers.comments import directives_apart, is_ours
from app.balancers.config import Config, ConfigNode
from app.balancers.documents import MAX_DEPTH, load, mapping, mappings, word
from solver.errors import Invalid, Unreadable
from solver.system.stage import MAX_RETRIES

SIGN = re.compile(r"\b(?:load_?assignment|static_?resources|eds_?cluster_?config)[\"']?\s*:", re.IGNORECASE)

Section = dict[str, Any]

_RULES = {"ROUND_ROBIN": "round_robin", "LEAST_REQUEST": "least_connections", "RANDOM": "random"}
_HASHES = ("RING_HASH", "MAGLEV")
_DISCOVERED = " Endpoints that come by EDS are not in it."


def read(text: str, name: str | None) -> Config:
    sections = list(_sections(_normalised(load(text))))
    clusters = {
        word(each.get("name")) or "cluster": each
        for each in sections
        if any(mappings(group.get("lb_endpoints")) for group in _groups(each))
    }
    name = config.chosen_pool(clusters, name, "cluster", _DISCOVERED)
    cluster, warnings = clusters[name], list[str]()
    nodes = _nodes(cluster, is_ours(text), warnings)
    policy = _policy(cluster)
    if policy in _HASHES:
        warnings.append(config.hashed(policy))
    if policy == "RANDOM" and len({node.weight for node in nodes} - {0}) > 1:
        warnings.append("Envoy's RANDOM ignores weights, so they were read as equal.")
        nodes = [replace(node, weight=min(node.weight, 1)) for node in nodes]
    routes = _routes(sections, name) or _routes(list(_sections(load(directives_apart(text)))), name)
    pool_fields = {
        "balancer": "envoy",
        "dispatch": _RULES.get(policy, "random"),
        **_checks(cluster, is_ours(text), warnings),
        **_retries(routes, warnings),
    }
    paths = (
        mapping(each.get("http_health_check")).get("path") for each in mappings(cluster.get("health_checks"))
    )
    return Config(
        format="envoy",
        name=name,
        nodes=nodes,
        pool_fields=pool_fields,
        warnings=warnings,
        retry_posts=bool(routes) and all(map(_repeats_work, routes)),
        health_path=config.public_path(word(next(paths, None))),
    )


def _normalised(value: Any, depth: int = 0) -> Any:
    """Envoy takes lbPolicy for lb_policy, 80.0 for 80, and null for a field's default."""
    if depth > MAX_DEPTH:
        raise Unreadable(f"The file is nested more than {MAX_DEPTH} levels deep.")
    if isinstance(value, dict):
        return {
            re.sub("[A-Z]", lambda letter: f"_{letter[0].lower()}", key): _normalised(part, depth + 1)
            for key, part in value.items()
            if part is not None
        }
    if isinstance(value, list):
        return [_normalised(part, depth + 1) for part in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _sections(value: Any) -> Iterator[Section]:
    if isinstance(value, dict):
        yield value
    for part in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _sections(part)


def _groups(cluster: Section) -> list[Section]:
    return mappings(mapping(cluster.get("load_assignment")).get("endpoints"))


def _nodes(cluster: Section, named_by_hostname: bool, warnings: list[str]) -> list[ConfigNode]:
    groups = _groups(cluster)
    priorities = [config.whole(group.get("priority", 0), "priority") for group in groups]
    by_locality = "locality_weighted_lb_config" in mapping(cluster.get("common_lb_config"))
    nodes: list[ConfigNode] = []
    switched_off = []
    for group, priority in zip(groups, priorities, strict=True):
        hosts = mappings(group.get("lb_endpoints"))
        weights = [_weight(host, 1) for host in hosts]
        scale = _weight(group, 0) / sum(weights) if by_locality and hosts else 1
        for host, weight in zip(hosts, weights, strict=True):
            endpoint = mapping(host.get("endpoint"))
            address = _address(mapping(endpoint.get("address")))
            name = (
                (named_by_hostname and word(endpoint.get("hostname"))) or address or f"host{len(nodes) + 1}"
            )
            if host.get("health_status") in ("UNHEALTHY", "DRAINING", "TIMEOUT"):
                switched_off.append(name)
            else:
                is_standby = priority > min(priorities)
                nodes.append(
                    ConfigNode(name=name, address=address, weight=0 if is_standby else weight * scale)
                )
    policy = mapping(mapping(cluster.get("load_assignment")).get("policy"))
    factor = config.whole(policy.get("overprovisioning_factor", 140), "overprovisioning_factor")
    if len(set(priorities)) > 1 and factor < 100 * sum(node.weight > 0 for node in nodes):
        warnings.append(
            "Lower priorities were read as standbys, but Envoy turns to them before all are down."
        )
    nodes = config.in_service(nodes, switched_off, warnings)
    warnings += config.unread_addresses(nodes)
    return nodes


def _weight(section: Section, default: int) -> int:
    return config.whole(
        section.get("load_balancing_weight", default), "load_balancing_weight", lowest=default
    )


def _address(address: Section) -> str | None:
    if path := word(mapping(address.get("pipe")).get("path")):
        return config.public_address(f"unix:{path}")
    socket = mapping(address.get("socket_address"))
    host, port = word(socket.get("address")) or "", word(socket.get("port_value"))
    return config.public_address((f"[{host}]" if ":" in host else host) + (f":{port}" if port else ""))


def _policy(cluster: Section) -> str:
    policy = word(cluster.get("lb_policy")) or "ROUND_ROBIN"
    for each in mappings(mapping(cluster.get("load_balancing_policy")).get("policies"))[:1]:
        policy = (word(mapping(each.get("typed_extension_config")).get("name")) or "").rpartition(".")[2]
    if policy.upper() not in (*_RULES, *_HASHES):
        raise Invalid(f"lb_policy must be one of {', '.join([*_RULES, *_HASHES])}.")
    return policy.upper()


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


def _routes(sections: list[Section], name: str) -> list[Section]:
    """The actions that lead to the cluster, each with its virtual host's retry policy unless it has one."""
    return [
        {"retry_policy": host.get("retry_policy")} | action
        for host in sections
        for route in mappings(host.get("routes"))
        if word((action := mapping(route.get("route"))).get("cluster")) == name
    ]


def _retries(routes: list[Section], warnings: list[str]) -> dict[str, Any]:
    found = []
    for route in routes:
        policy = mapping(route.get("retry_policy"))
        retries = config.whole(policy.get("num_retries", 1), "num_retries") if policy.get("retry_on") else 0
        timeout = _seconds(policy.get("per_try_timeout"), "per_try_timeout")
        timeout = timeout or _seconds(route.get("timeout"), "The route's timeout")
        found.append({"retries": min(retries, MAX_RETRIES)} | ({"timeout": timeout} if timeout else {}))
    if not found:
        warnings.append("No route here leads to the cluster, so its retries and timeout are unknown.")
        return {}
    if any(other != found[0] for other in found):
        warnings.append("Routes to the cluster differ in retries or timeouts. The first was read.")
    if found[0]["retries"] and "retry_host_predicate" not in routes[0]["retry_policy"]:
        warnings.append("Without previous_hosts Envoy may retry the same host; the model tries another.")
    return found[0]


def _repeats_work(route: Section) -> bool:
    policy = mapping(route.get("retry_policy"))
    conditions = {each.strip() for each in (word(policy.get("retry_on")) or "").split(",")}
    return bool(conditions & {"5xx", "gateway-error", "reset"}) and "retriable_request_headers" not in policy


def _seconds(duration: object, what: str) -> float:
    """0 if it is not set."""
    if isinstance(duration, dict):
        return (
            config.whole(duration.get("seconds", 0), what)
            + config.whole(duration.get("nanos", 0), what) / 1e9
        )
    if duration is None:
        return 0.0
    if not (match := re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]*)?|\.[0-9]+)s", word(duration) or "")):
        raise Invalid(f"{what} must be a time in seconds, such as 0.5s.")
    return float(match[1])
