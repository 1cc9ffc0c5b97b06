"""An upstream in an nginx file, and the locations that pass jobs to it."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Self

from app.balancers import config
from app.balancers.comments import directives_apart
from app.balancers.nginx.syntax import Directive, parse

HASHES = ("hash", "ip_hash")
RULES = ("random", "least_conn", "least_time", "fair", *HASHES)

_PASSES = ("proxy_pass", "fastcgi_pass", "uwsgi_pass", "scgi_pass", "grpc_pass", "memcached_pass")
_VARIABLE = re.compile(r"\$\{?(\w+)\}?")
_PROBE = re.compile(r"(?i)\b(?:_?health\w*|ping|ready[z]?|live[z]?|readiness|liveness|status|metrics|up)\b")
_INCLUDES = " Included files are not opened: give the one that holds it, or the output of nginx -T."


@dataclass(frozen=True)
class Use:
    """A directive that passes jobs to the upstream, then the blocks around it from the inside out."""

    path: list[Directive]

    @property
    def module(self) -> str:
        """What its settings begin with, such as proxy or fastcgi."""
        return self.path[0].name.removesuffix("_pass")

    @property
    def block(self) -> Directive:
        """The location or stream server. Settings may not stand in an `if`."""
        return next(each for each in self.path[1:] if each.name not in ("if", "limit_except"))

    @property
    def is_stream(self) -> bool:
        return self.block.name != "location" and self.module == "proxy" and "://" not in self.target

    @property
    def target(self) -> str:
        return "".join(self.path[0].arguments)

    @property
    def is_probe(self) -> bool:
        return bool(_PROBE.search(" ".join(self.block.arguments)))

    def setting(self, name: str) -> Directive | None:
        """An inner block overrides an outer one."""
        found = (each for block in self.path[1:] for each in reversed(block.all(f"{self.module}_{name}")))
        return next(found, None)

    def breadth(self) -> tuple[bool, bool, int]:
        """Least for the location that is likeliest to take most of the jobs."""
        *modifier, prefix = self.block.arguments or [""]
        return modifier == ["="] or prefix.startswith("@"), bool(modifier), len(prefix)


@dataclass(frozen=True)
class Upstream:
    block: Directive
    paths: list[list[Directive]]
    """Of every directive in the file."""
    uses: list[Use]
    """The broadest first. Those of health checks count only if there is no other."""
    probes: list[Use]
    is_stream: bool
    is_repeated: bool

    @classmethod
    def find(cls, text: str, name: str | None) -> Self:
        paths = list(parse(text).walk())
        named = defaultdict(list)
        for path in paths:
            if path[0].name == "upstream" and path[0].arguments and path[0].all("server"):
                named[path[0].arguments[0]].append(path)
        name = config.chosen_pool(named, name, "upstream", _INCLUDES)
        block, context, *_ = named[name][-1]
        uses = _uses(paths, name) or _uses(list(parse(directives_apart(text)).walk()), name)
        is_stream = context.name == "stream" if context.name else any(use.is_stream for use in uses)
        uses = sorted((use for use in uses if use.is_stream == is_stream), key=Use.breadth)
        working = [use for use in uses if not use.is_probe] or uses
        probes = [use for use in uses if use.is_probe and working is not uses]
        return cls(block, paths, working, probes, is_stream, len(named[name]) > 1)

    @property
    def name(self) -> str:
        return self.block.arguments[0]

    @property
    def rule(self) -> Directive | None:
        return next(reversed(self.block.all(*RULES)), None)

    @property
    def needs_zone(self) -> bool:
        """Whether several worker processes may each keep their own counts. A fragment does not say."""
        root = self.paths[0][-1]
        workers = [each.arguments for each in root.all("worker_processes")]
        has_one_worker = workers == [["1"]] or (
            root.all("events") and not workers and not root.all("include")
        )
        return not (has_one_worker or self.block.all("zone"))

    @property
    def has_variable_passes(self) -> bool:
        return any(path[0].name in _PASSES and _variable_host(Use(path).target) for path in self.paths)


def _variable_host(target: str) -> re.Match[str] | None:
    return _VARIABLE.match(target.rpartition("://")[2])


def _uses(paths: list[list[Directive]], name: str) -> list[Use]:
    pattern = re.compile(rf"(?:\$?\w+://)?{re.escape(name)}(?:[/$].*)?", re.IGNORECASE)
    mapped: dict[str, set[str]] = defaultdict(set)
    for each, *_ in paths:
        if each.name in ("map", "split_clients", "geo") and each.arguments:
            mapped[each.arguments[-1]] |= {line.arguments[-1] for line in each.block if line.arguments}

    def targets(use: Use) -> list[str]:
        if not (variable := _variable_host(use.target)):
            return [use.target]
        sets = (
            [each.arguments[-1] for each, *_ in block.walk() if [each.name, *each.arguments[:1]] == setter]
            for setter in [["set", f"${variable[1]}"]]
            for block in use.path[1:]
        )
        values = next(filter(None, sets), None) or mapped[f"${variable[1]}"]
        return [value + variable.string[variable.end() :] for value in values]

    uses = (Use(path) for path in paths if path[0].name in _PASSES)
    return [use for use in uses if any(map(pattern.fullmatch, targets(use)))]
