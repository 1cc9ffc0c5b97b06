"""Configurations in YAML, JSON or TOML, as plain values whose mappings know where they are in the text."""

import json
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Literal

from app.balancers.source import TEMPLATED
from app.reading.yaml_values import load_yaml
from solver.errors import TooLarge, Unreadable

# An Envoy route alone is about 15 levels down.
MAX_DEPTH = 60
_MOST_DOCUMENTS = 1_000
_TOML_TABLE = re.compile(r"^[ \t]*\[\[?[\w\"'][^\n,]*\]\]?[ \t]*(?:#.*)?$", re.MULTILINE)

Path = tuple[str | int, ...]


@dataclass(frozen=True, eq=False)
class Document:
    text: str = field(repr=False)
    start: int
    """Where it begins in the file, which may hold several."""
    syntax: Literal["yaml", "json", "toml"]
    spelling: Callable[[str], str]
    """From a key as it may be written to the key that it is read as."""


class Section(dict[str, Any]):
    """A mapping. One that stands for an absent section has no `document`."""

    document: Document | None = None
    path: Path = ()
    spellings: Mapping[str, str] = MappingProxyType({})
    """Each key as it is written."""


def load(text: str, spelling: Callable[[str], str] = str) -> list[Any]:
    """Each document of the file, with keys in one `spelling`, no nulls, and 80 for 80.0."""
    with suppress(ValueError, RecursionError):
        return [_placed(json.loads(text), Document(text, 0, "json", spelling), ())]
    if _TOML_TABLE.search(text):
        with suppress(ValueError, RecursionError):
            return [_placed(tomllib.loads(text), Document(text, 0, "toml", spelling), ())]
    starts = [0, *(match.start() for match in re.finditer(r"(?m)^---(?=\s|$)", text))]
    if len(starts) > _MOST_DOCUMENTS:
        raise TooLarge(f"The file holds more than {_MOST_DOCUMENTS:,} documents. Give only the pool's.")
    documents = (
        Document(text[start:end], start, "yaml", spelling)
        for start, end in zip(starts, [*starts[1:], len(text)], strict=True)
    )
    return [_placed(_yaml(each, text), each, ()) for each in documents if not each.text.startswith("%")]


def sections(value: Any) -> Iterator[Section]:
    """Every mapping within, the outer ones first."""
    if isinstance(value, Section):
        yield value
    for part in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from sections(part)


def mapping(value: object, *keys: str) -> Section:
    """The section, or the one at these keys within it. An absent or misshapen one reads as empty."""
    section = value if isinstance(value, Section) else Section()
    return mapping(section.get(keys[0]), *keys[1:]) if keys else section


def mappings(value: object) -> list[Section]:
    return [each for each in value if isinstance(each, Section)] if isinstance(value, list) else []


def word(value: object) -> str | None:
    """A name, which YAML may have read as a number. Never a section, which could hold anything."""
    return str(value) if isinstance(value, str | int | float) and value != "" else None


def is_templated(value: object) -> bool:
    """Whether a template or a shell fills in any part of it."""
    return bool(re.search(rf"{re.escape(TEMPLATED)}|\$\{{", repr(value)))


def _yaml(document: Document, file: str) -> Any:
    try:
        return load_yaml(document.text, max_depth=MAX_DEPTH)
    except Unreadable as refusal:
        # The parser's own words can quote a key that begins with * or !.
        line = refusal.facts.get("line")
    if _TOML_TABLE.search(file):
        raise Unreadable("The file is neither valid TOML nor valid YAML.")
    if line is None:
        raise Unreadable("The file is not YAML or JSON.")
    line += file.count("\n", 0, document.start)
    hint = " Indent with spaces, not tabs." if "\n\t" in file else ""
    raise Unreadable(f"The YAML or JSON is broken at line {line}.{hint}", line=line)


def _placed(value: Any, document: Document, path: Path) -> Any:
    if len(path) > MAX_DEPTH:
        raise Unreadable(f"The file is nested more than {MAX_DEPTH} levels deep.")
    if isinstance(value, list):
        return [_placed(part, document, (*path, index)) for index, part in enumerate(value)]
    if not isinstance(value, dict):
        return int(value) if isinstance(value, float) and value.is_integer() else value
    section = Section()
    section.document, section.path = document, path
    section.spellings = {document.spelling(key): key for key in value}
    for key, written in section.spellings.items():
        if value[written] is not None:
            section[key] = _placed(value[written], document, (*path, written))
    return section
