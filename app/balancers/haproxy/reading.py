"""An HAProxy backend as a pool. Defaults are those of the configuration manual for 2.6."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from app.balancers import config
from app.balancers.comments import is_ours
from app.balancers.config import Config, ConfigNode
from app.balancers.haproxy.syntax import Line, Section, backends
from app.reading.text import listed
from solver.errors import Invalid
from solver.system.stage import MAX_RETRIES

SIGN = re.compile(r"^[ \t]*(?:backend|listen|frontend)[ \t]+[^\s;{}]+[^;{}\n]*$", re.MULTILINE)

_RULES = {
    "roundrobin": "round_robin",
    "static-rr": "round_robin",
    "leastconn": "least_connections",
    "first": "first_free",
    "random": "two_choices",
    "random(2)": "two_choices",
}
_HASHES = ("source", "uri", "url_param", "hdr", "rdp-cookie", "hash")
_SECONDS = {"us": 1e-6, "ms": 1e-3, "": 1e-3, "s": 1, "m": 60, "h": 3_600, "d": 86_400}
_VALUED = {"weight", "maxconn", "inter", "fastinter", "fall", "id", "track", "observe"}
# These are followed by a word of the user's, which could be `backup` or `check`.
_SKIPPED = {"cookie", "resolvers", "namespace", "redir", "agent-send", "check-sni", "verifyhost", "guid"}
_SWITCHES = {
    "check": ("check", True),
    "no-check": ("check", False),
    "backup": ("backup", True),
    "no-backup": ("backup", False),
    "disabled": ("disabled", True),
    "enabled": ("disabled", False),
}
# The conditions for a retry that leave no doubt that the job was not done.
_WORK_NOT_DONE = {"none", "conn-failure", "0rtt-rejected", "503"}
# A job that may wait no longer than this many seconds for a connection is as good as refused.
_NO_WAIT = 0.01


@dataclass(frozen=True)
class _Server:
    name: str
    address: str | None
    line: int
    given: dict[str, Any]

    def whole(self, keyword: str, default: int) -> int:
        return config.whole(self.given.get(keyword, default), f"Line {self.line}: {keyword}")


def read(text: str, name: str | None) -> Config:
    sections = backends(text)
    name = config.chosen_pool(sections, name, "backend")
    section, warnings = sections[name], list[str]()
    dispatch = _dispatch(section, warnings)
    listed_servers = list(_servers(section))
    servers = [server for server in listed_servers if not server.given.get("disabled")]
    nodes = config.in_service(
        _nodes(section, servers, dispatch, warnings),
        [server.name for server in listed_servers if server.given.get("disabled")],
        warnings,
    )
    warnings += config.unread_addresses(nodes)
    if section.setting(".if") is not None:
        warnings.append("The backend has conditional lines (.if), and all of them were read.")
    pool_fields = {
        "balancer": "haproxy",
        "dispatch": dispatch,
        **_checks(section, servers, is_ours(text), warnings),
        **_retries(section, warnings),
    }
    return Config(
        format="haproxy",
        name=name,
        nodes=nodes,
        pool_fields=pool_fields,
        warnings=warnings,
        retry_posts=bool({*(section.setting("retry-on") or ())} - _WORK_NOT_DONE)
        and section.setting("http-request", "disable-l7-retry") is None,
        health_path=_health_path(section),
    )


def _health_path(section: Section) -> str | None:
    """From `http-check send ... uri PATH`, or else `option httpchk [METHOD] PATH`."""
    sent, brief = section.setting("http-check", "send") or [], section.setting("option", "httpchk") or []
    if "uri" in sent[:-1]:
        return config.public_path(sent[sent.index("uri") + 1])
    return config.public_path(brief[:2][-1]) if brief else None


def _dispatch(section: Section, warnings: list[str]) -> str:
    rule = next(iter(section.setting("balance") or ()), None)
    if section.setting("cookie") or section.setting("stick"):
        warnings.append("The backend keeps a client on one server, which the model leaves out.")
    if rule is None:
        warnings.append("With no balance line the rule is roundrobin, as read here; from 3.3 it is random.")
        return "round_robin"
    if rule in _RULES:
        return _RULES[rule]
    if rule == "random(1)":
        warnings.append("random(1) draws on a fixed ring, so the real shares can be far from the weights.")
        return "random"
    if re.fullmatch(r"random\([0-9]+\)", rule):
        warnings.append(f"The rule {rule} was read as two_choices, the nearest in the model.")
        return "two_choices"
    if (kind := rule.partition("(")[0]) in _HASHES:
        warnings.append(config.hashed(kind))
        return "random"
    raise Invalid(f"balance must be one of {', '.join([*_RULES, *_HASHES])}.")


def _servers(section: Section) -> Iterator[_Server]:
    defaults: dict[str, Any] = {}
    for line in section.lines:
        keyword, *words = line.words
        if keyword == "default-server":
            defaults = defaults | _parameters(words)
        elif keyword in ("server", "server-template") and len(words) < (2 if keyword == "server" else 3):
            raise Invalid(f"Line {line.number}: a server needs a name and an address.", line=line.number)
        elif keyword == "server":
            yield _Server(words[0], _address(words[1]), line.number, defaults | _parameters(words[2:]))
        elif keyword == "server-template":
            given = defaults | _parameters(words[3:])
            yield from (_Server(f"{words[0]}{each}", None, line.number, given) for each in _numbers(line))


def _numbers(template: Line) -> range:
    first, _, last = template.words[2].rpartition("-")
    what = f"Line {template.number}: the count of servers"
    numbers = range(config.whole(first or 1, what), config.whole(last, what) + 1)
    config.check_count(len(numbers))
    return numbers


def _parameters(words: list[str]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    remaining = iter(words)
    for word in remaining:
        if word in _VALUED:
            given[word] = next(remaining, "")
        elif word in _SKIPPED:
            next(remaining, "")
        elif word in _SWITCHES:
            given.update([_SWITCHES[word]])
    return given


def _address(written: str) -> str | None:
    place = re.sub(r"^(?:ipv[46]|tcp[46]?|unix)@", "", written)
    if place.startswith("/"):
        place = f"unix:{place}"
    elif place.count(":") > 1 and not place.startswith("["):
        # HAProxy takes what follows the last colon as the port, even in a bare IPv6 address.
        host, _, port = place.rpartition(":")
        place = f"[{host}]:{port}"
    return config.public_address(place.removesuffix(":"))


def _nodes(section: Section, servers: list[_Server], dispatch: str, warnings: list[str]) -> list[ConfigNode]:
    wait = _seconds(section.setting("timeout", "queue"), "timeout queue")
    nodes, drained, queued = [], [], []
    for server in servers:
        weight, limit = server.whole("weight", 1), server.whole("maxconn", 0) or None
        node = ConfigNode(name=server.name, address=server.address, weight=weight)
        if dispatch == "first_free":
            node = replace(node, servers=limit)
        elif 0 < wait <= _NO_WAIT:
            node = replace(node, queue_limit=limit)
        elif limit:
            queued.append(server.name)
        drained += [] if weight else [server.name]
        nodes.append(replace(node, weight=0) if server.given.get("backup") else node)
    if dispatch == "first_free":
        order = sorted(range(len(servers)), key=lambda index: servers[index].whole("id", index + 1))
        for rank, index in enumerate(reversed([index for index in order if nodes[index].weight]), 1):
            nodes[index] = replace(nodes[index], weight=rank)
    if drained:
        warnings.append(
            f"Weight 0 gets no jobs at all, but was read as a standby: {listed('node', drained)}."
        )
    if queued:
        warnings.append(
            f"Beyond maxconn jobs wait in HAProxy, which the model leaves out: {listed('node', queued)}. "
            "If maxconn is the number of jobs that a node serves at once, give it as servers."
        )
    backups = sum(bool(server.given.get("backup")) for server in servers)
    if backups > 1 and section.setting("option", "allbackups") is None:
        warnings.append("HAProxy uses only the first backup here, but the model shares jobs among them.")
    return nodes


def _checks(section: Section, servers: list[_Server], ours: bool, warnings: list[str]) -> dict[str, Any]:
    """The delay is the longest that a server's checks take to see it refuse connections."""
    patience = _seconds(section.setting("timeout", "check"), "timeout check")
    delays, unchecked = [], []
    for server in servers:
        if not (server.given.get("check") or server.given.get("track")):
            unchecked.append(server.name)
            continue
        usual = _seconds([server.given.get("inter", "2s")], f"Line {server.line}: inter")
        quick = _seconds([server.given.get("fastinter", "0")], f"Line {server.line}: fastinter") or usual
        fall = server.whole("fall", 3)
        # Where nodes hang, our exports count each check's short timeout towards the delay.
        waited = patience if ours and patience < 3 * usual else 0.0
        delays.append(round(usual + (fall - 1) * quick + fall * waited, 6))
    if not delays:
        warnings.append(config.NO_CHECKS)
        return {"strategy": "fixed"}
    if unchecked:
        warnings.append(f"Never checked, but taken to be checked as the rest: {listed('node', unchecked)}.")
    if min(delays) < max(delays):
        warnings.append(
            f"The checks see an outage within {min(delays):g} to {max(delays):g} s, by server. "
            "detection_delay is the longest."
        )
    return {"detection_delay": max(delays)}


def _retries(section: Section, warnings: list[str]) -> dict[str, Any]:
    moves_on = section.setting("option", "redispatch") not in (None, ["0"])
    conditions = section.setting("retry-on") or ["conn-failure"]
    written = section.setting("retries") or ["3" if moves_on else "0"]
    retries = 0 if "none" in conditions else config.whole(written[0], "retries")
    if retries and not moves_on:
        warnings.append("Without option redispatch HAProxy retries the same server; the model tries another.")
    if retries and conditions == ["conn-failure"]:
        warnings.append("HAProxy retries only failed connections here; the model retries any lost job.")
    timeout = _seconds(section.setting("timeout", "server"), "timeout server")
    return {"retries": min(retries, MAX_RETRIES)} | ({"timeout": timeout} if timeout else {})


def _seconds(arguments: list[str] | None, what: str) -> float:
    """0 if it is not set."""
    match = re.fullmatch(r"([0-9]{1,12})(us|ms|[smhd]?)", (arguments or ["0"])[0])
    if not match:
        raise Invalid(f"{what} must be a time such as 2s or 500ms.")
    return round(int(match[1]) * _SECONDS[match[2]], 6)
