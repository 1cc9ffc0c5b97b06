"""What a balancer's configuration says of a pool, and what the readers of each format share.

A configuration holds keys and passwords. So a reader keeps only the fields that it knows, and a refusal names
a line or a field, never a value.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast

from app.balancers.addresses import parse_address
from app.balancers.answer import Format
from app.reading.text import listed, quoted
from solver.errors import Invalid, TooLarge
from solver.system import MAX_NODES, Dispatch

NO_CHECKS = (
    "Nothing takes a dead node out of service, so it keeps its share of the jobs: the strategy is fixed. "
    "If such a node refuses jobs and they are not retried, more are lost than the figures say."
)
PASSIVE_CHECKS = (
    "{title} learns of an outage from failed jobs, so the file gives no detection_delay. "
    "Give one if nodes hang rather than refuse."
)
TEMPLATE = "it is a template, and the pool is not known until that is filled in"
_MOST_NAMES_LISTED = 30
_GO_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "": 1, "m": 60, "h": 3_600}
_GO_TIME = re.compile(r"([0-9]{1,12}(?:\.[0-9]+)?)(ns|us|ms|[smh]?)")
# Some gateways take a key as part of the path.
_LIKE_A_KEY = re.compile(r"/(?:sk|pk|key|token|secret)[-_]|(?=[A-Za-z_]*[0-9])\w{20}", re.IGNORECASE)


State = Literal["active", "backup", "drained"]
Tokens = tuple[float, float]
"""A job's mean input and output tokens."""


@dataclass(frozen=True, kw_only=True)
class ConfigNode:
    """A node's fields as far as a configuration gives them. Weight 0 is a standby."""

    name: str
    address: str | None
    weight: float
    model: str | None = None
    max_rate: float | None = None
    """A second."""
    cost_per_job: float | None = None
    servers: int | None = None
    queue_limit: int | None = None
    state: State = "active"
    written_weight: float = 1
    """The number in the file, or the default for it."""
    connection_limit: int | None = None
    """Beyond this many jobs, the rest wait at the balancer."""

    def document(self) -> dict[str, Any]:
        names = ("name", "address", "weight", "model", "max_rate", "cost_per_job", "servers", "queue_limit")
        return _with_units({name: getattr(self, name) for name in names})


@dataclass(frozen=True, kw_only=True)
class Config:
    """One upstream, backend, cluster, service, route or model group."""

    format: Format
    name: str
    nodes: list[ConfigNode]
    """The servers that are in service."""
    servers: list[ConfigNode] = field(default_factory=list)
    """All that the file lists, in its order."""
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
    retries_only_refusals: bool = False
    """Whether a job that a node has accepted is never retried."""
    health_path: str | None = None
    """What its checks ask for."""
    protocol: str = "http"
    sticky: str | None = None
    """The setting that keeps a client on one node, such as ip_hash."""
    uses_weights: bool = True
    is_rule_modelled: bool = True
    """False if `dispatch` only stands in for a rule that behaves quite otherwise."""
    kept_rule: str | None = None
    """Why the rule must stay, as a clause that says what another rule would do."""
    barred_rules: dict[Dispatch, str] = field(default_factory=dict)
    """The same, for single rules that the file cannot take."""
    obstacle: str | None = None
    """Why no edit is safe, as a clause."""
    passive_checks: tuple[int, int] | None = None
    """nginx's max_fails, and its fail_timeout in seconds."""
    idle_limit: tuple[str, float] | None = None
    """The setting that limits a node's silence, not a job's whole time, and its seconds."""
    needs_tokens: bool = False
    """Whether it has quotas or prices by the token that were left out for want of `tokens`."""

    @property
    def dispatch(self) -> Dispatch:
        return cast(Dispatch, self.pool_fields["dispatch"])

    def bar_to(self, dispatch: Dispatch) -> str | None:
        """Why the file cannot be given this rule in place of its own, as a clause; None if it can."""
        if dispatch == self.dispatch:
            return None
        if self.sticky:
            return f"would no longer keep a client on one node, as {self.sticky} does"
        return self.kept_rule or self.barred_rules.get(dispatch)

    def document(self) -> dict[str, Any]:
        """The part of a system file that this gives, with units written out.

        Two entries are for `app.reading.merging.from_config` alone: `drained` lists the servers that are out
        of service, and `are_services` says that each node stands for all the pods of a Kubernetes Service.
        """
        drained = [server.document() for server in self.servers if server.state == "drained"]
        return (
            _with_units(self.pool_fields)
            | ({} if self.retry_posts else {"retry_posts": False})
            | {"nodes": [node.document() for node in self.nodes]}
            | ({"drained": drained} if drained else {})
            | ({"are_services": True} if self.format == "gateway" else {})
        )


def _with_units(fields: dict[str, Any]) -> dict[str, Any]:
    units = {"detection_delay": "s", "timeout": "s", "max_rate": "/s"}
    given = {name: value for name, value in fields.items() if value is not None}
    return given | {name: f"{given[name]:.12g}{units[name]}" for name in units if name in given}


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


def go_seconds(value: object, what: str) -> float:
    """A duration as Go writes it, such as 1m30s. 0 if it is not set, or not known."""
    written = "" if value is None or is_variable(value) else str(value)
    if _GO_TIME.sub("", written):
        raise Invalid(f"{what} must be a time such as 10s.")
    return float(sum(float(count) * _GO_SECONDS[unit] for count, unit in _GO_TIME.findall(written)))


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


def public_url(written: str) -> str | None:
    """As `public_address`, but None too if the path may hold a key. Traefik's h2c is kept as a scheme."""
    address = public_address(re.sub("^h2c:", "http:", written))
    found = parse_address(address or "")
    if not (address and found and public_path(found.path or "/")):
        return None
    return address.replace("http:", "h2c:", 1) if written.startswith("h2c:") else address


def check_count(count: int) -> None:
    if count > MAX_NODES:
        raise TooLarge(f"The pool has {count:,} nodes; the limit is {MAX_NODES:,}.", field="nodes")


def named_servers(servers: list[ConfigNode], warnings: list[str]) -> list[ConfigNode]:
    """The servers under distinct names. Adds the warnings that every format gives of them."""
    drained = [server.name for server in servers if server.state == "drained"]
    if len(drained) == len(servers):
        raise Invalid("Every server of the pool is switched off.")
    check_count(len(servers) - len(drained))
    if drained:
        warnings.append(f"Switched off or drained in the file, and so left out: {listed('server', drained)}.")
    uses = Counter(server.name for server in servers)
    if repeated := [name for name, times in uses.items() if times > 1]:
        warnings.append(f"Listed more than once, and so numbered: {listed('server', repeated)}.")
    taken: set[str] = set()
    copies, named = Counter[str](), list(servers)
    for position, server in sorted(enumerate(servers), key=lambda pair: pair[1].state == "drained"):
        name = server.name
        while name in taken or (name != server.name and name in uses):
            copies[server.name] += 1
            name = f"{server.name}-{copies[server.name] + 1}"
        taken.add(name)
        named[position] = replace(server, name=name, weight=server.weight * (server.state == "active"))
    return named


def in_service(servers: list[ConfigNode]) -> list[ConfigNode]:
    return [server for server in servers if server.state != "drained"]


def unread_addresses(nodes: Sequence[ConfigNode]) -> list[str]:
    names = [node.name for node in nodes if node.address is None and node.state != "drained"]
    remark = "The address is a variable or is found at run time, so it was left out"
    return [f"{remark}: {listed('node', names)}."] if names else []


def sticky(setting: str) -> str:
    return (
        f"Under {setting} a client stays on one node, so the rule is modelled as a random draw by weight. "
        "A few busy clients make the real shares less even."
    )


def idle_limit(setting: str) -> str:
    return (
        f"{setting} is an idle limit: it bounds a node's silence, not a job's whole time. It was read as the "
        "timeout, which is right unless answers are streamed. If they are, set timeout to none."
    )


def streamed(setting: str) -> str:
    return f"The answers are streamed, and {setting} is only an idle limit, so it was not read as a timeout."


def is_variable(value: object) -> bool:
    """Whether a template or the environment fills it in."""
    return isinstance(value, str) and "$" in value


def weight(value: object, what: str, *, lowest: int = 0) -> int:
    """One that is not known until later counts as 1."""
    return 1 if is_variable(value) else whole(value, what, lowest=lowest)
