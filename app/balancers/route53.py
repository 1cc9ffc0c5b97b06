"""Route 53: a change batch of weighted records."""

import ipaddress
import json
import math
import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace

from app.balancers.comments import inert
from app.balancers.needs import Needs
from app.balancers.pools import Backend, Pool, refuse_sockets, remark
from app.balancers.target import Contents, Target, WeightRange
from solver.errors import Unsupported
from solver.system import Stage

# From Route 53's quotas. A batch takes 1,000 records and 32,000 characters, and an UPSERT counts twice.
MAX_RECORDS, MAX_UPSERTS, MAX_CHARACTERS = 100, 500, 16_000
COMMENT_LENGTH = 256

_RECORD_TYPES = {"ipv4": "A", "ipv6": "AAAA", "name": "CNAME"}
_USUAL_TTL, _SHORTEST_TTL = 60, 5
# The quicker of the two intervals at which Route 53 checks, in seconds.
_CHECK_INTERVAL = 10
_ADD_CHECKS = "Add a HealthCheckId to each record, or Route 53 keeps sending jobs to nodes that are down."
_PRIVATE_DOMAINS = "internal|local|lan|corp|home|private|test"
# A registered domain, such as example.com or example.co.uk, is always the apex of its zone.
_APEX = re.compile(
    rf"[^.]+(?:\.(?!(?:{_PRIVATE_DOMAINS})$)[^.]+|\.(?:ac|co|com|edu|gov|net|org)\.[a-z]{{2}})", re.IGNORECASE
)


def _timing(needs: Needs) -> tuple[int, int]:
    """The failed checks that mark a node down, and the records' TTL: together, the detection delay."""
    if not needs.delay:
        return 3, _USUAL_TTL
    failures = min(max(math.floor(needs.delay / 2 / _CHECK_INTERVAL), 1), 3)
    return failures, min(max(math.floor(needs.delay - failures * _CHECK_INTERVAL), _SHORTEST_TTL), 86_400)


def _failover(needs: Needs) -> Stage:
    failures, ttl = _timing(needs)
    if not needs.delay or failures * _CHECK_INTERVAL + ttl <= needs.delay:
        return needs.stage
    return replace(needs.stage, detection_delay=(failures * _CHECK_INTERVAL + ttl) * needs.second)


def _check(pools: list[Pool]) -> None:
    refuse_sockets(pools, "Route 53")
    sizes = [len(pool.backends) for pool in pools]
    characters = sum(len(backend.address.host) for pool in pools for backend in pool.backends)
    if max(sizes) > MAX_RECORDS or sum(sizes) > MAX_UPSERTS or characters > MAX_CHARACTERS:
        raise Unsupported(
            f"Route 53 takes at most {MAX_RECORDS} weighted records of one name, and in one change batch "
            f"{MAX_UPSERTS} records and {MAX_CHARACTERS:,} characters of addresses. This system has "
            f"{sum(sizes):,} records and {characters:,} characters. Use another format.",
            field="format",
        )
    for pool in pools:
        kinds = {backend.address.kind for backend in pool.backends}
        if len(kinds) > 1:
            raise Unsupported(
                "Route 53 weighs only records of one type against each other. Give every node an IPv4 "
                "address, or every node an IPv6 address, or every node a host name.",
                field="address",
            )
        if kinds == {"name"} and _APEX.fullmatch(pool.name.rstrip(".")):
            raise Unsupported(
                f"Host names need CNAME records, which Route 53 refuses at a zone's apex, {pool.name}. "
                f"Use a name such as www.{pool.name}, or give the nodes IP addresses.",
                field="name",
            )


def _is_private(backend: Backend) -> bool:
    address = backend.address
    if address.kind == "name":
        return bool(re.search(rf"(?i)^[^.]+$|\.(?:{_PRIVATE_DOMAINS})$", address.host.rstrip(".")))
    return not ipaddress.ip_address(address.host).is_global


def _caveats(pool: Pool, weights: list[int]) -> Iterator[str]:
    needs, (failures, _) = pool.needs, _timing(pool.needs)
    yield (
        f"{_ADD_CHECKS} Give the checks a RequestInterval of {_CHECK_INTERVAL} and a "
        f"FailureThreshold of {failures}."
    )
    yield from remark(
        "Route 53's public checks cannot reach a private address, so base the check on a CloudWatch alarm",
        [backend for backend in pool.backends if backend.has_address and _is_private(backend)],
    )
    yield "An UPSERT removes nothing. Delete the record of any node that has gone, or it stays in service."
    if pool.backends[0].address.kind == "name":
        yield f"These are CNAME records, so {pool.name} must not be the apex of its zone."
    yield "Route 53 splits lookups, not jobs, and the figures leave out DNS caching" + (
        " and the time that it takes to see an outage." if needs.has_outages and not needs.delay else "."
    )
    if needs.retries or needs.timeout:
        yield "DNS has no retries or timeout, so the figures hold only if the clients have them."
    if needs.has_queue_limits:
        yield "DNS has no connection limits, so a node at its queue_limit must refuse jobs itself."


def _write(contents: Contents) -> str:
    changes = [
        {
            "Action": "UPSERT",
            "ResourceRecordSet": {
                "Name": pool.name,
                "Type": _RECORD_TYPES[backend.address.kind],
                "SetIdentifier": backend.label,
                "Weight": weight,
                "TTL": _timing(pool.needs)[1],
                "ResourceRecords": [{"Value": backend.address.host}],
            },
        }
        for pool, weights in contents.pools
        for backend, weight in zip(pool.backends, weights, strict=True)
    ]
    # There is room for one warning or two.
    ranked = sorted(contents.warnings, key=lambda each: not each.startswith(("Do not use", _ADD_CHECKS)))
    notes = inert(f"{contents.figures[0]} Warnings ({len(ranked)}):")
    for place, warning in enumerate(map(inert, ranked)):
        if place and len(f"{notes} {warning}") > COMMENT_LENGTH:
            break
        notes += f" {warning}"
    comment = textwrap.shorten(notes, COMMENT_LENGTH, placeholder=" ...")
    return json.dumps({"Comment": comment, "Changes": changes}, indent=2) + "\n"


ROUTE53 = Target(
    title="Route 53",
    rules={"random": WeightRange(255, has_standbys=True)},
    substitutes={},
    refuses_when_all_down=lambda stage: False,
    checks_actively=True,
    failover=_failover,
    check=_check,
    caveats=_caveats,
    write=_write,
    media_type="application/json",
    is_dns=True,
)
