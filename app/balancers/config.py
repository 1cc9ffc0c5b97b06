"""What a balancer's configuration says of a pool, and what the readers of each format share.

A configuration holds keys and passwords. So a reader keeps only the fields that it knows, and a refusal names
a line or a field, never a value.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from app.balancers.addresses import parse_address
from app.reading.text import listed, quoted
from solver.errors import Invalid, TooLarge
from solver.system import MAX_NODES

NO_CHECKS = (
    "Nothing takes a dead node out of service, so it keeps its share of the jobs: the strategy is fixed. "
    "If such a node refuses jobs and they are not retried, more are lost than the figures say."
)
PASSIVE_CHECKS = (
    "{title} learns of an outage from failed jobs, so the file gives no detection_delay. "
    "Give one if nodes hang rather than refuse."
)
_MOST_NAMES_LISTED = 30
# Some gateways take a key as part of the path.
_LIKE_A_KEY = re.compile(r"/(?:sk|pk|key|token|secret)[-_]|(?=[A-Za-z_]*[0-9])\w{20}", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class ConfigNode:
    """A node's fields as far as a configuration gives them. Weight 0 is a standby."""

    name: str
    address: str | None
    weight: float
    model: str | None = None
    max_rate: float | None = None
    """A second."""
    servers: int | None = None
    queue_limit: int | None = None


@dataclass(frozen=True, kw_only=True)
class Config:
    """One upstream, backend, cluster or model group."""

    format: str
    name: str
    nodes: list[ConfigNode]
    pool_fields: dict[str, Any]
    """Those that the file settles, by their names in a system file. Times are in seconds."""
    warnings: list[str]
    # A log format can hold the token of a logging service, so it stays out of any printed form.
    log_formats: dict[str, str] = field(default_factory=dict, repr=False)
    log_format: str | None = field(default=None, repr=False)
    """The one that logs this pool's jobs, where that is clear."""
    settings: dict[str, str] = field(default_factory=dict)
    """nginx's directives for retries and timeouts that apply to this pool."""
    retry_posts: bool = True
    """False if it never sends again a POST that a node may have acted on."""
    health_path: str | None = None
    """What its checks ask for."""

    def document(self) -> dict[str, Any]:
        """The part of a system file that this gives, with units written out."""
        units = {"detection_delay": "s", "timeout": "s", "max_rate": "/s"}

        def written(fields: dict[str, Any]) -> dict[str, Any]:
            given = {name: value for name, value in fields.items() if value is not None}
            return given | {name: f"{given[name]:.12g}{units[name]}" for name in units if name in given}

        return written(self.pool_fields) | {"nodes": [written(asdict(node)) for node in self.nodes]}


def chosen_pool(names: Collection[str], name: str | None, noun: str, hint: str = "") -> str:
    """The pool that was asked for, or the only one. `hint` says where pools may be if there is none."""
    if not names:
        raise Invalid(f"The file has no {noun} with servers in it.{hint}")
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is None or name not in names:
        missing = "" if name is None else f"There is no {noun} {quoted(name)}. "
        raise Invalid(
            f"{missing}The file has the {listed(noun, list(names), _MOST_NAMES_LISTED)}. Choose one by name.",
            field="name",
            names=list(names),
        )
    return name


def number(value: object, what: str, *, lowest: float = 0) -> float:
    """A number, or text that is one. `what` names the place for a refusal."""
    if re.fullmatch(r"[0-9]{1,15}(\.[0-9]*)?([eE][+-]?[0-9]{1,2})?", str(value)):
        found = float(str(value))
        if found >= lowest:
            return int(found) if found.is_integer() else found
    raise Invalid(f"{what} must be a number, {lowest:g} or more.")


def whole(value: object, what: str, *, lowest: int = 0) -> int:
    found = number(value, what, lowest=lowest)
    if found != math.floor(found):
        raise Invalid(f"{what} must be a whole number.")
    return int(found)


def public_address(written: str) -> str | None:
    """The address without credentials or query. None for a variable, or for what no export could write."""
    head, *rest = re.split(r"[?#]", written.strip())
    bare = re.sub(r"^(https?://)[^/]*@", r"\1", head)
    # With an @ after a ?, what looks like the host could be a password's first half.
    return bare if parse_address(bare) and "@" not in "".join(rest) else None


def public_path(written: str | None) -> str | None:
    """None for a path that may hold a key: one with a query, or with a part that looks like one."""
    is_plain = written and re.fullmatch(r"/[A-Za-z0-9._~/-]{0,200}", written)
    return written if written and is_plain and not _LIKE_A_KEY.search(written) else None


def check_count(count: int) -> None:
    if count > MAX_NODES:
        raise TooLarge(f"The pool has {count:,} nodes; the limit is {MAX_NODES:,}.", field="nodes")


def in_service(nodes: list[ConfigNode], switched_off: list[str], warnings: list[str]) -> list[ConfigNode]:
    """The nodes under distinct names. Adds the warnings that every format gives of its nodes."""
    if not nodes:
        raise Invalid("Every server of the pool is switched off.")
    check_count(len(nodes))
    if switched_off:
        warnings.append(f"Switched off in the file, and so left out: {listed('server', switched_off)}.")
    uses = Counter(node.name for node in nodes)
    if repeated := [name for name, times in uses.items() if times > 1]:
        warnings.append(f"Listed more than once, and so numbered: {listed('server', repeated)}.")
    taken: set[str] = set()
    named = []
    for node in nodes:
        name, copy = node.name, 1
        while name in taken or (copy > 1 and name in uses):
            copy += 1
            name = f"{node.name}-{copy}"
        taken.add(name)
        named.append(replace(node, name=name))
    return named


def unread_addresses(nodes: Sequence[ConfigNode]) -> list[str]:
    names = [node.name for node in nodes if node.address is None]
    remark = "The address is a variable or is found at run time, so it was left out"
    return [f"{remark}: {listed('node', names)}."] if names else []


def hashed(rule: str) -> str:
    return (
        f"The rule {rule} sends a job where its key says, and was read as random. A few busy keys make the "
        "real shares less even, and no other rule keeps a client on one node."
    )
