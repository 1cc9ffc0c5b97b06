"""An HAProxy backend as a pool. Defaults are those of the configuration manual for 2.6."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from app.balancers import config
from app.balancers.comments import is_ours
from app.balancers.config import Config, ConfigNode, State
from app.balancers.haproxy.syntax import Line, Section, backends
from app.balancers.source import TEMPLATED
from app.reading.text import listed
from solver.errors import Invalid
from solver.system import Dispatch
from solver.system.stage import MAX_RETRIES

SIGN = re.compile(r"^[ \t]*(?:backend|listen|frontend)[ \t]+[^\s;{}]+[^;{}\n]*$", re.MULTILINE)

_RULES: dict[str, Dispatch] = {
    "roundrobin": "round_robin",
    "static-rr": "round_robin",
    "leastconn": "least_connections",
    "first": "first_free",
    "random": "two_choices",
    "random(2)": "two_choices",
}
_HASHES = ("source", "uri", "url_param", "hdr", "rdp-cookie", "hash")
_SECONDS = {"us": 1e-6, "ms": 1e-3, "": 1e-3, "s": 1, "m": 60, "h": 3_600, "d": 86_400}
_UNMODELLED = ("agent-check", "slowstart", "minconn", "observe")
_VALUED = {
    "weight",
    "maxconn",
    "inter",
    "fastinter",
    "fall",
    "id",
    "track",
    "port",
    "proto",
    *_UNMODELLED[1:],
}
# These are followed by a word of the user's, which could be `backup` or `check`.
_SKIPPED = {"cookie", "resolvers", "namespace", "redir", "agent-send", "check-sni", "verifyhost", "guid"}
_SWITCHES = {
    "agent-check": ("agent-check", True),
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
_ENDLESS_WAIT = 86_400


@dataclass(frozen=True)
class Server:
    name: str
    address: str | None
    line: Line
    given: dict[str, Any]
    """Its parameters, those of `default-server` included."""

    def whole(self, keyword: str, default: int) -> int:
        value = self.given.get(keyword, default)
        return (
            default
            if config.is_variable(value)
            else config.whole(value, f"Line {self.line.number}: {keyword}")
        )

    @property
    def is_checked(self) -> bool:
        return bool(self.given.get("check") or self.given.get("track"))

    @property
    def state(self) -> State:
        if self.given.get("disabled") or not self.whole("weight", 1):
            return "drained"
        return "backup" if self.given.get("backup") else "active"


def read(text: str, name: str | None) -> Config:
    sections = backends(text)
    name = config.chosen_pool(sections, name, "backend")
    section, warnings = sections[name], list[str]()
    sticky = _sticky(section)
    dispatch = _dispatch(section, sticky, warnings)
    listed_servers = list(servers_of(section))
    servers = config.named_servers(_nodes(section, listed_servers, dispatch, warnings), warnings)
    warnings += config.unread_addresses(servers)
    in_service = [server for server in listed_servers if server.state != "drained"]
    warnings += _left_out(section, in_service)
    # A backend alone does not say what its `defaults` are, and most are for HTTP.
    [mode, *_] = section.setting("mode") or ["tcp" if section.inherits else "http"]
    timeout = seconds(section.setting("timeout", "server"), "timeout server")
    has_timeout = bool(timeout) and section.setting("mode") != ["tcp"]
    if mode == "tcp":
        warnings.append("The backend is in mode tcp, so a job is a whole connection.")
    if timeout:
        warnings.append((config.idle_limit if has_timeout else config.streamed)("timeout server"))
    repeats_work = bool({*(section.setting("retry-on") or ())} - _WORK_NOT_DONE)
    pool_fields = {
        "balancer": "haproxy",
        "dispatch": dispatch,
        **_checks(section, in_service, is_ours(text), warnings),
        "retries": _retries(section, warnings),
        **({"timeout": timeout} if has_timeout else {}),
    }
    return Config(
        format="haproxy",
        name=name,
        nodes=config.in_service(servers),
        servers=servers,
        pool_fields=pool_fields,
        warnings=warnings,
        retry_posts=repeats_work and section.setting("http-request", "disable-l7-retry") is None,
        retries_only_refusals=not repeats_work,
        health_path=_health_path(section),
        protocol="tcp" if mode == "tcp" else "fastcgi" if section.line("use-fcgi-app") else "http",
        sticky=sticky,
        uses_weights=dispatch != "first_free",
        obstacle=_obstacle(section, listed_servers),
        idle_limit=("timeout server", timeout) if has_timeout else None,
    )


def identifiers(servers: list[Server]) -> list[int]:
    """Each server's `id`, by which `balance first` orders them. One with none gets the next that is free."""
    given = [server.whole("id", 0) for server in servers]
    taken, found, following = set(given), [], 1
    for own in given:
        while not own and following in taken:
            following += 1
        found.append(own or following)
        following += 1
    return found


def _sticky(section: Section) -> str | None:
    kind = next(iter(section.setting("balance") or ()), "").partition("(")[0]
    if kind in _HASHES:
        return f"balance {kind}"
    return next((each for each in ("cookie", "stick", "persist") if section.line(each)), None)


def _left_out(section: Section, servers: list[Server]) -> Iterator[str]:
    lines = ("use-server", "option prefer-last-server", "hash-balance-factor", "fullconn")
    names = [each for each in lines if section.line(*each.split())]
    names += [each for each in _UNMODELLED if any(each in server.given for server in servers)]
    if names:
        yield f"These also decide where jobs go, but the model leaves them out: {', '.join(names)}."
    if section.setting("load-server-state-from-file") not in (None, ["none"]):
        yield "The backend loads its servers' state from a file, which may hold other weights."
    if section.line(".if"):
        yield "The backend has conditional lines (.if), and all of them were read."


def _obstacle(section: Section, servers: list[Server]) -> str | None:
    if any(TEMPLATED in word for line in section.own_lines for word in line.words):
        return config.TEMPLATE
    if section.line("server-template"):
        return "its servers come from a server-template, which gives them all one weight"
    if any(config.is_variable(server.given.get("weight")) for server in servers):
        return "a weight comes from the environment"
    is_conditional = any(line.words[0] == ".if" for line in section.own_lines[:-1])
    return "the backend has conditional lines (.if)" if is_conditional else None


def _health_path(section: Section) -> str | None:
    """From `http-check send ... uri PATH`, or else `option httpchk [METHOD] PATH`."""
    sent, brief = section.setting("http-check", "send") or [], section.setting("option", "httpchk") or []
    if "uri" in sent[:-1]:
        return config.public_path(sent[sent.index("uri") + 1])
    return config.public_path(brief[:2][-1]) if brief else None


def _dispatch(section: Section, sticky: str | None, warnings: list[str]) -> Dispatch:
    rule = next(iter(section.setting("balance") or ()), None)
    if sticky:
        warnings.append(config.sticky(sticky))
        return "random"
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
    raise Invalid(f"balance must be one of {', '.join([*_RULES, *_HASHES])}.")


def servers_of(section: Section) -> Iterator[Server]:
    defaults: dict[str, Any] = {}
    for line in section.lines:
        keyword, *words = line.words
        if keyword == "default-server":
            defaults = defaults | _parameters(words)
        elif keyword in ("server", "server-template") and len(words) < (2 if keyword == "server" else 3):
            raise Invalid(f"Line {line.number}: a server needs a name and an address.", line=line.number)
        elif keyword == "server":
            yield Server(words[0], _address(words[1]), line, defaults | _parameters(words[2:]))
        elif keyword == "server-template":
            given = defaults | _parameters(words[3:])
            yield from (Server(f"{words[0]}{each}", None, line, given) for each in _numbers(line))


def _numbers(template: Line) -> range:
    first, _, last = template.words[2].rpartition("-")
    what = f"Line {template.number}: the count of servers"
    numbers = range(config.whole(first or 1, what), config.whole(last, what) + 1)
    config.check_count(len(numbers))
    return numbers


def _parameters(words: list[str]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for position in keywords(words):
        if (word := words[position]) in _VALUED:
            given[word] = "".join(words[position + 1 : position + 2])
        elif word in _SWITCHES:
            given.update([_SWITCHES[word]])
    return given


def keywords(words: list[str]) -> Iterator[int]:
    """The positions, among a server's parameters, of those that are not another's value."""
    positions = iter(range(len(words)))
    for position in positions:
        yield position
        if words[position] in _VALUED or words[position] in _SKIPPED:
            next(positions, None)


def _address(written: str) -> str | None:
    place = re.sub(r"^(?:ipv[46]|tcp[46]?|unix)@", "", written)
    if place.startswith("/"):
        place = f"unix:{place}"
    elif place.count(":") > 1 and not place.startswith("["):
        # HAProxy takes what follows the last colon as the port, even in a bare IPv6 address.
        host, _, port = place.rpartition(":")
        place = f"[{host}]:{port}"
    return config.public_address(place.removesuffix(":"))


def _nodes(section: Section, servers: list[Server], dispatch: str, warnings: list[str]) -> list[ConfigNode]:
    wait = seconds(section.setting("timeout", "queue"), "timeout queue")
    nodes, queued = [], []
    for server in servers:
        weight, limit = server.whole("weight", 1), server.whole("maxconn", 0) or None
        node = ConfigNode(
            name=server.name,
            address=server.address,
            weight=weight,
            written_weight=weight,
            state=server.state,
            connection_limit=limit,
        )
        if dispatch == "first_free":
            node = replace(node, servers=limit)
        elif 0 < wait <= _NO_WAIT:
            node = replace(node, queue_limit=limit)
        elif limit and server.state != "drained":
            queued.append(server.name)
        nodes.append(node)
    if dispatch == "first_free":
        order = sorted(range(len(servers)), key=identifiers(servers).__getitem__, reverse=True)
        for rank, index in enumerate((index for index in order if nodes[index].state == "active"), 1):
            nodes[index] = replace(nodes[index], weight=rank)
    wait = wait or seconds(section.setting("timeout", "connect"), "timeout connect")
    if (queued or dispatch == "first_free") and 0 < wait < _ENDLESS_WAIT:
        warnings.append(
            f"HAProxy refuses a job that has waited {wait:g} s for a server (timeout queue), but the model "
            "lets it wait. More jobs may be lost than the figures say."
        )
    if queued:
        warnings.append(
            f"Beyond maxconn jobs wait in HAProxy, which the model leaves out: {listed('node', queued)}. "
            "If maxconn is the number of jobs that a node serves at once, give it as servers."
        )
    backups = sum(server.state == "backup" for server in servers)
    if backups > 1 and section.setting("option", "allbackups") is None:
        warnings.append("HAProxy uses only the first backup here, but the model shares jobs among them.")
    return nodes


def _checks(section: Section, servers: list[Server], ours: bool, warnings: list[str]) -> dict[str, Any]:
    """The delay is the longest that a server's checks take to see it refuse connections."""
    patience = seconds(section.setting("timeout", "check"), "timeout check")
    delays, unchecked = [], []
    for server in servers:
        if not server.is_checked:
            unchecked.append(server.name)
            continue
        usual = seconds([server.given.get("inter", "2s")], f"Line {server.line.number}: inter")
        quick = (
            seconds([server.given.get("fastinter", "0")], f"Line {server.line.number}: fastinter") or usual
        )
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


def _retries(section: Section, warnings: list[str]) -> int:
    """Only those that go to another server."""
    conditions = section.setting("retry-on") or ["conn-failure"]
    written = (section.setting("retries") or ["3"])[0]
    retries = (
        0 if "none" in conditions else 3 if config.is_variable(written) else config.whole(written, "retries")
    )
    if retries and section.setting("option", "redispatch") in (None, ["0"]):
        warnings.append("Without option redispatch HAProxy retries the same server, so no retry is modelled.")
        return 0
    if retries and conditions == ["conn-failure"]:
        warnings.append("HAProxy retries only failed connections here; the model retries any lost job.")
    return min(retries, MAX_RETRIES)


def seconds(arguments: list[str] | None, what: str) -> float:
    """0 if it is not set, or not known."""
    if arguments and config.is_variable(arguments[0]):
        return 0.0
    match = re.fullmatch(r"([0-9]{1,12})(us|ms|[smhd]?)", (arguments or ["0"])[0])
    if not match:
        raise Invalid(f"{what} must be a time such as 2s or 500ms.")
    return round(int(match[1]) * _SECONDS[match[2]], 6)
