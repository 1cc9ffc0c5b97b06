"""An nginx file, or any fragment of one, as a tree of directives that know their places in the text.

Words are split as in ngx_conf_read_token (src/core/ngx_conf_file.c).
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from solver.errors import Unreadable

_MAX_DEPTH = 50
_QUOTED = r"\"(?:\\.|[^\"\\])*+\"|'(?:\\.|[^'\\])*+'"
_TOKEN = re.compile(
    rf"\s*+(?:(?P<comment>#[^\n]*)|(?P<sign>[;{{}}])|(?P<quoted>{_QUOTED})|(?P<open>[\"'])"
    r"|(?P<word>(?:\\.|\$\{|[^\s;{])++))",
    re.DOTALL,
)
_LUA = re.compile(rf"(?:--)?\[(=*)\[.*?(?:\]\1\]|\Z)|--[^\n]*|{_QUOTED}|[{{}}]", re.DOTALL)


@dataclass
class Directive:
    name: str
    line: int
    arguments: list[str] = field(default_factory=list)
    block: list["Directive"] = field(default_factory=list)
    comment: str | None = None
    """On the same line."""
    spans: list[tuple[int, int]] = field(default_factory=list)
    """Of the name and of each argument."""
    end: int = 0
    """Just after its semicolon, or its opening brace."""

    @property
    def start(self) -> int:
        return self.spans[0][0]

    def all(self, *names: str) -> list["Directive"]:
        return [each for each in self.block if each.name in names]

    def walk(self) -> Iterator[list["Directive"]]:
        """Each directive within, then the blocks around it from the inside out."""
        for each in self.block:
            yield [each, self]
            yield from ([*path, self] for path in each.walk())


def parse(text: str) -> Directive:
    """The file as one nameless block. `include` is not followed.

    Raises:
        Unreadable: A brace, quote or semicolon is missing.
    """
    open_blocks = [Directive("", 0)]
    current: Directive | None = None
    position, line = 0, 1
    while match := _TOKEN.match(text, position):
        kind = match.lastgroup or ""
        token, block = match[kind], open_blocks[-1].block
        line += text.count("\n", position, match.start(kind))
        after = match.end()
        if kind == "open":
            raise _broken(line, "a quote is not closed")
        if kind == "comment":
            if block and block[-1].line == line:
                block[-1].comment = token[1:].strip()
        elif kind != "sign":
            word = re.sub(r"\\([\"'])", r"\1", token[1:-1]) if kind == "quoted" else token
            if current is None:
                current = Directive(word, line)
            else:
                current.arguments.append(word)
            current.spans.append(match.span(kind))
        elif token == "}":
            if current or len(open_blocks) == 1:
                raise _broken(line, "a } comes too soon" + (", perhaps for want of a ;" if current else ""))
            open_blocks.pop()
        elif current is None or len(open_blocks) > _MAX_DEPTH:
            raise _broken(line, f"a {token} is out of place")
        else:
            current.end = after
            block.append(current)
            if token == "{" and current.name.endswith("_by_lua_block"):
                after = _end_of_lua(text, after, line)
            elif token == "{":
                open_blocks.append(current)
            current = None
        line += text.count("\n", match.start(kind), after)
        position = after
    if current or len(open_blocks) > 1:
        raise _broken((current or open_blocks[-1]).line, "what starts there has no closing ; or }")
    return open_blocks[0]


def _end_of_lua(text: str, start: int, line: int) -> int:
    depth = 1
    for match in _LUA.finditer(text, start):
        depth += (match[0] == "{") - (match[0] == "}")
        if not depth:
            return match.end()
    raise _broken(line, "a block of Lua is not closed")


def _broken(line: int, problem: str) -> Unreadable:
    return Unreadable(f"The nginx file is broken at line {line}: {problem}.", line=line)
