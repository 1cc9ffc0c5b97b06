"""Edits of single values in YAML, JSON or TOML that leave every other character as it is."""

import json
import math
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import yaml

from app.balancers.documents import Document, Path, Section
from app.balancers.source import Edit, NoSafeEdit, indent_at, line_end, line_start

_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_PROPERTIES = re.compile(r"^(?:[&!]\S*\s+)+")
_HEADER = re.compile(r"^[ \t]*(\[\[?[\w\"'][^\n]*?\]\]?)[ \t]*(?:#.*)?$", re.MULTILINE)


class Changes:
    """Gathers the edits to one file."""

    def __init__(self) -> None:
        self._edits: list[tuple[int, Edit]] = []
        self._outlines: dict[Document, _Yaml | _Toml] = {}

    @property
    def edits(self) -> list[Edit]:
        """Inner sections come first, since one may end at the same place as the section around it."""
        return [edit for _, edit in sorted(self._edits, key=lambda pair: -pair[0])]

    def set(self, section: Section, key: str, value: Any) -> None:
        """A mapping is merged into any that is there. Raises `NoSafeEdit`."""
        read_as = section.document.spelling(key) if section.document else key
        present = section.get(read_as)
        if isinstance(value, dict) and isinstance(present, Section):
            for inner, part in value.items():
                self.set(present, inner, part)
        elif present != value:
            written = section.spellings.get(read_as, key)
            self._add(section, self._outline(section).set(section.path, written, value))

    def append(self, section: Section, key: str, item: str) -> None:
        """Adds to a list of words, which may be absent."""
        if not section.get(key):
            self.set(section, key, [item])
        else:
            self._add(section, self._outline(section).append((*section.path, section.spellings[key]), item))

    def _outline(self, section: Section) -> "_Yaml | _Toml":
        if (document := section.document) is None:
            raise NoSafeEdit("a section that it needs is missing")
        if document not in self._outlines:
            self._outlines[document] = _Toml(document.text) if document.syntax == "toml" else _Yaml(document)
        return self._outlines[document]

    def _add(self, section: Section, edit: Edit) -> None:
        offset = section.document.start if section.document else 0
        moved = replace(edit, start=edit.start + offset, end=edit.end + offset)
        self._edits.append((len(section.path), moved))


@dataclass
class _Node:
    start: int
    end: int
    anchor: str | None = None
    is_alias: bool = False
    is_flow: bool = False
    value: str | None = None
    quote: str = ""
    parts: list["_Node"] = field(default_factory=list)
    """A mapping's keys and values in turn."""

    def child(self, step: str | int) -> "_Node | None":
        if isinstance(step, int):
            return self.parts[step]
        pairs = zip(self.parts[::2], self.parts[1::2], strict=True)
        return next((value for key, value in reversed(list(pairs)) if key.value == step), None)


class _Yaml:
    """JSON is read as the YAML that it also is."""

    def __init__(self, document: Document) -> None:
        self.text, self.is_json = document.text, document.syntax == "json"
        self.lines = [0, *(match.end() for match in re.finditer("\n", self.text)), len(self.text)]
        self.aliases: Counter[str] = Counter()
        self.filled: set[int] = set()
        # YAML takes neither JSON's tabs nor its surrogate pairs.
        plain = re.sub(r"(?<=\\u)[dD]", "0", self.text.replace("\t", " ")) if self.is_json else self.text
        try:
            events = yaml.parse(plain, Loader=_PARSER)
            self.root = self._node(next(each for each in events if isinstance(each, yaml.NodeEvent)), events)
        except yaml.YAMLError:
            raise NoSafeEdit("its layout could not be followed") from None

    def set(self, path: Path, key: str, value: Any) -> Edit:
        parent = self._find(path)
        if parent.child(key) is None:
            return self._insert(parent, key, value)
        node = self._find((*path, key))
        if node.parts and not node.is_flow:
            raise NoSafeEdit(f"the section at {key} would have to be rewritten")
        if node.start == node.end:
            return Edit(node.end, node.end, " " * (self.text[node.end - 1] != " ") + self._inline(value))
        start = node.end - len(_PROPERTIES.sub("", self.text[node.start : node.end]))
        is_word = node.quote and re.fullmatch(r"[\w.-]+", str(value))
        return Edit(start, node.end, f"{node.quote}{value}{node.quote}" if is_word else self._inline(value))

    def append(self, path: Path, item: str) -> Edit:
        node = self._find(path)
        if not node.parts:
            raise NoSafeEdit(f"{path[-1]} is not a list")
        last = node.parts[-1]
        if node.is_flow:
            return Edit(last.end, last.end, f", {self._inline(item)}")
        end, dash = line_end(self.text, last.end), self.text[line_start(self.text, last.start) : last.start]
        return Edit(end, end, f"\n{dash}{self._inline(item)}")

    def _insert(self, parent: _Node, key: str, value: Any) -> Edit:
        if not parent.is_flow:
            first = parent.parts[0].start
            indent, end = " " * (first - line_start(self.text, first)), line_end(self.text, parent.end)
            style = None if isinstance(value, dict | list) else False
            lines = yaml.safe_dump({key: value}, sort_keys=False, width=math.inf, default_flow_style=style)
            return Edit(end, end, "".join(f"\n{indent}{line}" for line in lines.splitlines()))
        pair = f"{self._inline(key)}: {self._inline(value)}"
        if not parent.parts:
            separator = ", " * (parent.end in self.filled)
            self.filled.add(parent.end)
            return Edit(parent.end - 1, parent.end - 1, separator + pair)
        end, blanks = parent.parts[-1].end, indent_at(self.text, parent.parts[-2].start)
        return Edit(end, end, f", {pair}" if blanks is None else f",\n{blanks}{pair}")

    def _inline(self, value: Any) -> str:
        if self.is_json:
            return json.dumps(value)
        return yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=math.inf).strip()[1:-1]

    def _find(self, path: Path) -> _Node:
        """Refuses a place that is, or lies within, a value that the file uses twice."""
        node: _Node | None = self.root
        for step in path:
            node = node.child(step) if node else None
            if node is None or node.is_alias or (node.anchor and self.aliases[node.anchor]):
                raise NoSafeEdit(
                    "a YAML anchor shares the place that would change with another, which would change too"
                )
        assert node is not None
        return node

    def _node(self, event: Any, events: Iterator[Any]) -> _Node:
        node = _Node(self._place(event.start_mark), self._place(event.end_mark), event.anchor)
        if isinstance(event, yaml.AliasEvent):
            node.is_alias = True
            self.aliases[node.anchor or ""] += 1
        elif isinstance(event, yaml.ScalarEvent):
            node.value, node.quote = event.value, event.style if event.style in ("'", '"') else ""
            if event.style in ("|", ">"):
                node.end = node.start + len(self.text[node.start : node.end].rstrip())
        else:
            node.is_flow = bool(event.flow_style)
            while not isinstance(part := next(events), yaml.CollectionEndEvent):
                node.parts.append(self._node(part, events))
            node.end = self._place(part.end_mark) if node.is_flow else node.parts[-1].end
        return node

    def _place(self, mark: Any) -> int:
        """A mark's own index counts bytes in some releases of libyaml."""
        return int(self.lines[mark.line] + mark.column)


class _Toml:
    """Only tables that have a header of their own."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tables: dict[Path, tuple[int, int]] = {}
        headers, counts = list(_HEADER.finditer(text)), Counter[Path]()
        for header, following in zip(headers, [*headers[1:], None], strict=True):
            path: Path = ()
            keys = list(_keys_of(header[1]))
            for depth, key in enumerate(keys, 1):
                path = (*path, key)
                counts[path] += depth == len(keys) and header[1].startswith("[[")
                path = (*path, counts[path] - 1) if counts[path] else path
            self.tables[path] = header.start(1), following.start() if following else len(text)

    def set(self, path: Path, key: str, value: Any) -> Edit:
        start, end = self._table(path)
        if found := self._line(key, r"\"[^\"\n]*\"|'[^'\n]*'|[^\s#]+", start, end):
            return Edit(*found.span(1), _toml(value))
        *_, last = re.compile(r"(?m)^([ \t]*)[^\s#].*").finditer(self.text, line_start(self.text, start), end)
        return Edit(last.end(), last.end(), f"\n{last[1]}{key} = {_toml(value)}")

    def append(self, path: Path, item: str) -> Edit:
        if not (found := self._line(str(path[-1]), r"\[[^\]#]*[\"']", *self._table(path[:-1]))):
            raise NoSafeEdit(f"the list {path[-1]} could not be followed")
        return Edit(found.end(), found.end(), f", {_toml(item)}")

    def _table(self, path: Path) -> tuple[int, int]:
        if path not in self.tables:
            raise NoSafeEdit("the TOML table that would change has no [header] of its own")
        return self.tables[path]

    def _line(self, key: str, value: str, start: int, end: int) -> re.Match[str] | None:
        pattern = rf"(?m)^[ \t]*[\"']?{re.escape(key)}[\"']?[ \t]*=[ \t]*({value})"
        return re.compile(pattern).search(self.text, start, end)


def _keys_of(header: str) -> Iterator[str]:
    try:
        table: Any = tomllib.loads(header)
    except ValueError:
        return
    while isinstance(table, dict) and table:
        [(key, table)] = table.items()
        yield key


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(part)}" for key, part in value.items()) + " }"
    return json.dumps(value)
