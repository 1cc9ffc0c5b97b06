"""An HTTPRoute whose one rule has a weighted backendRef for each Service."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, get_args

from app.balancers import comments
from app.balancers.addresses import labels
from app.balancers.gateway.services import Service
from app.balancers.needs import Needs, milliseconds
from app.balancers.pools import Pool, refuse_sockets
from app.balancers.redaction import yaml_lines
from app.balancers.target import Contents, Target, WeightRange
from solver.errors import Unsupported
from solver.system import Dispatch, Stage
from solver.wording import name_some

MAX_SERVICES = 16
_LABEL = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_IN_CLUSTER = re.compile(rf"([a-z](?:[a-z0-9-]{{0,61}}[a-z0-9])?)(?:\.({_LABEL})(?:\.svc(?:\..+)?)?)?")


def _failover(needs: Needs) -> Stage:
    """A route's retries are not in the standard API."""
    return replace(needs.stage, retries=0)


def _check(pools: list[Pool]) -> None:
    if len(pools) > 1:
        raise Unsupported("An HTTPRoute is for one pool. Export each stage on its own.", field="stages")
    refuse_sockets(pools, "A route")
    if (count := len(Service.all_of(pools[0].needs.stage))) > MAX_SERVICES:
        raise Unsupported(
            f"A rule of an HTTPRoute takes at most {MAX_SERVICES} Services, and the system has {count:,}. "
            "Give the pods of one Service as one node with a count.",
            field="format",
        )


def _references(pool: Pool) -> Iterator[tuple[Service, dict[str, Any], bool]]:
    """Each Service with its backendRef, and whether an address gave that."""
    services = Service.all_of(pool.needs.stage)
    names = labels((re.sub(r"^(?![A-Za-z])", "service-", each.name) for each in services), longest=55)
    for service, name in zip(services, names, strict=True):
        backends = [pool.backends[at] for at in service.pods]
        address = backends[0].address
        is_shared = backends[0].has_address and all(each.address == address for each in backends)
        found = _IN_CLUSTER.fullmatch(address.host) if is_shared and address.kind == "name" else None
        reference = {"name": found[1] if found else name.lower(), "namespace": found and found[2]}
        reference = {key: value for key, value in reference.items() if value}
        yield service, reference | {"port": address.port_or_default}, bool(found)


def _caveats(pool: Pool, weights: list[int]) -> Iterator[str]:
    needs = pool.needs
    yield "Add the parentRefs of your Gateway, and any hostnames and matches."
    if guessed := [reference["name"] for _, reference, is_given in _references(pool) if not is_given]:
        yield f"Check the name and port, or give the address as NAME:PORT: {name_some('Service', guessed)}."
    if any("namespace" in reference for _, reference, _ in _references(pool)):
        yield "A Service in another namespace than the route's needs a ReferenceGrant."
    if needs.has_outages:
        yield "A route has no health checks. The figures take readiness probes to meet the detection_delay."
    if needs.stage.retries:
        yield "The standard HTTPRoute has no retries, so none were written, and the figures have none."
    if not needs.timeout:
        yield "No timeout was written, and the figures have none. Some gateways have their own, such as 15 s."


def _duration(seconds: float) -> str:
    """Each part has at most five digits (GEP-2257)."""
    minutes, rest = divmod(milliseconds(seconds), 60_000)
    parts = zip((minutes, *divmod(rest, 1_000)), ("m", "s", "ms"), strict=True)
    return "".join(f"{count}{unit}" for count, unit in parts if count)


def _write(contents: Contents) -> str:
    [(pool, weights)] = contents.pools
    rule: dict[str, Any] = {
        "backendRefs": [
            reference | {"weight": sum(weights[at] for at in service.pods)}
            for service, reference, _ in _references(pool)
        ]
    }
    if pool.needs.timeout:
        rule["timeouts"] = {"request": _duration(pool.needs.timeout)}
    route = {
        "apiVersion": "gateway.networking.k8s.io/v1",
        "kind": "HTTPRoute",
        "metadata": {"name": pool.name},
        "spec": {"rules": [rule]},
    }
    return "\n".join([*comments.heading(contents.figures, contents.warnings), *yaml_lines(route)]) + "\n"


GATEWAY = Target(
    title="The gateway",
    # The route itself always draws at random. The system's rule is that among the pods of one Service.
    rules=dict.fromkeys(get_args(Dispatch), WeightRange(1_000_000, has_standbys=False)),
    substitutes={},
    checks_actively=True,
    failover=_failover,
    check=_check,
    caveats=_caveats,
    write=_write,
    name_pattern=rf"{_LABEL}(?:\.{_LABEL})*",
    has_services=True,
    needs_addresses=False,
)
