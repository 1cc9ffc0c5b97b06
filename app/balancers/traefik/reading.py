"""A Traefik service as a pool. Defaults are those of 3.7."""

import re
from typing import Any

from app.balancers import config
from app.balancers.addresses import parse_address
from app.balancers.config import Config, ConfigNode
from app.balancers.documents import Section, is_templated, mapping, mappings, word
from app.balancers.traefik.services import Service
from app.balancers.traefik.writing import STRATEGIES
from solver.errors import Invalid
from solver.system import Dispatch
from solver.system.stage import MAX_RETRIES

SIGN = re.compile(
    r"(?i)\bloadBalancer[\"']?\s*:\s*\{?\s*[\"']?(?!ingress)[a-z]|\.loadBalancer[].]|\bweighted[\"']?\s*[]:.]"
)

_REVIVES = "ignores weights, and so would send jobs to the servers of weight 0"
_RULES: dict[str, Dispatch] = {strategy: dispatch for dispatch, strategy in STRATEGIES.items()}


def read(text: str, name: str | None) -> Config:
    service, warnings = Service.find(text, name), list[str]()
    balancer = service.balancer
    strategy = word(balancer.get("strategy")) or "wrr"
    if strategy not in (*_RULES, "hrw"):
        raise Invalid(f"strategy must be one of {', '.join(_RULES)}, hrw.")
    sticky = "sticky" if "sticky" in balancer.spellings else "hrw" if strategy == "hrw" else None
    warnings += [config.sticky(sticky)] if sticky else []
    takes_weights = service.is_weighted or service.protocol == "http"
    uses_weights = takes_weights and strategy != "p2c"
    servers = config.named_servers(
        [_server(service, at, each, uses_weights) for at, each in enumerate(service.members, 1)], warnings
    )
    if strategy == "p2c" and len({each.written_weight for each in servers} - {0}) > 1:
        warnings.append("Traefik's p2c ignores weights, so they were read as equal.")
    if service.protocol != "http":
        warnings.append(f"The service is for {service.protocol}, so a job is a whole connection.")
    if service.is_weighted:
        warnings.append("Each service that the weighted one chooses among was read as one node.")
    else:
        warnings += config.unread_addresses(servers)
    obstacle = config.TEMPLATE if is_templated(service.members) else None
    if not takes_weights:
        obstacle = f"Traefik's {service.protocol} servers take no weights. Put each in a weighted service"
    elif sticky and not uses_weights:
        obstacle = "the pool is sticky, and its strategy p2c ignores weights"
    retry = next(map(service.retries, service.routers), Section())
    is_http2 = any(str(each.get("url")).startswith("h2c:") for each in service.members)
    return Config(
        format="traefik",
        name=service.name,
        nodes=config.in_service(servers),
        servers=servers,
        pool_fields={
            "balancer": "traefik",
            "dispatch": "random" if sticky else _RULES[strategy],
            **_checks(service, warnings),
            **_retries(service, retry, warnings),
        },
        warnings=warnings,
        retry_posts=retry.get("retrynonidempotentmethod") is True,
        retries_only_refusals="status" not in retry,
        health_path=config.public_path(word(mapping(balancer, "healthcheck").get("path"))),
        protocol="http2" if is_http2 else service.protocol,
        sticky=sticky,
        uses_weights=uses_weights,
        kept_rule="is not one that a weighted service can have" if service.is_weighted else None,
        barred_rules={"two_choices": _REVIVES} if any(each.state == "drained" for each in servers) else {},
        obstacle=obstacle,
    )


def _server(service: Service, position: int, member: Section, uses_weights: bool) -> ConfigNode:
    name, places = None, [member]
    if service.is_weighted:
        name = word(member.get("name"))
        places = mappings(mapping(service.named("services", name), "loadbalancer").get("servers"))
    written = word(places[0].get("url") or places[0].get("address")) if len(places) == 1 else None
    found = parse_address(config.public_address(re.sub("^h2c:", "http:", written or "")) or "")
    address = found.host_and_port if found else None
    weight = config.weight(member.get("weight", 1), "weight")
    return ConfigNode(
        name=name or address or f"server{position}",
        address=address,
        weight=weight if uses_weights else 1,
        written_weight=weight,
        # p2c uses even a server of weight 0.
        state="drained" if (uses_weights and not weight) or member.get("fenced") is True else "active",
    )


def _checks(service: Service, warnings: list[str]) -> dict[str, Any]:
    """One failed check takes a server out of service."""
    balancers = [service.balancer]
    if service.is_weighted and "healthcheck" in service.balancer.spellings:
        balancers = [
            mapping(service.named("services", each.get("name")), "loadbalancer") for each in service.members
        ]
    if checks := [mapping(each, "healthcheck") for each in balancers if mapping(each, "healthcheck")]:
        return {
            "detection_delay": max(
                config.go_seconds(each.get("interval"), "interval") or 30.0 for each in checks
            )
        }
    if any("passivehealthcheck" in each.spellings for each in balancers):
        warnings.append(config.PASSIVE_CHECKS.format(title="Traefik"))
        return {}
    warnings.append(config.NO_CHECKS)
    return {"strategy": "fixed"}


def _retries(service: Service, retry: Section, warnings: list[str]) -> dict[str, Any]:
    attempts = config.whole(retry.get("attempts", 1), "attempts")
    if not service.routers:
        warnings.append("No router here leads to the service, so it is taken to have no retries.")
    if attempts > 1:
        warnings.append(
            "Traefik retries only some failures, such as a refused connection, and may try the same server "
            "again. The model retries any lost job, at another."
        )
    transport = service.named("serverstransports", service.balancer.get("serverstransport"))
    written = mapping(transport, "forwardingtimeouts").get("responseheadertimeout")
    timeout = config.go_seconds(written, "responseHeaderTimeout")
    warnings += [config.idle_limit("responseHeaderTimeout")] if timeout else []
    return {"retries": min(max(attempts - 1, 0), MAX_RETRIES)} | ({"timeout": timeout} if timeout else {})
