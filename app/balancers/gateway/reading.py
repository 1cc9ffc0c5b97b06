"""One rule of an HTTPRoute as a pool whose nodes are Services (gateway.networking.k8s.io/v1)."""

import re
from dataclasses import dataclass
from typing import Self

from app.balancers import config
from app.balancers.config import Config, ConfigNode
from app.balancers.documents import Section, is_templated, load, mapping, mappings, sections, word
from solver.errors import Invalid

SIGN = re.compile(r"\bkind[\"']?\s*:\s*[\"']?HTTPRoute\b")


@dataclass(frozen=True)
class RouteRule:
    name: str
    route: Section
    section: Section

    @classmethod
    def find(cls, text: str, name: str | None) -> Self:
        """A route goes by its name. If several of its rules split traffic, each is ROUTE/RULE."""
        found = {}
        for route in (each for each in sections(load(text)) if each.get("kind") == "HTTPRoute"):
            own = word(mapping(route, "metadata").get("name")) or "route"
            own += f".{mapping(route, 'metadata').get('namespace')}" if own in found else ""
            rules = list(enumerate(mappings(mapping(route, "spec").get("rules")), 1))
            sizes = [len(mappings(rule.get("backendRefs"))) for _, rule in rules]
            kept = [each for each, size in zip(rules, sizes, strict=True) if size >= min(max(sizes), 2) > 0]
            for number, rule in kept:
                key = own if len(kept) == 1 else f"{own}/{word(rule.get('name')) or number}"
                found[key] = cls(key, route, rule)
        splitting = {key: each for key, each in found.items() if len(each.backends) > 1 or key == name}
        return found[config.chosen_pool(splitting or found, name, "route")]

    @property
    def backends(self) -> list[Section]:
        return mappings(self.section.get("backendRefs"))


def read(text: str, name: str | None) -> Config:
    rule, warnings = RouteRule.find(text, name), list[str]()
    servers = config.named_servers(list(map(_service, rule.backends)), warnings)
    warnings.append(
        "Each node of a route is a Service, and none takes over another's share while it is down. A node "
        "with a count stands for the pods of one."
    )
    if "retry" in rule.section:
        warnings.append("The rule's retries stay within one Service, and the model leaves them out.")
    sticky = "sessionPersistence" if "sessionPersistence" in rule.section else None
    warnings += [config.sticky(sticky)] if sticky else []
    limits = mapping(rule.section, "timeouts")
    timeout = min(
        filter(None, (config.go_seconds(limits.get(key), key) for key in ("request", "backendRequest"))),
        default=0,
    )
    return Config(
        format="gateway",
        name=rule.name,
        nodes=config.in_service(servers),
        servers=servers,
        pool_fields={"dispatch": "random"} | ({"timeout": timeout} if timeout else {}),
        warnings=warnings,
        sticky=sticky,
        obstacle=config.TEMPLATE if is_templated(rule.backends) else None,
    )


def _service(reference: Section) -> ConfigNode:
    if not (name := word(reference.get("name"))):
        raise Invalid("A backendRef needs a name.")
    host = ".".join(filter(None, [name, word(reference.get("namespace"))]))
    port, weight = word(reference.get("port")), config.weight(reference.get("weight", 1), "weight")
    return ConfigNode(
        name=name,
        address=config.public_address(f"{host}:{port}" if port else host),
        weight=weight,
        written_weight=weight,
        state="active" if weight else "drained",
    )
