"""An HAProxy file as its backends, each with the lines that it inherits from `defaults`."""

import re
import shlex
from dataclasses import dataclass, field

from solver.errors import Unreadable

_SECTIONS = {
    *("global", "defaults", "frontend", "backend", "listen", "userlist", "peers", "resolvers", "mailers"),
    *("program", "cache", "ring", "http-errors", "fcgi-app", "log-forward", "crt-store", "traces", "acme"),
}
# A broken line that starts otherwise is no reason to refuse the file.
_KEYWORDS = {"server", "server-template", "default-server", "balance", "retries", "retry-on", "timeout"}
_WORD = re.compile(r"""#.*|(?:\\.?|"(?:\\.|[^"\\])*+"?|'[^']*+'?|[^\s#"'\\])++""")


@dataclass(frozen=True)
class Line:
    number: int
    words: list[str] = field(repr=False)
    spans: list[tuple[int, int]]
    """Of the words, in the whole text."""

    @property
    def end(self) -> int:
        return self.spans[-1][1]


@dataclass
class Section:
    header: Line | None = None
    lines: list[Line] = field(default_factory=list)
    """Those that it inherits come first."""
    inherits: bool = False

    @property
    def own_lines(self) -> list[Line]:
        return [line for line in self.lines if self.header and line.number > self.header.number]

    def line(self, *keywords: str) -> Line | None:
        """The last that starts with these words; None if there is none, or if `no` has cancelled it."""
        for line in reversed(self.lines):
            if line.words[: len(keywords)] == list(keywords):
                return line
            if line.words == ["no", *keywords]:
                break
        return None

    def setting(self, *keywords: str) -> list[str] | None:
        """The arguments of that line."""
        line = self.line(*keywords)
        return line.words[len(keywords) :] if line else None


def backends(text: str) -> dict[str, Section]:
    """Each `backend` or `listen` section that has a server."""
    found: dict[str, Section] = {}
    defaults: dict[str, Section] = {}
    latest_defaults, section, start = Section(), Section(), 0
    for number, written in enumerate(text.split("\n"), 1):
        line, start = _line(written, number, start), start + len(written) + 1
        keyword, *rest = line.words or [""]
        if keyword in _SECTIONS:
            parent = latest_defaults if keyword in ("backend", "listen") else Section()
            if "from" in rest[:-1]:
                parent = defaults.get(rest[rest.index("from") + 1], Section())
            section, name = Section(line, list(parent.lines), bool(parent.header)), rest[0] if rest else ""
            if keyword == "defaults":
                latest_defaults = defaults[name] = section
            elif keyword in ("backend", "listen"):
                found[name] = section
        elif keyword:
            section.lines.append(line)
    return {
        name: section
        for name, section in found.items()
        if any(line.words[0] in ("server", "server-template") for line in section.lines)
    }


def _line(written: str, number: int, start: int) -> Line:
    matches = [each for each in _WORD.finditer(written) if not each[0].startswith("#")]
    words = [each[0] for each in matches]
    try:
        words = ["".join(shlex.split(word)) if re.search(r"[\"'\\]", word) else word for word in words]
    except ValueError:
        if words[0] in _KEYWORDS:
            raise Unreadable(
                f"The HAProxy file is broken at line {number}: a quote is not closed.", line=number
            ) from None
    return Line(number, words, [(start + each.start(), start + each.end()) for each in matches])
