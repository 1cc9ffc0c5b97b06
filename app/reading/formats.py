"""The formats of a system file. Each is told from the content, never from a file's name."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from app.reading.documents import is_json, parse_document
from app.reading.node_tables.headers import score_header
from app.reading.node_tables.rows import read_node_table
from app.reading.places import Source
from app.reading.tables import find_table
from app.reading.text import decode, line_break_hint
from solver.errors import Unreadable

_YAML_SYSTEM = re.compile(r"^ *[\"']?(?:nodes|stages)[\"']? *: *(?:$|[\[&!#])|\A\s*\{", re.MULTILINE)
_YAML_FIELD = re.compile(r"^[\w\"' -]+:(?: |$)", re.MULTILINE)


@dataclass(frozen=True)
class SystemFile:
    data: bytes
    warnings: list[str]
    """Each step of reading adds to these."""
    encoding: str | None = None
    sheet: str | None = None
    is_partial: bool = False
    """Whether other files may supply what this one lacks."""

    @cached_property
    def text(self) -> str:
        text, warnings = decode(self.data, self.encoding)
        self.warnings.extend(warnings)
        return text


def _nothing(file: SystemFile) -> Source | None:
    return Source({}) if file.is_partial and not file.data.strip() else None


def _json_or_yaml(file: SystemFile) -> Source | None:
    is_document = is_json(file.text) or _YAML_SYSTEM.search(file.text)
    return Source(parse_document(file.text)) if is_document else None


def _delimited_table(file: SystemFile) -> Source | None:
    table = find_table(file.text, score_header)
    if not table:
        return None
    source, warnings = read_node_table(table)
    file.warnings.extend(warnings)
    return source


def _yaml_with_no_nodes(file: SystemFile) -> Source | None:
    return Source(parse_document(file.text)) if _YAML_FIELD.search(file.text) else None


# In the order of trial. Each gives None for a file that is not of its format.
FORMATS: tuple[Callable[[SystemFile], Source | None], ...] = (
    _nothing,
    _json_or_yaml,
    _delimited_table,
    _yaml_with_no_nodes,
)


def parse_system_file(file: SystemFile) -> Source:
    """The file as a plain document. Raises `Unreadable` if it is in none of the formats."""
    for read in FORMATS:
        if source := read(file):
            return source
    raise Unreadable(
        "The file is not JSON, YAML, or a CSV whose header has columns such as name and "
        f"service_rate.{line_break_hint(file.text)}"
    )
