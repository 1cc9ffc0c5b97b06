"""The balancers that a configuration can be written for."""

from app.balancers.envoy.writing import ENVOY
from app.balancers.haproxy.writing import HAPROXY
from app.balancers.litellm.writing import LITELLM
from app.balancers.nginx.writing import NGINX
from app.balancers.route53 import ROUTE53
from app.balancers.target import Target
from solver.errors import Invalid
from solver.wording import either

TARGETS: dict[str, Target] = {
    "nginx": NGINX,
    "haproxy": HAPROXY,
    "envoy": ENVOY,
    "route53": ROUTE53,
    "litellm": LITELLM,
}


def target_of(format: str) -> Target:
    if format not in TARGETS:
        raise Invalid(f"format must be {either(list(TARGETS))}, not {format!r}.", field="format")
    return TARGETS[format]
