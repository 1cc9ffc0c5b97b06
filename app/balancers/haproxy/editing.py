"""Edits of an HAProxy backend. A `defaults` section serves other backends too, so it is never changed."""

import re
from collections.abc import Iterator, Mapping

from app.balancers.config import Config, public_path
from app.balancers.editor import Editor, Failover
from app.balancers.haproxy.reading import Server, identifiers, keywords, seconds, servers_of
from app.balancers.haproxy.syntax import Line, backends
from app.balancers.haproxy.writing import ALGORITHMS, SINGLE_POSTS
from app.balancers.needs import duration
from app.balancers.redaction import REDACTED
from app.balancers.source import Edit, indent_at
from solver.system import Dispatch

# Lines that take no secret, but for a few words that `_public` takes out.
_PUBLIC = {
    *("mode", "balance", "hash-type", "hash-balance-factor", "retries", "retry-on", "timeout", "option"),
    *("no", "cookie", "stick", "stick-table", "persist", "fullconn", "maxconn", "http-reuse", "bind"),
    *("server", "default-server", "use-fcgi-app", "source", "http-check", "tcp-check", "filter"),
}
_BEFORE_A_SECRET = {"agent-send", "send", "send-lf", "send-binary", "body", "body-lf", "post", "redir"}
_ONLY_FOR_FRONTENDS = re.compile(
    r"timeout (?:client|http-request).*|(?:no )?option (?:\w+log|dontlog.*|logasap|clitcpka|contstats)"
)
_CHECK_OPTION = re.compile(r"httpchk|[\w-]+(?:-check|chk)")


class HaproxyEditor(Editor):
    def __init__(self, text: str, config: Config) -> None:
        super().__init__(text, config)
        self.section = backends(text)[config.name]
        self.servers = list(servers_of(self.section))

    def weights(self, weights: Mapping[int, int]) -> list[Edit]:
        if self.config.uses_weights:
            return [
                _parameter(self.servers[at], "weight", str(weight))
                for at, weight in weights.items()
                if weight != self.config.servers[at].written_weight
            ]
        # `balance first` fills the servers in the order of their ids, so those are dealt out again.
        present = identifiers(self.servers)
        order = sorted(weights, key=lambda at: (-weights[at], present[at]))
        wanted = dict(zip(order, sorted(present[at] for at in weights), strict=True))
        if all(present[at] == number for at, number in wanted.items()):
            return []
        return [_parameter(self.servers[at], "id", str(number)) for at, number in wanted.items()]

    def rule(self, dispatch: Dispatch) -> list[Edit]:
        """With no `balance` line the rule depends on the release, so it is then written out."""
        if dispatch == self.config.dispatch and self.section.line("balance"):
            return []
        return self._set("balance", ALGORITHMS[dispatch])

    def failover(self, wanted: Failover) -> list[Edit]:
        section, edits = self.section, []
        timing = {"inter": duration(wanted.interval), "fall": str(wanted.failures)}
        for server in self.servers:
            if server.state == "drained" or server.given.get("track"):
                continue
            if not server.is_checked and _has_port(server):
                edits.append(Edit(server.line.end, server.line.end, " check"))
            elif not (server.is_checked and wanted.quickens_checks):
                continue
            edits += [_parameter(server, name, value) for name, value in timing.items()]
            edits += [_parameter(server, "fastinter", timing["inter"])] * ("fastinter" in server.given)
        if edits and not section.line("timeout", "check"):
            # Otherwise a check must end within the new, shorter interval.
            usual = max(seconds([each.given.get("inter", "2s")], "inter") for each in self.servers)
            edits += self._set("timeout check", duration(max(wanted.check_timeout, usual)))
        if wanted.health_path and self._takes_http_checks():
            edits += self._set("option httpchk", f"GET {wanted.health_path}")
        if wanted.retries:
            edits += self._set("option redispatch", "1")
            if (section.setting("retries") or ["3"])[0] in map(str, range(wanted.retries)):
                edits += self._set("retries", str(wanted.retries))
        if wanted.repeats_work and self.config.retries_only_refusals and section.setting("mode") == ["http"]:
            edits += self._set("retry-on", "conn-failure empty-response response-timeout 502 503 504")
        elif wanted.retries and section.setting("retry-on") == ["none"]:
            edits += self._set("retry-on", "conn-failure")
        if not section.line("timeout", "connect"):
            edits += self._set("timeout connect", duration(wanted.connect_timeout))
        if wanted.timeout and self.config.protocol != "tcp":
            edits += self._set("timeout server", duration(wanted.timeout))
        return edits

    def single_posts(self) -> list[Edit]:
        conditions = set(self.section.setting("retry-on") or ()) - {"none", "conn-failure"}
        if not conditions or any(" ".join(line.words) == SINGLE_POSTS for line in self.section.lines):
            return []
        return [self._new_line(SINGLE_POSTS)]

    def block(self) -> list[str]:
        assert self.section.header
        own = self.section.own_lines
        inherited = [
            line
            for line in self.section.lines[: -len(own)]
            if line.words[0] in _PUBLIC
            and not _ONLY_FOR_FRONTENDS.fullmatch(" ".join(line.words[:2] if line.words[1:] else line.words))
            and line.words[0] != "maxconn"
            and not any(_setting_of(each) == _setting_of(line) != "default-server" for each in own)
        ]
        lines = (
            " ".join(self._public(line))
            if line.words[0] in _PUBLIC or " ".join(line.words) == SINGLE_POSTS
            else f"# {REDACTED}: line {line.number} of your file"
            for line in (*inherited, *own)
        )
        mode = ["mode tcp"] if self.config.protocol == "tcp" and not self.section.line("mode") else []
        return [
            " ".join(self._written(self.section.header)[:2]),
            *(f"    {line}" for line in (*mode, *lines)),
        ]

    def _takes_http_checks(self) -> bool:
        """Only plain HTTP/1 servers that the user has given no check of their own."""
        options = (
            line.words[1] for line in self.section.lines if line.words[:1] == ["option"] and line.words[1:]
        )
        speaks_otherwise = any({"proto", "port"} & server.given.keys() for server in self.servers)
        return (
            self.section.setting("mode") == ["http"]
            and self.config.protocol == "http"
            and not speaks_otherwise
            and not any(map(_CHECK_OPTION.fullmatch, options))
        )

    def _set(self, setting: str, value: str) -> list[Edit]:
        words = setting.split()
        line = self.section.line(*words)
        if line and line.words[len(words) :] == value.split():
            return []
        for own in reversed(self.section.own_lines):
            if own is line or own.words == ["no", *words]:
                start = own.spans[len(words)][0] if own is line and own.words != words else None
                whole = Edit(own.spans[0][0], own.end, f"{setting} {value}")
                return [Edit(start, own.end, value) if start else whole]
        return [self._new_line(f"{setting} {value}")]

    def _new_line(self, line: str) -> Edit:
        start = self.servers[0].line.spans[0][0]
        return Edit(start, start, f"{line}\n{indent_at(self.text, start)}")

    def _written(self, line: Line) -> list[str]:
        return [self.text[start:end] for start, end in line.spans]

    def _public(self, line: Line) -> Iterator[str]:
        is_check = line.words[0] in ("http-check", "tcp-check") or line.words[1:2] == ["httpchk"]
        for position, word in enumerate(self._written(line)):
            before = line.words[:position]
            is_secret = (
                (before[-1:] != [] and before[-1] in _BEFORE_A_SECRET and before != ["http-check", "send"])
                or (is_check and before[-2:-1] == ["hdr"] and before[-1].lower() != "host")
                or (is_check and re.search(r"\\r|^[\"']?https?://", word))
                or (is_check and before[-1:] in (["string"], ["rstring"]) and len(word) > 8)
                or (
                    is_check
                    and before[1:2] not in (["send"], ["expect"], ["connect"], ["httpchk"])
                    and position > 1
                )
                or re.search(r"\$\{\w+-|str\(|pass(?:word|phrase)", word)
            )
            if is_check and line.words[position].startswith("/") and not public_path(line.words[position]):
                yield f"/{REDACTED}"
            else:
                yield REDACTED if is_secret else word


def _setting_of(line: Line) -> str:
    words = line.words[1:] if line.words[0] == "no" else line.words
    return " ".join(words[: 2 if words[:1] in (["option"], ["timeout"]) else 1])


def _has_port(server: Server) -> bool:
    """HAProxy refuses to start if a check has nowhere to go."""
    return "port" in server.given or bool(re.search(r":[0-9]+$|^(?:unix@)?/", server.line.words[2]))


def _parameter(server: Server, name: str, value: str) -> Edit:
    line = server.line
    found = [at + 4 for at in keywords(line.words[3:-1]) if line.words[at + 3] == name]
    return Edit(*line.spans[found[-1]], value) if found else Edit(line.end, line.end, f" {name} {value}")
