"""Which field each column of a node table holds, and in what unit."""

import re
from contextlib import suppress
from dataclasses import dataclass

from app.reading.places import suggestion
from app.reading.schema import NodeDocument
from app.reading.tables import Table, header_words
from app.reading.text import listed, quoted
from app.reading.units import read_rate, unit_named
from solver.errors import Invalid

TIMES = ("service_time", "mttf", "mtbf", "mttr")
RATES = ("service_rate", "failure_rate", "repair_rate")

_ALIASES = {
    "name": "node nodename server servername host hostname backend machine provider instance",
    "service_time": "meanservicetime averageservicetime avgservicetime processingtime",
    "mttf": "meantimetofailure",
    "mtbf": "meantimebetweenfailures",
    "mttr": "meantimetorepair meantimetorecovery meantimetorestore repairtime meanrepairtime",
    "availability": "uptime",
    "weight": "currentweight weights",
    "address": "ip ipaddress url endpoint",
    "count": "quantity qty",
}
_FIELDS = {field.replace("_", ""): field for field in NodeDocument.model_fields}
_KNOWN = _FIELDS | {alias: field for field, aliases in _ALIASES.items() for alias in aliases.split()}


@dataclass(frozen=True)
class Column:
    position: int
    header: str
    field: str
    unit: str | None
    """What follows a bare number in this column; None if the rest of the header is not understood."""
    is_alias: bool


def score_header(cells: list[str]) -> int:
    return len({column.field for column in _recognised(cells) if column.unit is not None})


def choose_columns(table: Table) -> tuple[dict[str, Column], list[str]]:
    """The column of each field, and a warning about the others."""
    chosen: dict[str, Column] = {}
    for column in sorted(_recognised(table.header), key=lambda each: (each.unit is None, each.is_alias)):
        first = chosen.get(column.field)
        if column.unit is None:
            if not first and (column.field in TIMES + RATES or re.search(r"[(\[]", column.header)):
                raise _refusal(
                    table,
                    f"the column {quoted(column.header)} looks like {column.field}, but the rest is not its "
                    'unit. Write it as in "MTTR (min)" or "Service rate (1/s)", or rename it.',
                )
        elif not first:
            chosen[column.field] = column
        elif not column.is_alias or (first.is_alias and column.field not in ("name", "address")):
            raise _refusal(
                table,
                f"{quoted(first.header)} and {quoted(column.header)} both give {column.field}. Keep one.",
            )
    used = {column.position for column in chosen.values()}
    ignored = [header for position, header in enumerate(table.header) if header and position not in used]
    unused = [field for field in NodeDocument.model_fields if field not in chosen]
    hints = "".join(
        f" For {quoted(header)}:{hint.lower()}"
        for header in ignored[:20]
        if (hint := suggestion("_".join(header_words(header.partition("(")[0])), unused, closeness=0.75))
    )
    return chosen, [f"Ignored the {listed('column', ignored, 20)}.{hints}"] if ignored else []


def _refusal(table: Table, complaint: str) -> Invalid:
    return Invalid(f"Row {table.header_row}: {complaint}", row=table.header_row)


def _recognised(headers: list[str]) -> list[Column]:
    columns = []
    for position, header in enumerate(headers):
        words = header_words(header)[:12]
        for length in range(len(words), 0, -1):
            if field := _KNOWN.get(key := "".join(words[:length])):
                columns.append(
                    Column(position, header, field, _unit(field, words[length:]), key not in _FIELDS)
                )
                break
    return columns


def _unit(field: str, words: list[str]) -> str | None:
    words = words[1:] if words[:1] == ["in"] else words
    rest = " ".join(words)
    if not rest:
        return ""
    if field in TIMES:
        # A lone "m" has lost its case, and might be months.
        word = rest.removeprefix("/ ").removesuffix(" / job").removesuffix(" per job")
        return None if word == "m" and field != "mttr" else unit_named(word)
    if field in RATES:
        with suppress(Invalid):
            read_rate(f"1 {rest.removeprefix('1 ')}")
            return rest.removeprefix("1 ")
    if field in ("availability", "weight") and rest in ("%", "pct", "percent"):
        return "%"
    return None
