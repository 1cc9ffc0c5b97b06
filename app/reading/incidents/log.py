"""An incident log's rows as arrays of moments."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from app.reading.decimals import Decimals
from app.reading.documents import is_json
from app.reading.incidents.clocks import Clock, Numbers
from app.reading.incidents.columns import Column, choose_columns, row_filter, score_header
from app.reading.incidents.moments import DateOrder
from app.reading.tables import BLANKS, Table, find_table
from app.reading.text import line_break_hint, quoted
from app.reading.units import is_plain_number
from solver.arrays import Flags, Floats
from solver.errors import Invalid, TooLarge, Unreadable
from solver.system import MAX_NODES

WHOLE_LOG = "all"

_STILL_OPEN = BLANKS | {
    "open",
    "ongoing",
    "unresolved",
    "active",
    "present",
    "now",
    "still down",
    "nat",
    "nan",
}
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}:[0-9]{2}")


@dataclass(frozen=True)
class Log:
    """An entry for each row. Moments are in seconds; an incident that is still open ends at infinity.

    Rows that a filter rejects stay, since they show how long the nodes were watched. There an unreadable
    moment is NaN.
    """

    rows: list[int]
    starts: Floats
    ends: Floats
    wanted: Flags
    by_node: dict[str, list[int]]
    """The positions of each node's wanted rows."""
    node_column: str | None
    clock: Clock
    warnings: list[str]


def read_log(
    text: str,
    named: Mapping[str, str | None],
    where: Sequence[str],
    *,
    time_unit: str,
    zone: tzinfo | None,
    order: DateOrder | None,
) -> Log:
    table = None if is_json(text) else find_table(text, lambda cells: score_header(cells, named))
    if table is None:
        raise Unreadable(
            "An incident log must be a CSV whose header has columns such as node, start and end. If yours "
            f"are called otherwise, give the options start_column and end_column.{line_break_hint(text)}"
        )
    columns, warnings = choose_columns(table.header, named)
    rows, cells, wanted = _gather(table, columns, [row_filter(table.header, each) for each in where])
    first = wanted.index(True)
    clock = Clock(
        [cell for cell in cells["start"][first:] if cell] or [""],
        cells.get("end", ()),
        delimiter=table.delimiter,
        header_unit=columns["start"].unit,
        time_unit=time_unit,
        zone=zone,
        order=order,
    )

    def read(role: str, seconds: Callable[[str], float]) -> Floats:
        values = np.full(len(rows), math.nan)
        for index, cell in enumerate(cells[role]):
            try:
                is_open = role != "start" and len(cell) <= 10 and cell.casefold() in _STILL_OPEN
                values[index] = math.inf if is_open else seconds(cell)
            except Invalid as error:
                if wanted[index]:
                    raise _refusal(
                        rows[index], columns[role], error.detail if cell else "is empty."
                    ) from None
        return values

    starts = read("start", clock.seconds)
    if "end" in columns:
        ends = read("end", clock.seconds)
    else:
        unit = columns["duration"].unit
        if not unit and time_unit == "s" and any(map(is_plain_number, cells["duration"])):
            warnings.append(
                'Plain durations were taken as seconds. If not, head them as in "duration (min)".'
            )
        lengths = Numbers(Decimals(cells["duration"], table.delimiter), unit or time_unit)
        ends = starts + read("duration", lengths.seconds)
    last = "end" if "end" in columns else "duration"
    for index in np.flatnonzero((ends < starts) & wanted)[:1]:
        complaint = (
            f"is {quoted(cells[last][index])}, so it ends before its start {quoted(cells['start'][index])}."
        )
        raise _refusal(rows[index], columns[last], complaint)
    by_node = _by_node(rows, cells.get("node"), wanted, columns.get("node"))
    node_column = columns["node"].header if "node" in columns else None
    warnings += table.warnings + clock.warnings
    return Log(rows, starts, ends, np.array(wanted), by_node, node_column, clock, warnings)


def _gather(
    table: Table, columns: dict[str, Column], filters: list[Callable[[list[str]], bool]]
) -> tuple[list[int], dict[str, list[str]], list[bool]]:
    """The rows' numbers, the cells of each role, and which rows pass the filters."""
    rows, wanted = [], []
    cells: dict[str, list[str]] = {role: [] for role in columns}
    sinks = [(cells[role].append, column.position, column.day) for role, column in columns.items()]
    for number, row in table.rows():
        row += [""] * (len(table.header) - len(row))
        rows.append(number)
        wanted.append(not filters or all(passes(row) for passes in filters))
        for append, position, day in sinks:
            cell = row[position]
            append(f"{row[day]} {cell}" if day is not None and _TIME_OF_DAY.match(cell) else cell)
    if not rows:
        raise Invalid("The log has a header but no incidents.")
    if not any(wanted):
        raise Invalid(f"The option where keeps none of the log's {len(rows):,} rows.", field="where")
    return rows, cells, wanted


def _by_node(
    rows: list[int], names: list[str] | None, wanted: list[bool], column: Column | None
) -> dict[str, list[int]]:
    by_node: dict[str, list[int]] = {}
    for index in np.flatnonzero(wanted).tolist():
        by_node.setdefault(names[index] if names else WHOLE_LOG, []).append(index)
    if column and "" in by_node:
        raise _refusal(rows[by_node[""][0]], column, "is empty. Name the node, or filter such rows out.")
    if column and len(by_node) > MAX_NODES:
        raise TooLarge(
            f"The column {quoted(column.header)} names {len(by_node):,} nodes; the limit is {MAX_NODES:,}.",
            field="node_column",
        )
    return by_node


def _refusal(row: int, column: Column, complaint: str) -> Invalid:
    return Invalid(f"Row {row}: {quoted(column.header)} {complaint}", row=row)
