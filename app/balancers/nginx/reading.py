"""An nginx upstream as a pool. Defaults are those of ngx_http_upstream_module and ngx_http_proxy_module."""

import math
import re
from typing import Any

from app.balancers import config
from app.balancers.addresses import parse_address
from app.balancers.comments import is_ours
from app.balancers.config import Config, ConfigNode, State
from app.balancers.nginx.syntax import Directive
from app.balancers.nginx.upstreams import HASHES, Upstream, Use
from solver.errors import Invalid, Unreadable
from solver.system import Dispatch
from solver.system.stage import MAX_RETRIES

SIGN = re.compile(r"(?:^|[\s;{}])(?:upstream\s+[^\s{};]+\s*\{|(?:proxy_pass|worker_processes)\s[^;\n]*;)")
SETTINGS = (
    *("next_upstream", "next_upstream_tries", "next_upstream_timeout"),
    *("connect_timeout", "read_timeout", "send_timeout"),
)

_CONDITION = re.compile(
    r"error|timeout|invalid_(?:header|response)|not_found|http_[0-9]{3}|non_idempotent|off|on|[0-9]\w{0,20}"
)
_SECONDS = {"ms": 1e-3, "s": 1, "": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800}
_TIME_PART = re.compile(r"([0-9]{1,9})(ms|[smhdw]?) ?")
_SERVER_WORDS = {"backup", "down", "resolve", "drain"}
_NO_BACKUPS: dict[Dispatch, str] = dict.fromkeys(("random", "two_choices"), "cannot have backup servers")
_DEFAULT_READ_TIMEOUT, _DEFAULT_FAIL_TIMEOUT = 60.0, 10


def read(text: str, name: str | None) -> Config:
    upstream, warnings = Upstream.find(text, name), list[str]()
    block, uses = upstream.block, upstream.uses
    servers = _servers(block, is_ours(text), warnings)
    settings, *others = [_settings(use) for use in uses] or [{}]
    if not uses:
        warnings.append(
            "No location here uses the upstream"
            + (", unless by a proxy_pass through a variable" if upstream.has_variable_passes else "")
            + ", so nginx's default retries are assumed."
        )
    if any(other != settings for other in others):
        warnings.append(
            f"Locations differ in retries or timeouts. The retries at line {uses[0].path[0].line} were read, "
            "and the longest timeout."
        )
    if block.all("include"):
        warnings.append("The upstream includes another file. It was not opened, so servers may be missing.")
    sticky = next((each.name for each in block.all("sticky", *HASHES)), None)
    checks = _passive_checks(block, servers, warnings)
    idle_limit, timeout = _timeouts(upstream, warnings)
    pool_fields = {
        "balancer": "nginx",
        "dispatch": _dispatch(upstream, sticky, warnings),
        **_retries(upstream, settings, servers, warnings),
        **({"timeout": timeout} if timeout else {}),
        **({} if checks else {"strategy": "fixed"}),
    }
    formats = _log_formats(upstream.paths)
    return Config(
        format="nginx",
        name=upstream.name,
        nodes=config.in_service(servers),
        servers=servers,
        pool_fields=pool_fields,
        warnings=warnings,
        log_formats=formats,
        log_format=_log_format(formats, uses[0].path if uses else []),
        settings=settings,
        retry_posts=all(
            "non_idempotent" in each.get("proxy_next_upstream", "") for each in (settings, *others)
        ),
        protocol="tcp" if upstream.is_stream else uses[0].module.replace("proxy", "http") if uses else "http",
        retries_only_refusals=upstream.is_stream,
        sticky=sticky,
        barred_rules=_NO_BACKUPS if any("backup" in parameters(each) for each in block.all("server")) else {},
        obstacle=_obstacle(upstream),
        passive_checks=checks,
        idle_limit=idle_limit,
    )


def parameters(server: Directive) -> dict[str, str]:
    return dict(word.partition("=")[::2] for word in server.arguments[1:])


def seconds(written: str, what: str) -> float:
    if _TIME_PART.sub("", written):
        raise Invalid(f"{what} must be a time such as 30s.")
    return float(sum(int(count) * _SECONDS[unit] for count, unit in _TIME_PART.findall(written)))


def _servers(upstream: Directive, named_in_comments: bool, warnings: list[str]) -> list[ConfigNode]:
    servers = []
    for position, server in enumerate(upstream.all("server"), 1):
        where = f"Line {server.line}"
        written, *words = server.arguments or [""]
        if any("=" not in word and word not in _SERVER_WORDS and "$" not in word for word in words):
            raise Unreadable(
                f"{where}: the server has a parameter that nginx does not know. Is a ; missing?",
                line=server.line,
            )
        given = parameters(server)
        found = parse_address(written)
        address = None if found is None else written if found.kind == "socket" else found.host_and_port
        weight = config.weight(given.get("weight", 1), f"{where}: weight", lowest=1)
        is_drained = "down" in given or "drain" in given
        state: State = "drained" if is_drained else "backup" if "backup" in given else "active"
        servers.append(
            ConfigNode(
                name=(named_in_comments and server.comment) or address or f"server{position}",
                address=address,
                weight=weight,
                written_weight=weight,
                queue_limit=config.whole(given.get("max_conns", 0), f"{where}: max_conns") or None,
                state=state,
            )
        )
    servers = config.named_servers(servers, warnings)
    warnings += config.unread_addresses(servers)
    if upstream.all("queue") or any("slow_start" in parameters(each) for each in upstream.all("server")):
        warnings.append("The model leaves out the upstream's queue and slow_start.")
    return servers


def _dispatch(upstream: Upstream, sticky: str | None, warnings: list[str]) -> Dispatch:
    rule = upstream.rule
    if sticky:
        beside = f" beside {rule.name}" if rule and rule.name != sticky else ""
        warnings.append(config.sticky(sticky + beside))
        return "random"
    dispatch: Dispatch = "round_robin"
    if rule and rule.name == "random":
        dispatch = "two_choices" if "two" in rule.arguments else "random"
        if any(word.startswith("least_time") for word in rule.arguments):
            warnings.append("The rule random two least_time was read as two_choices, which counts only jobs.")
    elif rule and rule.name == "least_time":
        dispatch = "least_time"
        if rule.arguments != ["last_byte"]:
            warnings.append("The rule least_time is modelled as least_time last_byte, without inflight.")
    elif rule:
        dispatch = "least_connections"
        if rule.name != "least_conn":
            warnings.append(f"The rule {rule.name} was read as least_connections, the nearest in the model.")
    if dispatch != "random" and upstream.needs_zone:
        warnings.append(
            "The upstream has no zone, so each worker process balances alone. "
            "Set balancer_count to the number of workers."
        )
    return dispatch


def _settings(use: Use) -> dict[str, str]:
    """Under the names that they have for proxy_pass."""
    settings = {}
    for name in SETTINGS:
        if (each := use.setting(name)) and not any(map(config.is_variable, each.arguments)):
            if not each.arguments or not all(map(_CONDITION.fullmatch, each.arguments)):
                raise Invalid(f"Line {each.line}: {each.name} has a value that nginx does not take.")
            settings[f"proxy_{name}"] = " ".join(each.arguments)
    return settings


def _retries(
    upstream: Upstream, settings: dict[str, str], servers: list[ConfigNode], warnings: list[str]
) -> dict[str, Any]:
    conditions = settings.get("proxy_next_upstream", "error timeout").split()
    tries = config.whole(settings.get("proxy_next_upstream_tries", 0), "proxy_next_upstream_tries")
    count = sum(server.state != "drained" for server in servers)
    retries = 0 if "off" in conditions else min((tries or count) - 1, MAX_RETRIES)
    unretried = {"http_503": "an answer of 503", "non_idempotent": "a POST that it has sent"}
    if upstream.is_stream:
        warnings.append(
            "The upstream is in a stream block, so a job is a whole connection, and nginx retries only one "
            "that it could not open."
        )
    elif retries and (cases := [case for word, case in unretried.items() if word not in conditions]):
        warnings.append(f"As set up, nginx does not retry {' or '.join(cases)}, but the model does.")
    if retries and settings.get("proxy_next_upstream_timeout", "0") != "0":
        warnings.append("The model leaves out next_upstream_timeout, after which nginx stops retrying.")
    return {"retries": retries}


def _timeouts(upstream: Upstream, warnings: list[str]) -> tuple[tuple[str, float] | None, float | None]:
    """The limit on a node's silence, and the timeout that it amounts to if the file sets one."""
    if upstream.is_stream or not upstream.uses:
        return None, None
    name = f"{upstream.uses[0].module}_read_timeout"
    given = [seconds(_settings(use).get("proxy_read_timeout", "0"), name) for use in upstream.uses]
    longest = max(each or _DEFAULT_READ_TIMEOUT for each in given)
    buffering = [use.setting("buffering") for use in upstream.uses]
    if any(each and each.arguments == ["off"] for each in buffering):
        warnings.append(config.streamed(name))
        return None, None
    is_set = any(given) or any(use.setting("read_timeout") for use in upstream.probes)
    if any(given):
        warnings.append(config.idle_limit(name))
    return (name, longest), longest if is_set else None


def _passive_checks(
    upstream: Directive, servers: list[ConfigNode], warnings: list[str]
) -> tuple[int, int] | None:
    """The largest max_fails and fail_timeout of the servers that are checked."""
    found = set()
    for directive, server in zip(upstream.all("server"), servers, strict=True):
        given = {key: value for key, value in parameters(directive).items() if not config.is_variable(value)}
        failures = config.whole(given.get("max_fails", 1), f"Line {directive.line}: max_fails")
        pause = seconds(given.get("fail_timeout", "10"), f"Line {directive.line}: fail_timeout")
        found |= {(failures, math.ceil(pause))} if server.state != "drained" else set()
    checked = [each for each in found if all(each)]
    if not checked:
        warnings.append(config.NO_CHECKS)
        return None
    failures, longest = map(max, zip(*checked, strict=True))
    warnings.append(config.PASSIVE_CHECKS.format(title="nginx"))
    if len(found) > 1:
        warnings.append("The servers differ in max_fails or fail_timeout. The largest were read.")
    if longest > _DEFAULT_FAIL_TIMEOUT:
        warnings.append(f"A node that has failed is left out for the fail_timeout of {longest:,} s.")
    return failures, longest


def _obstacle(upstream: Upstream) -> str | None:
    block = upstream.block
    words = (word for each in block.block if each.name not in ("sticky", *HASHES) for word in each.arguments)
    if any(map(config.is_variable, [*words, *(each.name for each in block.block)])):
        return config.TEMPLATE
    if block.all("include"):
        return "the upstream includes another file, which may hold servers or a rule"
    if any(each.name.startswith("balancer_by_lua") for each in block.block):
        return "a Lua script chooses the server"
    return "the file has two upstreams of that name" if upstream.is_repeated else None


def _log_formats(paths: list[list[Directive]]) -> dict[str, str]:
    return {
        each.arguments[0]: "".join(part for part in each.arguments[1:] if not part.startswith("escape="))
        for each, *_ in paths
        if each.name == "log_format" and each.arguments
    }


def _log_format(formats: dict[str, str], path: list[Directive]) -> str | None:
    logs = next((found for block in path[1:] if (found := block.all("access_log"))), [])
    named = [formats[word] for log in logs for word in log.arguments[1:2] if word in formats]
    # Of several logs, the useful one is that which names the upstream's servers.
    candidates = sorted(named, key=lambda each: "upstream_addr" not in each)[:1] or list(formats.values())
    return candidates[0] if len(candidates) == 1 else None
