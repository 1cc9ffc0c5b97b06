"""An nginx file, or any fragment of one, as a tree of directives."""

import io
from collections.abc import Iterator
from dataclasses import dataclass, field

from solver.errors import Unreadable

_MAX_DEPTH = 50


@dataclass
class Directive:
    name: str
    line: int
    arguments: list[str] = field(default_factory=list)
    block: list["Directive"] = field(default_factory=list)
    comment: str | None = None
    """On the same line."""

    def all(self, name: str) -> list["Directive"]:
        return [each for each in self.block if each.name == name]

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
    for token, line, is_quoted in _tokens(text):
        block = open_blocks[-1].block
        if token.startswith("#") and not is_quoted:
            if block and block[-1].line == line:
                block[-1].comment = token[1:].strip()
        elif is_quoted or token not in ("{", "}", ";"):
            if current is None:
                current = Directive(token, line)
            else:
                current.arguments.append(token)
        elif token == "}":
            if current or len(open_blocks) == 1:
                raise _broken(line, "a } comes too soon" + (", perhaps for want of a ;" if current else ""))
            open_blocks.pop()
        elif current is None or len(open_blocks) > _MAX_DEPTH:
            raise _broken(line, f"a {token} is out of place")
        else:
            block.append(current)
            open_blocks += [current] if token == "{" else []
            current = None
    if current or len(open_blocks) > 1:
        raise _broken((current or open_blocks[-1]).line, "what starts there has no closing quote, ; or }")
    return open_blocks[0]


def _tokens(text: str) -> list[tuple[str, int, bool]]:
    # crossplane's public functions take only a path, and a file of secrets should not be copied to disk.
    from crossplane.errors import NgxParserBaseException  # type: ignore[import-untyped]
    from crossplane.lexer import _lex_file_object  # type: ignore[import-untyped]

    try:
        return list(_lex_file_object(io.StringIO(text + "\n")))
    except NgxParserBaseException as error:
        line = error.lineno or 1
    raise _broken(line, "a block of Lua is not closed")


def _broken(line: int, problem: str) -> Unreadable:
    return Unreadable(f"The nginx file is broken at line {line}: {problem}.", line=line)
