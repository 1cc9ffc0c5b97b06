"""The balancers that a configuration can be written for."""

from dataclasses import replace

from app.balancers import failover
from app.balancers.config import Config
from app.balancers.envoy.writing import ENVOY
from app.balancers.gateway.writing import GATEWAY
from app.balancers.haproxy.writing import HAPROXY
from app.balancers.litellm.writing import LITELLM
from app.balancers.needs import Needs
from app.balancers.nginx.writing import NGINX
from app.balancers.route53 import ROUTE53
from app.balancers.target import Target, WeightRange
from app.balancers.traefik.writing import TRAEFIK
from solver.errors import Invalid
from solver.system import Stage
from solver.wording import either

TARGETS: dict[str, Target] = {
    "nginx": NGINX,
    "haproxy": HAPROXY,
    "envoy": ENVOY,
    "traefik": TRAEFIK,
    "gateway": GATEWAY,
    "route53": ROUTE53,
    "litellm": LITELLM,
}
# nginx's ip_hash has only 6,271 values to deal out among all the units of weight, and a ring grows with them.
_HASHED_TOTAL, _MOST_HASHED = 600, 100


def target_of(format: str) -> Target:
    if format not in TARGETS:
        raise Invalid(f"format must be {either(list(TARGETS))}, not {format!r}.", field="format")
    return TARGETS[format]


def target_for(config: Config) -> Target:
    """The balancer as this file sets it up: with the file's own failover, and no new standbys."""
    target = TARGETS[config.format]
    rules = {rule: replace(weights, has_standbys=False) for rule, weights in target.rules.items()}
    if config.sticky and not target.has_services:
        highest = min(max(_HASHED_TOTAL // len(config.servers), 4), _MOST_HASHED)
        rules[config.dispatch] = WeightRange(highest, has_standbys=False, prefers_small=True)

    def own_failover(needs: Needs) -> Stage:
        if target.has_services:
            return target.failover(needs)
        is_limited = config.format != "litellm" and any(server.queue_limit for server in config.servers)
        return failover.skipping_full_nodes(needs, needs.stage) if is_limited else needs.stage

    is_checked = config.pool_fields.get("strategy") != "fixed"
    return replace(target, rules=rules, failover=own_failover, detects_outages=is_checked)
