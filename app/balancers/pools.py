"""A system's stages as a balancer sees them: named groups of backends."""

import re
from collections import Counter
from dataclasses import dataclass

from app.balancers.addresses import HOST_NAME, Address, labels, parse_address, placeholder
from app.reading.text import quoted
from solver.errors import Invalid, Unsupported
from solver.system import Node, Stage, System
from solver.wording import name_some

# Route 53 takes 100 weighted records of one name, and 1,000 changes in a batch, where an UPSERT is two.
MAX_RECORDS, MAX_UPSERTS = 100, 500


@dataclass(frozen=True)
class Backend:
    label: str
    address: Address | None
    """None only for LiteLLM, whose providers have their own."""


@dataclass(frozen=True)
class Pool:
    name: str
    backends: list[Backend]


def pools_of(system: System, format: str, name: str | None) -> tuple[list[Pool], list[str]]:
    """A pool for each stage, and warnings about their addresses."""
    name = name or ("apportion.example.com" if format == "route53" else "apportion")
    if not re.fullmatch(HOST_NAME, name) or len(name) > 180:
        raise Invalid(
            f"The option name must be a word or a host name, as in api.example.com, not {quoted(name)}.",
            field="name",
        )
    names = [name]
    if len(system.stages) > 1:
        stages = labels((stage.name or "" for stage in system.stages), longest=50)
        names = [f"{stage}.{name}" if format == "route53" else f"{name}-{stage}" for stage in stages]
    pools, warnings = [], []
    for pool_name, stage in zip(names, system.stages, strict=True):
        backends, remarks = _backends(stage, format)
        pools.append(Pool(pool_name, backends))
        warnings += [f"{remark}: {name_some('node', met)}." for remark, met in remarks.items() if met]
    if format == "route53":
        _check_records(pools)
    return pools, warnings


def _backends(stage: Stage, format: str) -> tuple[list[Backend], dict[str, list[str]]]:
    given = [_address(node, format) for node in stage.nodes]
    if format == "litellm":
        # LiteLLM replaces a value that starts with os.environ/ by that variable.
        models = labels((node.name for node in stage.nodes), "._:/@")
        models = [model.replace("os.environ/", "os-environ/") for model in models]
        return list(map(Backend, models, given)), {}
    like = next(filter(None, given), None) if format == "route53" else None
    names = labels((node.name for node in stage.nodes), "._")
    backends = [Backend(names[index], each or placeholder(index, like)) for index, each in enumerate(given)]
    real = {label: address for label, address in zip(names, given, strict=True) if address}
    places = {label: each.host if format == "route53" else each.host_and_port for label, each in real.items()}
    uses = Counter(places.values())
    remarks = {
        "No address was given, so replace the placeholder": [label for label in names if label not in real],
        "One address is used more than once": [label for label, place in places.items() if uses[place] > 1],
    }
    if format == "route53":
        remarks["DNS gives only the host, so the port was left out"] = [
            label for label, address in real.items() if address.port
        ]
    else:
        remarks["Only the host and port of the URL were used, so set up TLS and the path yourself"] = [
            label for label, address in real.items() if address.scheme == "https" or address.path.strip("/")
        ]
    return backends, remarks


def _address(node: Node, format: str) -> Address | None:
    if node.address is None:
        # A name like 10.0.0.7:8080 is its own address.
        address = None if format == "litellm" else parse_address(node.name)
        return address if address and (address.port or address.kind in ("ipv4", "ipv6")) else None
    address = parse_address(node.address)
    if address is None:
        raise Invalid(
            f"Node {quoted(node.name)}: address must be HOST, HOST:PORT, a plain http or https URL, or "
            f"unix:/PATH, not {quoted(node.address)}.",
            field="address",
        )
    if address.kind == "socket" and format in ("route53", "litellm"):
        raise Unsupported(
            f"Node {quoted(node.name)}: {format} cannot reach a Unix socket. Give a host as its address.",
            field="address",
        )
    return address


def _check_records(pools: list[Pool]) -> None:
    sizes = [len(pool.backends) for pool in pools]
    if max(sizes) > MAX_RECORDS or sum(sizes) > MAX_UPSERTS:
        raise Unsupported(
            f"Route 53 takes at most {MAX_RECORDS} weighted records of one name, and {MAX_UPSERTS} in one "
            "change batch. Use nginx or haproxy for this many nodes.",
            field="format",
        )
    for pool in pools:
        if len({backend.address.kind for backend in pool.backends if backend.address}) > 1:
            raise Unsupported(
                "Route 53 weighs only records of one type against each other. Give every node an IPv4 "
                "address, or every node an IPv6 address, or every node a host name.",
                field="address",
            )
