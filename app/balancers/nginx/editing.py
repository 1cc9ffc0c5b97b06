"""Edits of an nginx upstream, and of the locations that use it."""

import re
from collections.abc import Iterator, Mapping

from app.balancers import comments
from app.balancers.config import Config, public_path
from app.balancers.editor import Editor, Failover
from app.balancers.needs import duration
from app.balancers.nginx.reading import SETTINGS, parameters, seconds
from app.balancers.nginx.syntax import Directive
from app.balancers.nginx.upstreams import RULES, Upstream, Use
from app.balancers.nginx.writing import DIRECTIVES, zone
from app.balancers.redaction import REDACTED
from app.balancers.source import Edit, indent_at, line_end, line_start
from solver.model.dispatch import rule_named
from solver.system import Dispatch

# Directives that take no secret. Those of a location go without the name of their module.
_PUBLIC = {"server", "zone", "resolver", "resolver_timeout", "queue", "ntlm", "sticky", "include", *RULES}
_PUBLIC -= {"hash"}
_PUBLIC_SETTINGS = {
    *SETTINGS,
    *("timeout", "http_version", "buffering", "request_buffering", "keep_conn", "socket_keepalive"),
    *("protocol", "index", "ssl", "ssl_server_name", "ssl_verify", "ssl_protocols", "ssl_name"),
    *("ssl_certificate", "ssl_trusted_certificate", "ssl_session_reuse", "redirect", "buffers"),
}
_HARMLESS = re.compile(r"(?:\$\w+|[:/])*|upgrade|consistent|on|off|https?", re.IGNORECASE)


class NginxEditor(Editor):
    def __init__(self, text: str, config: Config) -> None:
        super().__init__(text, config)
        self.upstream = Upstream.find(text, config.name)
        self.servers = self.upstream.block.all("server")

    def weights(self, weights: Mapping[int, int]) -> list[Edit]:
        return [
            _parameter(self.servers[at], "weight", str(weight))
            for at, weight in weights.items()
            if weight != self.config.servers[at].written_weight
        ]

    def rule(self, dispatch: Dispatch) -> list[Edit]:
        block, wanted = self.upstream.block, DIRECTIVES.get(dispatch)
        # A rule must come before `keepalive`, which wraps it.
        edits, first = [], block.block[0]
        if rule_named(dispatch, "nginx").counts_jobs and self.upstream.needs_zone:
            edits.append(self._before(first, zone(self._zone_name(), len(self.servers))))
        if dispatch == self.config.dispatch:
            return edits
        present = block.all(*RULES)
        if wanted and present:
            last = present.pop()
            edits.append(Edit(last.start, last.spans[-1][1], wanted))
        elif wanted:
            edits.append(self._before(first, wanted))
        return edits + [self._removal(each) for each in present]

    def failover(self, wanted: Failover) -> list[Edit]:
        edits = []
        for directive, server in zip(self.servers, self.config.servers, strict=True):
            given = parameters(directive)
            pause = seconds(given.get("fail_timeout", "10"), "fail_timeout")
            is_unchecked = given.get("max_fails") == "0" or not pause
            if server.state != "drained" and (is_unchecked or pause > max(wanted.pause, 10)):
                edits.append(_parameter(directive, "max_fails", str(wanted.failed_jobs)))
                edits.append(_parameter(directive, "fail_timeout", f"{wanted.pause}s"))
        for use in self._locations():
            for name, value in self._wanted_settings(use, wanted):
                edits += self._set(use, name, value)
        return edits

    def single_posts(self) -> list[Edit]:
        edits = []
        for use in self._locations():
            if (found := use.setting("next_upstream")) and "non_idempotent" in found.arguments:
                kept = [word for word in found.arguments if word != "non_idempotent"]
                edits += self._set(use, "next_upstream", " ".join(kept) or "off")
        return edits

    def block(self) -> list[str]:
        lines = [f"upstream {self._written(self.upstream.block)[1]} {{"]
        for each in self.upstream.block.block:
            is_public = each.name in _PUBLIC or each.name.startswith("keepalive")
            words = self._written(each)
            if not is_public or any(word.startswith("hmac_key") for word in each.arguments):
                words[1:] = map(_if_harmless, words[1:])
            name = (
                f"  # {comments.inert(each.comment)}" if each.comment and comments.is_ours(self.text) else ""
            )
            lines.append(f"    {' '.join(words)};{name}")
        lines.append("}")
        if self.upstream.uses:
            where = "stream's server" if self.upstream.is_stream else "server"
            lines += comments.set_apart(f"Used so, in your {where} block:", self._use(self.upstream.uses[0]))
        return lines

    def _locations(self) -> list[Use]:
        """Those in the text itself, and not in the comments of an earlier export; each once."""
        own = {id(path[0]) for path in self.upstream.paths}
        return list({id(use.block): use for use in self.upstream.uses if id(use.path[0]) in own}.values())

    def _wanted_settings(self, use: Use, wanted: Failover) -> Iterator[tuple[str, str]]:
        if not use.setting("connect_timeout"):
            yield "connect_timeout", duration(wanted.connect_timeout)
        conditions = use.setting("next_upstream")
        present = conditions.arguments if conditions else None
        usual = ["on"] if use.is_stream else ["error", "timeout"]
        words = usual if present is None or (present == ["off"] and wanted.retries) else present
        if wanted.repeats_work and not use.is_stream and not {"off", "non_idempotent"} & set(words):
            words = [*words, "non_idempotent"]
        if words != (present or usual):
            yield "next_upstream", " ".join(words)
        if wanted.retries:
            yield "next_upstream_tries", str(wanted.retries + 1)
        if wanted.timeout and not use.is_stream:
            yield "read_timeout", duration(wanted.timeout)

    def _set(self, use: Use, name: str, value: str) -> list[Edit]:
        """In the location itself, since a setting further out may serve other upstreams too."""
        found = use.setting(name)
        if found and " ".join(found.arguments) == value:
            return []
        if found and any(each is found for each in use.block.block):
            return [Edit(found.spans[1][0], found.spans[-1][1], value)]
        holder = next(each for each in use.block.block if any(each is part for part in use.path))
        return [self._before(holder, f"{use.module}_{name} {value}")]

    def _before(self, directive: Directive, line: str) -> Edit:
        indent = indent_at(self.text, directive.start)
        return Edit(directive.start, directive.start, f"{line};" + (" " if indent is None else f"\n{indent}"))

    def _removal(self, directive: Directive) -> Edit:
        start, end = line_start(self.text, directive.start), line_end(self.text, directive.end)
        if self.text[start:end].strip() == self.text[directive.start : directive.end]:
            return Edit(start - 1, end, "")
        return Edit(directive.start, directive.end + (self.text[directive.end] == " "), "")

    def _zone_name(self) -> str:
        name = re.sub(r"[^\w.-]", "_", self.config.name, flags=re.ASCII)
        while f"{name}_upstream" in self.text:
            name += "_"
        return name

    def _written(self, directive: Directive) -> list[str]:
        return [" ".join(self.text[start:end].split()) for start, end in directive.spans]

    def _use(self, use: Use) -> list[str]:
        """The settings that reach it, its own and those that it inherits."""
        text = self.text if self._locations() else comments.directives_apart(self.text)
        settings: dict[tuple[str, ...], str] = {}
        for block in reversed(use.path[1:]):
            for each in block.block:
                words = [" ".join(text[start:end].split()) for start, end in each.spans]
                name = each.name.removeprefix(f"{use.module}_")
                if each is use.path[0]:
                    words[1:] = [self._public_target(use.target)]
                elif each.name == "include" and words[-1].endswith("_params"):
                    name = words[-1]
                elif name == each.name or name == "pass":
                    continue
                elif name in ("set_header", "param"):
                    words[2:] = map(_if_harmless, words[2:])
                    settings[name, words[1]] = " ".join(words)
                    continue
                elif name not in _PUBLIC_SETTINGS:
                    words[1:] = map(_if_harmless, words[1:])
                settings[name,] = " ".join(words)
        lines = [f"{line};" for line in settings.values()]
        if use.is_stream:
            return lines
        words = [text[start:end] for start, end in use.block.spans] or ["location", "/"]
        words = [word if not word.startswith("/") or public_path(word) else f"/{REDACTED}" for word in words]
        return [f"{' '.join(' '.join(words).split())} {{", *(f"    {line}" for line in lines), "}"]

    def _public_target(self, target: str) -> str:
        scheme, _, rest = target.rpartition("://")
        path = re.sub(r"^(?:\$\{?\w+\}?|[^/$]*)", "", rest)
        is_public = _HARMLESS.fullmatch(path) or public_path(re.sub(r"\$\w+", "", path))
        return f"{scheme}{'://' * bool(scheme)}{self.config.name}{path if is_public else f'/{REDACTED}'}"


def _parameter(server: Directive, name: str, value: str) -> Edit:
    for word, span in reversed(list(zip(server.arguments, server.spans[1:], strict=True))):
        if word.startswith(f"{name}="):
            return Edit(*span, f"{name}={value}")
    return Edit(server.spans[-1][1], server.spans[-1][1], f" {name}={value}")


def _if_harmless(word: str) -> str:
    return word if _HARMLESS.fullmatch(word.strip("\"'")) else REDACTED
