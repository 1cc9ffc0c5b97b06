"""A user's file as plain text to parse, and the way back from a place in that text to the same place in it.

The plain text has the file's lines, so line numbers hold. It lacks their byte-order marks and carriage
returns, the manifest around a ConfigMap's file, and a template's tags.
"""

import codecs
import difflib
import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from app.reading.text import Decoder, decode
from solver.errors import Unreadable, Unsupported

TEMPLATED = "$__"
"""How a value that a template fills in begins, in the plain text."""

_LINE = re.compile(r"(\ufeff?)([^\r\n]*?)\x1a?(?:\r\r\n|\r\n|\r|\n|\Z)")
# What `nginx -T` prints first, and the fence around a block copied from Markdown.
_WRAPPING = re.compile(r"nginx: .*|```\w*[ \t]*")
# A space that a web page put in, and the characters that only YAML takes for line breaks.
_BLANKS = str.maketrans("\xa0\x85\u2028\u2029", "    ")
_UNREADABLE = re.compile("[\x80-\x9f\ud800-\udfff]")
_TAG = re.compile(r"\{\{.*?\}\}|\{%.*?%\}|<%.*?%>")
_STATEMENT = re.compile(r"\{%|<%[^=]|\{\{[-~ ]*(?:range|if|else|end|with|define|block|#|/)")
_LITERAL_BLOCK = re.compile(r"( +)[^\s#:]+: +\|[-+0-9]* *(?:#.*)?")
_LITTLE_ENDIAN = (codecs.BOM_UTF16_LE, codecs.BOM_UTF32_LE)


class NoSafeEdit(Unsupported):
    """The detail is a clause that says why, and quotes no value."""


@dataclass(frozen=True)
class Edit:
    """Puts `text` in place of a span of the plain text."""

    start: int
    end: int
    text: str


@dataclass(frozen=True)
class Source:
    original: str = field(repr=False)
    """Encoded again, it is the file byte for byte."""
    encoding: str | None = None
    """None for UTF-8."""
    warnings: tuple[str, ...] = ()
    embedded: tuple[int, int] | None = None
    """For a file within a manifest: its first line, from 0, and its indentation."""

    @classmethod
    def of(cls, data: bytes, encoding: str | None = None) -> Self:
        """Where the code page is unknown `decode` quotes a line, which might hold a key."""
        try:
            guessed = decode(data, encoding)[1]
        except Unreadable:
            if encoding or b"\0" in data or data.isascii():
                raise
            warning = "The file is not UTF-8. If a name is garbled, give the option encoding."
            return cls(data.decode("latin-1"), "latin-1", (warning,))
        if guessed:
            warning = "The file is not UTF-8, and was read as Windows-1252."
            return cls(data.decode("cp1252"), "cp1252", (warning,))
        known = (Decoder(data, encoding).known or "utf-8").removesuffix("-sig")
        if known in ("utf-16", "utf-32"):
            known += "-le" if data.startswith(_LITTLE_ENDIAN) else "-be"
        return cls(data.decode(known), None if known == "utf-8" else known)

    @cached_property
    def text(self) -> str:
        return "\n".join(_masked(line) for _, line in self._lines)

    @property
    def has_statements(self) -> bool:
        """Whether it is a template with loops, conditions or inclusions."""
        return any(_is_statement(tag) for _, line in self._lines for tag in _tags(line))

    def embedded_files(self) -> Iterator[Self]:
        """Each block of literal text, as a ConfigMap holds its files."""
        lines, after = [line for _, line in self._lines], 0
        for number, line in enumerate(lines):
            if number >= after and (key := _LITERAL_BLOCK.fullmatch(line)):
                first = next((lines[at] for at in range(number + 1, len(lines)) if lines[at].strip()), "")
                if (indent := len(first) - len(first.lstrip(" "))) > len(key[1]):
                    after = _end_of_block(lines, number + 1, indent)
                    yield replace(self, embedded=(number + 1, indent))

    def edited(self, edits: Iterable[Edit]) -> Self:
        """Edits must not overlap. Insertions at one place keep their order."""
        line_end = "\r\n" if "\r\n" in self.original else "\r" if "\r" in self.original else "\n"
        line_end += " " * (self.embedded[1] if self.embedded else 0)
        parts, done = [], 0
        for edit in sorted(edits, key=lambda edit: (edit.start, edit.end)):
            parts += [self.original[done : self._place(edit.start)], edit.text.replace("\n", line_end)]
            done = self._place(edit.end)
        return replace(self, original="".join(parts) + self.original[done:]) if parts else self

    def diff(self, edited: Self) -> str:
        """A unified diff for `patch`, which ends lines only at a line feed."""
        before, after = (re.findall(r"[^\n]*\n|[^\n]+", each.original) for each in (self, edited))
        return "".join(
            line if line.endswith("\n") else f"{line}\n\\ No newline at end of file\n"
            for line in difflib.unified_diff(before, after, "config", "config")
        )

    @cached_property
    def _lines(self) -> list[tuple[int, str]]:
        """Each line, with the place in the original where it starts."""
        lines = [(match.start(2), match[2]) for match in _LINE.finditer(self.original)]
        if self.embedded:
            first, indent = self.embedded
            last = _end_of_block([line for _, line in lines], first, indent)
            lines = [
                (start + min(indent, len(line)), line[indent:]) if number >= first else (start, "")
                for number, (start, line) in enumerate(lines[:last])
            ]
        return [
            (start, "" if _WRAPPING.fullmatch(line) else _UNREADABLE.sub("\ufffd", line.translate(_BLANKS)))
            for start, line in lines
        ]

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *(match.end() for match in re.finditer("\n", self.text))]

    def _place(self, position: int) -> int:
        number = bisect_right(self._starts, position) - 1
        return self._lines[number][0] + position - self._starts[number]


def line_start(text: str, position: int) -> int:
    return text.rfind("\n", 0, position) + 1


def line_end(text: str, position: int) -> int:
    found = text.find("\n", position)
    return len(text) if found < 0 else found


def indent_at(text: str, position: int) -> str | None:
    """The blanks before this place on its line; None if anything else is there."""
    before = text[line_start(text, position) : position]
    return None if before.strip() else before


def _end_of_block(lines: list[str], first: int, indent: int) -> int:
    outside = (number for number in range(first, len(lines)) if lines[number][:indent].strip())
    return next(outside, len(lines))


def _tags(line: str) -> list[re.Match[str]]:
    # A long line of opening marks alone would take quadratic time.
    is_skipped = line.lstrip().startswith("#") or line.count("{{") + line.count("%") > 500
    return [] if is_skipped else list(_TAG.finditer(line))


def _is_statement(tag: re.Match[str]) -> bool:
    return bool(_STATEMENT.match(tag[0])) or tag[0] == tag.string.strip()


def _masked(line: str) -> str:
    for tag in _tags(line):
        mask = "".ljust(len(tag[0])) if _is_statement(tag) else TEMPLATED.ljust(len(tag[0]), "_")
        line = line[: tag.start()] + mask + line[tag.end() :]
    return line
