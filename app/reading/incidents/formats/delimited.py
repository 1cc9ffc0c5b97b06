"""CSV and its relatives, with a header or with none."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from app.reading.date_columns import moment_columns
from app.reading.dates import Calendar
from app.reading.incidents.clocks import is_amount
from app.reading.incidents.columns import Named, is_bare_date, roles_in, score_header
from app.reading.incidents.formats.base import Rows, table_rows
from app.reading.incidents.states import are_all_up, state_fit
from app.reading.streams import TextAfter, TextStream, score_words
from app.reading.tables import BLANKS, DELIMITERS, HEADER_WITHIN_ROWS, MAX_COLUMNS, Table
from app.reading.text import quoted
from app.reading.units import is_plain_number
from solver.errors import Invalid

_UNIX_TIME = re.compile(r"[1-3][0-9]{9}(?:[0-9]{3}|\.[0-9]+)?")
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2})?(?: ?[AaPp][Mm])?")
# The kinds of the columns that hold times, in order, and the headers that they are given.
_LAYOUTS = {
    ("day", "clock", "day", "clock"): ("start date", "start", "end date", "end"),
    ("day", "clock", "clock"): ("date", "start", "end"),
    ("day", "clock", "amount"): ("date", "start", "duration"),
    ("moment", "moment"): ("start", "end"),
    ("day", "day", "amount"): ("start", "end", "duration"),
    ("day", "day"): ("start", "end"),
    ("moment", "amount"): ("start", "duration"),
    ("moment", "clock"): ("start", "duration"),
    ("day", "amount"): ("start", "duration"),
    ("amount", "amount"): ("start", "end"),
}
_LAYOUTS_OF_STATES = {("day", "clock"): ("date", "time"), ("moment",): ("time",), ("amount",): ("time",)}


def read_headed(stream: TextStream, named: Named) -> Rows | None:
    table = stream.table(partial(score_header, named=named))
    # A row of data may hold a word such as Failed, under a header that has no familiar one.
    if table and not _is_header(table.header, named) and (rows := read_unfamiliar(stream, named)):
        return rows
    return table_rows(table) if table else None


def read_unfamiliar(stream: TextStream, _: Named) -> Rows | None:
    """A table with no known header, but with dates in one column or two."""
    table = stream.table(score_words)
    first = next(table.batches(range(len(table.header)), []), None) if table else None
    return table_rows(table) if table and first and moment_columns(dict(enumerate(first.columns))) else None


def read_headless(stream: TextStream, named: Named) -> Rows | None:
    """A table whose first row is already data. Its columns are told by what they hold."""
    headed = stream.table(partial(score_header, named=named))
    if headed and _is_header(headed.header, named):
        return None
    lines = stream.head.split("\n", HEADER_WITHIN_ROWS)[:HEADER_WITHIN_ROWS]
    found = [table for delimiter in DELIMITERS if (table := _guessed_table(stream, lines, delimiter))]
    if not found:
        return None
    table = max(found, key=lambda each: len(roles_in(each.header)))
    warning = (
        f"The log has no header, so its columns were taken as {', '.join(map(quoted, table.header[:12]))}. "
        "If that is wrong, add a header, or give options such as start_column a column's number."
    )
    return table_rows(table, [warning])


def _is_header(cells: list[str], named: Named) -> bool:
    """A row of data may hold a word such as Down or server, but it also holds a time."""
    times = [cell for cell in cells if _kind_of(cell) != "text"]
    if not times or len(roles_in(cells)) > 2 or {"start", "end"} <= roles_in(cells):
        return True
    return all(cell in named.values() for cell in times) and len(times) == len(cells)


def _guessed_table(stream: TextStream, lines: list[str], delimiter: str) -> Table | None:
    counts = (sum(bool(cell.strip(' "')) for cell in line.split(delimiter)) for line in lines)
    titles = next((at for at, count in enumerate(counts) if count > 1 and not lines[at].startswith("# ")), 0)
    try:
        parsed = list(csv.reader(lines[titles:], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return None
    filled = [
        [cell.strip() for cell in row] for row in parsed if len(row) > 1 and not row[0].startswith("# ")
    ]
    rows = [row for row in filled if any(row)]
    if not rows or len(rows[0]) > MAX_COLUMNS or all(_kind_of(cell) == "text" for cell in rows[0]):
        return None
    columns = [[row[at] for row in rows if at < len(row)] for at in range(max(map(len, rows)))]
    header = _guessed_header(columns[:MAX_COLUMNS])
    skipped = sum(len(line) + 1 for line in lines[:titles])
    return Table(header, titles, delimiter, TextAfter(stream, skipped)) if header else None


def _guessed_header(columns: list[list[str]]) -> list[str] | None:
    kinds = [_kind_of_column(cells) for cells in columns]
    if "day" in kinds and "moment" in kinds:
        kinds = ["moment" if kind == "day" else kind for kind in kinds]
    header = [f"column {position + 1}" for position in range(len(columns))]
    timed = [at for at, kind in enumerate(kinds) if kind not in ("text", "state", "empty")]
    # Numbers before the first date are an identifier, not a time.
    dated = next((at for at in timed if kinds[at] in ("day", "moment")), 0)
    timed = [at for at in timed if at >= dated]
    layouts = _LAYOUTS | _LAYOUTS_OF_STATES if "state" in kinds else _LAYOUTS
    if "state" in kinds and are_all_up(columns[kinds.index("state")]):
        layouts = _LAYOUTS_OF_STATES  # Any number beside a check that passed is no outage's length.
    found = tuple(kinds[at] for at in timed)
    layout = next((each for each in layouts if found[: len(each)] == each), None)
    if layout is None or (layout[0] == "amount" and len(found) > len(layout)):
        return None
    for at, name in zip(timed, layouts[layout], strict=False):
        header[at] = name
    if layout == ("amount", "amount") and _is_mostly_less(columns[timed[1]], columns[timed[0]]):
        header[timed[1]] = "duration"
    if "state" in kinds:
        header[kinds.index("state")] = "state"
    numbers = [
        at for at in range(dated) if kinds[at] == "amount" and len(set(columns[at])) < len(columns[at])
    ]
    for at in ([at for at, kind in enumerate(kinds) if kind == "text"] or numbers)[:1]:
        header[at] = "node"
    return header


def _is_mostly_less(cells: Sequence[str], others: Sequence[str]) -> bool:
    pairs = [pair for pair in zip(cells, others, strict=False) if all(map(is_plain_number, pair))]
    return 2 * sum(float(cell) < float(other) for cell, other in pairs) >= len(pairs) > 0


def _kind_of_column(cells: list[str]) -> str:
    kinds = [_kind_of(cell) for cell in cells if cell.casefold() not in BLANKS]
    if not kinds:
        return "empty"
    commonest = max(kinds, key=kinds.count)
    if commonest == "text" and (state_fit("", cells) > 1.5 or are_all_up(cells)):
        return "state"
    return "moment" if commonest == "day" and "moment" in kinds else commonest


def _kind_of(cell: str) -> str:
    if not any(map(str.isdigit, cell[:100])):
        return "text"
    if is_bare_date(cell):
        return "day"
    if _TIME_OF_DAY.fullmatch(cell):
        return "clock"
    if _UNIX_TIME.fullmatch(cell):
        return "moment"
    if is_amount(cell):
        return "amount"
    for calendar in (Calendar(None, "dmy"), Calendar(None, "mdy")):
        with suppress(Invalid):
            calendar.seconds(cell)
            return "moment"
    return "text"
