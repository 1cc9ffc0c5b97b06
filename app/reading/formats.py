"""The formats of a system file. Each is told from the content, never from a file's name.

The readers of tables and workbooks are loaded on first use, so that a command on a JSON file starts sooner.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from app.reading.documents import is_json, parse_document
from app.reading.pasted import with_plain_spaces, without_fence
from app.reading.places import Source
from app.reading.text import decode, line_break_hint
from solver.errors import Unreadable

_YAML_SYSTEM = re.compile(r"^ *[\"']?(?:nodes|stages)[\"']? *: *(?:$|[\[&!#])|\A\s*\{", re.MULTILINE)
_YAML_FIELD = re.compile(r"^[\w\"' -]+:(?: |$)", re.MULTILINE)


@dataclass(frozen=True)
class SystemFile:
    """A file and the options for reading it. Its text is decoded once, for whichever format asks first."""

    data: bytes
    warnings: list[str]
    """Each step of reading adds to these."""
    encoding: str | None = None
    sheet: str | None = None
    time_unit: str = "s"
    is_partial: bool = False
    """Whether other files may supply what this one lacks."""

    @cached_property
    def is_workbook(self) -> bool:
        if b"\x00" not in self.data:  # Every archive has one.
            return False
        from app.reading.workbooks import is_workbook

        return is_workbook(self.data)

    @cached_property
    def text(self) -> str:
        """A workbook's is its sheet, as CSV."""
        if self.is_workbook or self.sheet is not None:
            from app.reading.node_tables import score_header
            from app.reading.workbooks import decode_any

            text, warnings = decode_any(self.data, score_header, encoding=self.encoding, sheet=self.sheet)
        else:
            text, warnings = decode(self.data, self.encoding)
        self.warnings.extend(warnings)
        text, warnings = without_fence(text)
        self.warnings.extend(warnings)
        return text

    @cached_property
    def document_text(self) -> str:
        """Empty for a workbook, whose cells are never JSON or YAML."""
        return "" if self.is_workbook else with_plain_spaces(self.text)


def _nothing(file: SystemFile) -> Source | None:
    return Source({}) if file.is_partial and not file.data.strip() else None


def _json_or_yaml(file: SystemFile) -> Source | None:
    text = file.document_text
    return Source(parse_document(text)) if is_json(text) or _YAML_SYSTEM.search(text) else None


def _node_table(file: SystemFile) -> Source | None:
    from app.reading.node_tables import read_node_table, score_header
    from app.reading.tables import find_table

    table = find_table(file.text, score_header)
    # A line of YAML such as "timeout: 30s" would pass for a header.
    if not table or (len(table.header) == 1 and _YAML_FIELD.match(table.header[0])):
        return None
    return read_node_table(table, file.warnings, time_unit=file.time_unit, needs_speed=not file.is_partial)


def _yaml_with_no_nodes(file: SystemFile) -> Source | None:
    return Source(parse_document(file.document_text)) if _YAML_FIELD.search(file.document_text) else None


# In the order of trial. Each gives None for a file that is not of its format.
FORMATS: tuple[Callable[[SystemFile], Source | None], ...] = (
    _nothing,
    _json_or_yaml,
    _node_table,
    _yaml_with_no_nodes,
)


def parse_system_file(file: SystemFile) -> Source:
    """The file as a plain document. Raises `Unreadable` if it is in none of the formats."""
    for read in FORMATS:
        if source := read(file):
            return source
    if file.is_workbook:
        raise Unreadable("The sheet has no header with columns such as name and service_rate.")
    raise Unreadable(
        "The file is not JSON, YAML, or a CSV whose header has columns such as name and "
        f"service_rate.{line_break_hint(file.text)}"
    )
