"""What each balancer can do with weights, and how its configuration is written."""

import json
import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import yaml

from app.balancers.pools import Backend, Pool

Format = Literal["nginx", "haproxy", "route53", "litellm"]
# Each pool with the weights of its backends.
Weighted = list[tuple[Pool, list[int]]]

ROUTE53_COMMENT_LENGTH = 256
_RECORD_TYPES = {"ipv4": "A", "ipv6": "AAAA", "name": "CNAME"}


@dataclass(frozen=True)
class Target:
    title: str
    highest_weight: int
    has_standbys: bool
    """Whether a backend can be kept for when all the others are down."""
    refuses_when_all_down: bool
    caveat: str
    write: Callable[[Weighted, list[str], list[str]], str]
    """From the pools, the figures and the warnings."""
    media_type: str = "text/plain"


def _inert(note: str) -> str:
    """Notes quote users' names. Nothing that ends a line, or means anything to a parser, gets through."""
    return re.sub(r"[^A-Za-z0-9 _.,:%()'/=+?-]", "?", note.replace(";", ","))


def _comments(figures: list[str], warnings: list[str]) -> list[str]:
    notes = [*figures, *(f"Warning: {warning}" for warning in warnings)]
    wrapper = textwrap.TextWrapper(100, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False)
    return [line for note in notes for line in wrapper.wrap(_inert(note))]


def _servers(pool: Pool, weights: list[int], socket_prefix: str) -> Iterator[tuple[Backend, str, int]]:
    for backend, weight in zip(pool.backends, weights, strict=True):
        address = backend.address
        assert address is not None
        yield (
            backend,
            socket_prefix + address.host if address.kind == "socket" else address.host_and_port,
            weight,
        )


def _nginx(pools: Weighted, figures: list[str], warnings: list[str]) -> str:
    lines = _comments(figures, warnings)
    for pool, weights in pools:
        lines += [f"upstream {pool.name} {{", "    random;"]
        for backend, place, weight in _servers(pool, weights, "unix:"):
            lines.append(f"    server {place} weight={weight};  # {backend.label}")
        lines.append("}")
    return "\n".join(lines) + "\n"


def _haproxy(pools: Weighted, figures: list[str], warnings: list[str]) -> str:
    lines = _comments(figures, warnings)
    for pool, weights in pools:
        # Plain `random` draws twice and takes the less busy, which is not the split that was optimised.
        lines += [f"backend {pool.name}", "    balance random(1)", "    option redispatch"]
        standbys = weights.count(0)
        if standbys:
            lines.append("    option allbackups")
        for backend, place, weight in _servers(pool, weights, "unix@"):
            # A server of weight 0 would never get a job. Several backups need large weights to share evenly.
            setting = f"{weight} check" if weight else f"{256 if standbys > 1 else 1} check backup"
            lines.append(f"    server {backend.label} {place} weight {setting}")
    return "\n".join(lines) + "\n"


def _route53(pools: Weighted, figures: list[str], warnings: list[str]) -> str:
    changes = [
        {
            "Action": "UPSERT",
            "ResourceRecordSet": {
                "Name": pool.name,
                "Type": _RECORD_TYPES[backend.address.kind],
                "SetIdentifier": backend.label,
                "Weight": weight,
                "TTL": 60,
                "ResourceRecords": [{"Value": backend.address.host}],
            },
        }
        for pool, weights in pools
        for backend, weight in zip(pool.backends, weights, strict=True)
        if backend.address
    ]
    notes = _inert(f"{figures[0]} Warnings ({len(warnings)}): {' '.join(warnings)}")
    comment = textwrap.shorten(notes, ROUTE53_COMMENT_LENGTH, placeholder=" ...")
    return json.dumps({"Comment": comment, "Changes": changes}, indent=2) + "\n"


def _litellm(pools: Weighted, figures: list[str], warnings: list[str]) -> str:
    deployments = [
        {
            "model_name": pool.name,
            "litellm_params": {
                "model": backend.label,
                **({"api_base": backend.address.url} if backend.address else {}),
                "weight": weight,
            },
        }
        for pool, weights in pools
        for backend, weight in zip(pool.backends, weights, strict=True)
    ]
    document = {"model_list": deployments, "router_settings": {"routing_strategy": "simple-shuffle"}}
    return "\n".join([*_comments(figures, warnings), yaml.safe_dump(document, sort_keys=False)])


TARGETS: dict[Format, Target] = {
    "nginx": Target(
        "nginx",
        highest_weight=1_000_000,
        has_standbys=False,
        refuses_when_all_down=True,
        caveat="nginx learns of an outage only from failed requests, which it retries elsewhere. "
        "The figures leave out both the delay and the retries.",
        write=_nginx,
    ),
    "haproxy": Target(
        "HAProxy",
        highest_weight=256,
        has_standbys=True,
        refuses_when_all_down=True,
        caveat="HAProxy draws on a hash ring, so real shares stray by a point or so, and small weights are "
        "uneven. The figures leave out that, retries, and the seconds that its checks take to see an outage.",
        write=_haproxy,
    ),
    "route53": Target(
        "Route 53",
        highest_weight=255,
        has_standbys=True,
        refuses_when_all_down=False,
        caveat="Add a HealthCheckId to each record, or Route 53 keeps sending jobs to nodes that are down. "
        "It splits lookups, not jobs, and the figures leave out DNS caching.",
        write=_route53,
        media_type="application/json",
    ),
    "litellm": Target(
        "LiteLLM",
        highest_weight=1_000_000,
        # Some releases divide by zero once every healthy deployment has weight 0.
        has_standbys=False,
        refuses_when_all_down=True,
        caveat="Each model is its node's name, so check it and add the api_key. LiteLLM learns of an outage "
        "from failed calls, and the figures leave out its retries and cooldowns.",
        write=_litellm,
    ),
}
