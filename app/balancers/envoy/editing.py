"""Edits of an Envoy cluster, and of the routes that lead to it alone."""

from collections.abc import Mapping
from typing import Any

from app.balancers import comments
from app.balancers.config import Config
from app.balancers.document_edits import Changes
from app.balancers.documents import mappings, word
from app.balancers.editor import Editor, Failover
from app.balancers.envoy.clusters import Cluster, Route
from app.balancers.envoy.writing import OTHER_HOSTS, POLICIES, duration
from app.balancers.redaction import redacted, yaml_lines
from app.balancers.source import Edit
from solver.system import Dispatch

_PUBLIC = {
    *(
        "name",
        "type",
        "@type",
        "cluster",
        "cluster_name",
        "lb_policy",
        "dns_lookup_family",
        "address",
        "path",
    ),
    *("prefix", "prefix_rewrite", "protocol", "hostname", "host", "sni", "filename", "alpn_protocols"),
    *("region", "zone", "sub_zone", "health_status", "priority", "codec_client_type", "service_name"),
    *("retry_on", "host_rewrite_literal", "upgrade_type", "header_name", "version", "selection_method"),
    *("stat_prefix", "runtime_key", "method", "san_type", "regex", "retriable_request_headers", "headers"),
}
_NOT_POSTS = {
    "name": ":method",
    "string_match": {"safe_regex": {"regex": "POST|PATCH"}},
    "invert_match": True,
}
# A retry draws until it meets another host. This is enough for weights of 20 to 1.
_DRAWS = 200


class EnvoyEditor(Editor):
    def __init__(self, text: str, config: Config) -> None:
        super().__init__(text, config)
        self.cluster = Cluster.find(text, config.name)

    def weights(self, weights: Mapping[int, int]) -> list[Edit]:
        changes, at = Changes(), 0
        for group in self.cluster.groups:
            hosts = mappings(group.get("lb_endpoints"))
            servers = dict(enumerate(self.config.servers[at : at + len(hosts)], at))
            for (position, server), host in zip(servers.items(), hosts, strict=True):
                if weights.get(position, server.written_weight) != server.written_weight:
                    changes.set(host, "load_balancing_weight", weights[position])
            if self.cluster.weighs_localities and servers.keys() & weights.keys():
                # A host's share is its locality's share times its own within that.
                total = sum(
                    weights.get(position, server.written_weight)
                    for position, server in servers.items()
                    if server.state != "drained"
                )
                changes.set(group, "load_balancing_weight", int(total))
            at += len(hosts)
        return changes.edits

    def rule(self, dispatch: Dispatch) -> list[Edit]:
        changes = Changes()
        if dispatch != self.config.dispatch:
            changes.set(self.cluster.section, "lb_policy", POLICIES[dispatch])
        return changes.edits

    def failover(self, wanted: Failover) -> list[Edit]:
        changes, cluster = Changes(), self.cluster
        if "load_assignment" not in cluster.section:
            return []
        timing = {"interval": duration(wanted.interval), "unhealthy_threshold": wanted.failures}
        if not cluster.checks:
            changes.set(cluster.section, "health_checks", [timing | self._new_check(wanted)])
            if "healthy_panic_threshold" not in cluster.section.get("common_lb_config", ()):
                # By default Envoy ignores health once half the hosts are down.
                changes.set(cluster.section, "common_lb_config", {"healthy_panic_threshold": {"value": 0}})
        elif wanted.quickens_checks:
            for key, value in timing.items():
                changes.set(cluster.checks[0], key, value)
        if "connect_timeout" not in cluster.section:
            changes.set(cluster.section, "connect_timeout", duration(wanted.connect_timeout))
        for proxy in cluster.proxies if wanted.retries else ():
            changes.set(proxy, "max_connect_attempts", (wanted.retries or 0) + 1)
        for route in self._own_routes():
            if wanted.retries or (wanted.repeats_work and self.config.retries_only_refusals):
                changes.set(route.action, "retry_policy", self._retry_policy(route, wanted))
            if wanted.timeout and "per_try_timeout" not in route.retry_policy:
                changes.set(route.action, "timeout", duration(wanted.timeout))
        return changes.edits

    def single_posts(self) -> list[Edit]:
        changes = Changes()
        for route in self._own_routes():
            policy = route.retry_policy
            resends = (word(policy.get("retry_on")) or "connect-failure") != "connect-failure"
            if resends and "retriable_request_headers" not in policy:
                changed = {"retriable_request_headers": [_NOT_POSTS]}
                changes.set(route.action, "retry_policy", _inherited(route) | changed)
        return changes.edits

    def block(self) -> list[str]:
        shown: Any = [redacted(self.cluster.section, _PUBLIC)]
        is_cluster = "load_assignment" in self.cluster.section
        lines = yaml_lines({"static_resources": {"clusters": shown}} if is_cluster else {"resources": shown})
        if routes := self.cluster.routes:
            shown = [
                {"match": each.section.get("match", {}), "route": each.action | _inherited_policy(each)}
                for each in sorted(routes, key=lambda route: route.section.path)
            ]
            lines += comments.set_apart(
                "Used so, in your virtual host:", yaml_lines({"routes": redacted(shown, _PUBLIC)})
            )
        return lines

    def _own_routes(self) -> list[Route]:
        """Not one that other clusters share, nor one in the comments of an earlier export."""
        return [
            route
            for route in self.cluster.routes
            if not route.is_shared and (document := route.section.document) and document.text in self.text
        ]

    def _new_check(self, wanted: Failover) -> dict[str, Any]:
        """Opening a connection suits every protocol. A request must be in the cluster's own."""
        kind: dict[str, Any] = {"tcp_health_check": {}}
        if wanted.health_path and self.config.protocol != "tcp":
            codec = {"codec_client_type": "HTTP2"} if self.config.protocol == "http2" else {}
            kind = {"http_health_check": {"path": wanted.health_path} | codec}
        waits = {"no_traffic_interval": duration(wanted.interval), "timeout": duration(wanted.check_timeout)}
        return waits | {"healthy_threshold": 1} | kind

    def _retry_policy(self, route: Route, wanted: Failover) -> dict[str, Any]:
        """What to add to the route's own. A failed connection can be retried whatever the job is."""
        policy = route.retry_policy
        conditions = word(policy.get("retry_on")) or "connect-failure"
        if wanted.repeats_work and self.config.retries_only_refusals:
            conditions += ",reset,gateway-error"
        added: dict[str, Any] = {"retry_on": conditions}
        added |= {"num_retries": wanted.retries} if wanted.retries else {}
        if "retry_host_predicate" not in policy:
            added |= {"retry_host_predicate": [OTHER_HOSTS], "host_selection_retry_max_attempts": _DRAWS}
        return _inherited(route) | added


def _inherited(route: Route) -> dict[str, Any]:
    """A route's policy replaces its virtual host's, so a new one starts as a copy of that."""
    return {} if "retry_policy" in route.action else _plain(route.retry_policy)


def _inherited_policy(route: Route) -> dict[str, Any]:
    return {"retry_policy": route.retry_policy} if route.retry_policy else {}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    return [_plain(part) for part in value] if isinstance(value, list) else value
