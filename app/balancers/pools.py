"""A system's stages as a balancer sees them: named groups of backends."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from app.balancers.addresses import Address, labels, parse_address, placeholder
from app.balancers.needs import Needs
from app.reading.text import quoted
from solver.errors import Invalid, Unsupported
from solver.system import Node
from solver.wording import name_some

# A DNS name has 253 characters, and a stage's name is put before this one.
_LONGEST_NAME = 180


@dataclass(frozen=True)
class Backend:
    node: Node
    label: str
    address: Address
    has_address: bool
    """Otherwise `address` is a placeholder."""


@dataclass(frozen=True)
class Pool:
    name: str
    backends: list[Backend]
    needs: Needs
    health_path: str | None
    """None if the user named none; checks then ask for /."""

    @property
    def retry_posts(self) -> bool:
        """Whether retries may repeat a POST that a node may have acted on."""
        return self.needs.stage.retry_posts


def is_pool_name(name: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, name)) and len(name) <= _LONGEST_NAME


def check_health_path(health_path: str | None) -> None:
    if health_path is not None and not re.fullmatch(r"/[A-Za-z0-9._~/?=&-]{0,200}", health_path):
        raise Invalid(
            f"The option health_path must be a plain path, as in /healthz, not {quoted(health_path)}.",
            field="health_path",
        )


def pools_of(
    stages: list[Needs],
    name: str | None,
    health_path: str | None,
    *,
    dns: bool,
    name_pattern: str,
) -> list[Pool]:
    """A pool for each stage.

    Raises:
        Invalid: The name, the path or an address could be taken for configuration.
    """
    name = name or ("apportion.example.com" if dns else "apportion")
    if not is_pool_name(name, name_pattern):
        raise Invalid(
            f"The option name must be a word or a host name, as in api.example.com, not {quoted(name)}.",
            field="name",
        )
    check_health_path(health_path)
    names = [name]
    if len(stages) > 1:
        parts = labels((needs.stage.name or "" for needs in stages), longest=50)
        names = [f"{part}.{name}" if dns else f"{name}-{part}" for part in parts]
    return [
        Pool(each, _backends(needs.stage.nodes, dns), needs, health_path)
        for each, needs in zip(names, stages, strict=True)
    ]


def remark(text: str, backends: list[Backend]) -> Iterator[str]:
    """The text with the backends that it is about; nothing if there is none."""
    if backends:
        yield f"{text}: {name_some('node', [backend.label for backend in backends])}."


def address_warnings(pool: Pool, *, dns: bool) -> Iterator[str]:
    real = [backend for backend in pool.backends if backend.has_address]
    places = [each.address.host if dns else each.address.host_and_port for each in real]
    uses = Counter(places)
    yield from remark(
        "No address was given, so replace the placeholder",
        [each for each in pool.backends if not each.has_address],
    )
    yield from remark(
        "One address is used more than once",
        [each for each, place in zip(real, places, strict=True) if uses[place] > 1],
    )
    if dns:
        yield from remark(
            "DNS gives only the host, so the port was left out", [each for each in real if each.address.port]
        )
    else:
        yield from remark(
            "Only the host and port of the URL were used, so set up TLS and the path yourself",
            [each for each in real if each.address.scheme == "https" or each.address.path.strip("/")],
        )


def host_name_warnings(pool: Pool, title: str) -> Iterator[str]:
    return remark(
        f"{title} gives each address of a host name the full weight, so use an IP address for any name that "
        "has several",
        [each for each in pool.backends if each.address.kind == "name"],
    )


def refuse_sockets(pools: list[Pool], title: str) -> None:
    for backend in (each for pool in pools for each in pool.backends if each.address.kind == "socket"):
        raise Unsupported(
            f"Node {quoted(backend.node.name)}: {title} cannot reach a Unix socket. "
            "Give a host as its address.",
            field="address",
        )


def _backends(nodes: tuple[Node, ...], dns: bool) -> list[Backend]:
    given = [_address(node) for node in nodes]
    like = next(filter(None, given), None) if dns else None
    names = labels((node.name for node in nodes), "._")
    return [
        Backend(node, names[index], address or placeholder(index, like), address is not None)
        for index, (node, address) in enumerate(zip(nodes, given, strict=True))
    ]


def _address(node: Node) -> Address | None:
    if node.address is None:
        # A name like 10.0.0.7:8080 is its own address.
        address = parse_address(node.name)
        return address if address and (address.port or address.kind in ("ipv4", "ipv6")) else None
    address = parse_address(node.address)
    if address is None:
        # A URL that is refused may be so for the password or key in it.
        shown = "" if re.search(r"[@?]", node.address) else f", not {quoted(node.address)}"
        raise Invalid(
            f"Node {quoted(node.name)}: address must be HOST, HOST:PORT, an http or https URL with no "
            f"credentials or query, or unix:/PATH{shown}.",
            field="address",
        )
    return address
