"""An HAProxy file as its backends, each with the lines that it inherits from `defaults`."""

import shlex
from dataclasses import dataclass, field

from solver.errors import Unreadable

_SECTIONS = {
    *("global", "defaults", "frontend", "backend", "listen", "userlist", "peers", "resolvers", "mailers"),
    *("program", "cache", "ring", "http-errors", "fcgi-app", "log-forward", "crt-store", "traces", "acme"),
}
# Other lines are not so much as split into words: they are where the passwords are.
_KEYWORDS = {
    *("server", "server-template", "default-server", "balance", "retries", "retry-on", "timeout"),
    *("option", "no", "cookie", "stick", "http-check", ".if"),
}


@dataclass(frozen=True)
class Line:
    number: int
    words: list[str]


@dataclass
class Section:
    lines: list[Line] = field(default_factory=list)

    def setting(self, *keywords: str) -> list[str] | None:
        """The arguments of the last line that starts with these words; None if there is none, or `no`."""
        for line in reversed(self.lines):
            if line.words[: len(keywords)] == list(keywords):
                return line.words[len(keywords) :]
            if line.words == ["no", *keywords]:
                break
        return None


def backends(text: str) -> dict[str, Section]:
    """Each `backend` or `listen` section that has a server."""
    found: dict[str, Section] = {}
    defaults: dict[str, Section] = {}
    latest_defaults, section = Section(), Section()
    for number, line in enumerate(text.split("\n"), 1):
        keyword, *rest = line.partition("#")[0].split() or [""]
        if keyword in _KEYWORDS:
            section.lines.append(Line(number, _words(line, number)))
        elif [keyword, *rest[:1]] == ["http-request", "disable-l7-retry"]:
            section.lines.append(Line(number, [keyword, rest[0]]))
        elif keyword in _SECTIONS:
            parent = latest_defaults if keyword in ("backend", "listen") else Section()
            if "from" in rest[:-1]:
                parent = defaults.get(rest[rest.index("from") + 1], Section())
            section, name = Section(list(parent.lines)), rest[0].strip("\"'") if rest else ""
            if keyword == "defaults":
                latest_defaults = defaults[name] = section
            elif keyword in ("backend", "listen"):
                found[name] = section
    return {
        name: section
        for name, section in found.items()
        if any(line.words[0] in ("server", "server-template") for line in section.lines)
    }


def _words(line: str, number: int) -> list[str]:
    try:
        return shlex.split(line, comments=True)
    except ValueError:
        raise Unreadable(
            f"The HAProxy file is broken at line {number}: a quote is not closed.", line=number
        ) from None
