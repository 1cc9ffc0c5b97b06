"""A cluster in an Envoy file, and the routes and TCP proxies that lead to it (API v3)."""

import re
from dataclasses import dataclass
from typing import Self

from app.balancers import config
from app.balancers.comments import directives_apart
from app.balancers.documents import Section, load, mapping, mappings, sections, word

_DISCOVERED = " Endpoints that come by EDS are in a file of their own."
_PROBE = re.compile(r"(?i)\b(?:health\w*|ping|ready[z]?|live[z]?)\b")


@dataclass(frozen=True)
class Route:
    section: Section
    host: Section
    """The virtual host."""

    @property
    def action(self) -> Section:
        return mapping(self.section, "route")

    @property
    def clusters(self) -> list[str | None]:
        shared = mappings(mapping(self.action, "weighted_clusters").get("clusters"))
        return [word(self.action.get("cluster")), *(word(each.get("name")) for each in shared)]

    @property
    def is_shared(self) -> bool:
        return len(self.clusters) > 2

    @property
    def retry_policy(self) -> Section:
        return mapping(self.action if "retry_policy" in self.action else self.host, "retry_policy")

    def breadth(self) -> tuple[bool, int, int]:
        """Least for the route that is likeliest to take most of the jobs."""
        match = mapping(self.section, "match")
        return "prefix" not in match, len(word(match.get("prefix")) or ""), len(match)

    @property
    def is_probe(self) -> bool:
        return bool(
            _PROBE.search(" ".join(word(each) or "" for each in mapping(self.section, "match").values()))
        )


@dataclass(frozen=True)
class Cluster:
    name: str
    section: Section
    routes: list[Route]
    """The broadest first. Those of health checks count only if there is no other."""
    proxies: list[Section]
    keeps_sessions: bool

    @classmethod
    def find(cls, text: str, name: str | None) -> Self:
        found = list(sections(load(text, _snake_case)))
        clusters: dict[str, Section] = {}
        inner = {id(each.get("load_assignment")) for each in found}
        for each in found:
            if id(each) not in inner and any(mappings(group.get("lb_endpoints")) for group in _groups(each)):
                clusters[word(each.get("name") or each.get("cluster_name")) or "cluster"] = each
        name = config.chosen_pool(clusters, name, "cluster", _DISCOVERED)
        routes = _routes(found, name) or _routes(list(sections(load(directives_apart(text)))), name)
        proxies = [each for each in found if "stat_prefix" in each and word(each.get("cluster")) == name]
        keeps_sessions = any("stateful_session" in str(each.get("@type")) for each in found)
        working = [route for route in routes if not route.is_probe] or routes
        return cls(name, clusters[name], sorted(working, key=Route.breadth), proxies, keeps_sessions)

    @property
    def groups(self) -> list[Section]:
        """Its localities and priorities."""
        return _groups(self.section)

    @property
    def checks(self) -> list[Section]:
        return mappings(self.section.get("health_checks"))

    @property
    def typed_policy(self) -> Section:
        """It takes the place of lb_policy and of that policy's settings."""
        policies = mappings(mapping(self.section, "load_balancing_policy").get("policies"))
        return mapping(next(iter(policies), None), "typed_extension_config")

    @property
    def policy(self) -> str:
        typed = (word(self.typed_policy.get("name")) or "").rpartition(".")[2]
        return (typed or word(self.section.get("lb_policy")) or "ROUND_ROBIN").upper()

    @property
    def rule_settings(self) -> Section:
        if self.typed_policy:
            return mapping(self.typed_policy, "typed_config")
        return mapping(self.section, f"{self.policy.lower()}_lb_config")

    @property
    def least_request(self) -> Section:
        """Also while another policy is in force, since they apply as soon as this one is chosen."""
        return self.rule_settings if self.typed_policy else mapping(self.section, "least_request_lb_config")

    @property
    def weighs_localities(self) -> bool:
        rule = self.rule_settings
        places = (mapping(self.section, "common_lb_config"), mapping(rule, "locality_lb_config"), rule)
        priorities = [group.get("priority", 0) for group in self.groups]
        has_several = any(priorities.count(each) > 1 for each in priorities)
        return has_several and any("locality_weighted_lb_config" in each for each in places)

    @property
    def is_http2(self) -> bool:
        return any("http2_protocol_options" in each for each in sections(self.section))


def _snake_case(key: str) -> str:
    """Envoy takes lbPolicy for lb_policy."""
    return re.sub("[A-Z]", lambda letter: f"_{letter[0].lower()}", key)


def _groups(cluster: Section) -> list[Section]:
    """A file of endpoints for EDS has the assignment alone."""
    return mappings((mapping(cluster, "load_assignment") or cluster).get("endpoints"))


def _routes(found: list[Section], name: str) -> list[Route]:
    routes = (Route(each, host) for host in found for each in mappings(host.get("routes")))
    return [route for route in routes if name in route.clusters]
