"""An nginx upstream as a pool. Defaults are those of ngx_http_upstream_module and ngx_http_proxy_module."""

import re
from typing import Any

from app.balancers import config
from app.balancers.addresses import parse_address
from app.balancers.comments import directives_apart, is_ours
from app.balancers.config import Config, ConfigNode
from app.balancers.nginx.syntax import Directive, parse
from solver.errors import Invalid, Unreadable
from solver.system.stage import MAX_RETRIES

SIGN = re.compile(r"(?:^|[\s;{}])(?:upstream\s+[^\s{};]+\s*\{|(?:proxy_pass|worker_processes)\s[^;\n]*;)")

_PASSES = ("proxy_pass", "fastcgi_pass", "uwsgi_pass", "scgi_pass", "grpc_pass")
_SETTINGS = (
    *("next_upstream", "next_upstream_tries", "next_upstream_timeout"),
    *("connect_timeout", "read_timeout", "send_timeout"),
)
_CONDITION = re.compile(r"error|timeout|invalid_header|http_[0-9]{3}|non_idempotent|off|on|[0-9]\w{0,20}")
_SECONDS = {"ms": 1e-3, "s": 1, "": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800}
_TIME_PART = re.compile(r"([0-9]{1,9})(ms|[smhdw]?) ?")
_SERVER_WORDS = {"backup", "down", "resolve", "drain"}
_INCLUDES = " Included files are not opened: give the one that holds it, or the output of nginx -T."


def read(text: str, name: str | None) -> Config:
    root = parse(text)
    paths = list(root.walk())
    upstreams = {
        each.arguments[0]: each
        for each, *_ in paths
        if each.name == "upstream" and each.arguments and each.all("server")
    }
    name = config.chosen_pool(upstreams, name, "upstream", _INCLUDES)
    upstream, warnings = upstreams[name], list[str]()
    nodes = _nodes(upstream, is_ours(text), warnings)
    uses = _uses(paths, name) or _uses(list(parse(directives_apart(text)).walk()), name)
    settings, *others = [_settings(path) for path in uses] or [_settings([Directive("proxy_pass", 0), root])]
    if not uses:
        warnings.append("No location here uses the upstream, so nginx's default retries are assumed.")
    if any(other != settings for other in others):
        warnings.append(f"Locations differ in retries or timeouts. That at line {uses[0][0].line} was read.")
    if upstream.all("include"):
        warnings.append("The upstream includes another file. It was not opened, so servers may be missing.")
    pool_fields = {
        "balancer": "nginx",
        "dispatch": _dispatch(upstream, warnings),
        **_failover(upstream, settings, nodes, warnings),
    }
    formats = _log_formats(paths)
    return Config(
        format="nginx",
        name=name,
        nodes=nodes,
        pool_fields=pool_fields,
        warnings=warnings,
        log_formats=formats,
        log_format=_log_format(formats, uses[0] if uses else []),
        settings=settings,
        retry_posts=all(
            "non_idempotent" in each.get("proxy_next_upstream", "") for each in (settings, *others)
        ),
    )


def _nodes(upstream: Directive, named_in_comments: bool, warnings: list[str]) -> list[ConfigNode]:
    nodes, switched_off = [], []
    for position, server in enumerate(upstream.all("server"), 1):
        where = f"Line {server.line}"
        written, *words = server.arguments or [""]
        if any("=" not in word and word not in _SERVER_WORDS for word in words):
            raise Unreadable(
                f"{where}: the server has a parameter that nginx does not know. Is a ; missing?",
                line=server.line,
            )
        given = dict(word.partition("=")[::2] for word in words)
        found = parse_address(written)
        address = None if found is None else written if found.kind == "socket" else found.host_and_port
        name = (named_in_comments and server.comment) or address or f"server{position}"
        if "down" in given or "drain" in given:
            switched_off.append(name)
            continue
        weight = config.whole(given.get("weight", 1), f"{where}: weight", lowest=1)
        limit = config.whole(given.get("max_conns", 0), f"{where}: max_conns") or None
        weight = 0 if "backup" in given else weight
        nodes.append(ConfigNode(name=name, address=address, weight=weight, queue_limit=limit))
    nodes = config.in_service(nodes, switched_off, warnings)
    warnings += config.unread_addresses(nodes)
    return nodes


def _dispatch(upstream: Directive, warnings: list[str]) -> str:
    rules = ("random", "least_conn", "least_time", "fair", "hash", "ip_hash", "sticky")
    rule = next((each for each in reversed(upstream.block) if each.name in rules), None)
    if rule is None or rule.name == "random":
        dispatch = "round_robin" if rule is None else "two_choices" if "two" in rule.arguments else "random"
    elif rule.name in ("hash", "ip_hash", "sticky"):
        warnings.append(config.hashed(rule.name))
        dispatch = "random"
    else:
        if rule.name != "least_conn":
            warnings.append(f"The rule {rule.name} was read as least_connections, the nearest in the model.")
        dispatch = "least_connections"
    if dispatch != "random" and not upstream.all("zone"):
        warnings.append(
            "The upstream has no zone, so each worker process balances alone. "
            "Set balancer_count to the number of workers."
        )
    return dispatch


def _uses(paths: list[list[Directive]], name: str) -> list[list[Directive]]:
    """Each directive that passes jobs to the upstream, with the blocks around it."""
    target = re.compile(rf"(?:\w+://)?{re.escape(name)}(?:[/$].*)?", re.IGNORECASE)
    return [
        path for path in paths if path[0].name in _PASSES and target.fullmatch("".join(path[0].arguments))
    ]


def _settings(path: list[Directive]) -> dict[str, str]:
    """Under the names that they have for proxy_pass. An inner block overrides an outer one."""
    module = path[0].name.removesuffix("pass")
    settings = {}
    for block in reversed(path[1:]):
        for setting in _SETTINGS:
            for each in block.all(module + setting):
                if not each.arguments or not all(map(_CONDITION.fullmatch, each.arguments)):
                    raise Invalid(f"Line {each.line}: {each.name} has a value that nginx does not take.")
                settings[f"proxy_{setting}"] = " ".join(each.arguments)
    return settings


def _failover(
    upstream: Directive, settings: dict[str, str], nodes: list[ConfigNode], warnings: list[str]
) -> dict[str, Any]:
    conditions = settings.get("proxy_next_upstream", "error timeout").split()
    tries = config.whole(settings.get("proxy_next_upstream_tries", 0), "proxy_next_upstream_tries")
    retries = 0 if "off" in conditions else min((tries or len(nodes)) - 1, MAX_RETRIES)
    fields: dict[str, Any] = {"retries": retries}
    if timeout := _seconds(settings.get("proxy_read_timeout", "0")):
        fields["timeout"] = timeout
    if all("max_fails=0" in server.arguments for server in upstream.all("server")):
        fields["strategy"] = "fixed"
        warnings.append(config.NO_CHECKS)
    else:
        warnings.append(config.PASSIVE_CHECKS.format(title="nginx"))
    unretried = {"http_503": "an answer of 503", "non_idempotent": "a POST that it has sent"}
    if retries and (cases := [case for word, case in unretried.items() if word not in conditions]):
        warnings.append(f"As set up, nginx does not retry {' or '.join(cases)}, but the model does.")
    return fields


def _seconds(written: str) -> float:
    if _TIME_PART.sub("", written):
        raise Invalid("proxy_read_timeout must be a time such as 30s.")
    return float(sum(int(count) * _SECONDS[unit] for count, unit in _TIME_PART.findall(written)))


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
