"""The formats of incident log, told by their content."""

from collections.abc import Callable

from app.reading.incidents.columns import Named
from app.reading.incidents.formats.base import Rows
from app.reading.incidents.formats.delimited import read_headed, read_headless, read_unfamiliar
from app.reading.incidents.formats.documents import read_json
from app.reading.incidents.formats.kuma import as_heartbeats
from app.reading.incidents.formats.nagios import read_nagios
from app.reading.incidents.formats.wide import read_wide
from app.reading.streams import TextStream
from app.reading.text import line_break_hint
from solver.errors import Unreadable

__all__ = ["FORMATS", "Rows", "open_rows"]

# Each gives None for a file that is not its own. The more particular come first.
FORMATS: dict[str, Callable[[TextStream, Named], Rows | None]] = {
    "a Nagios log": read_nagios,
    "JSON or JSON Lines": read_json,
    "a table with no header": read_headless,
    "a table with a column for each node": read_wide,
    "a table": read_headed,
    "a table with unfamiliar headers": read_unfamiliar,
}


def open_rows(stream: TextStream, named: Named) -> Rows:
    """The log's rows, by the first format that knows it. Raises Unreadable if none does."""
    for read in FORMATS.values():
        if rows := read(stream, named):
            return as_heartbeats(rows)
    raise Unreadable(
        "An incident log must be a CSV or a workbook whose header has columns such as node, start and end; "
        "or JSON with such fields; or a Nagios log. If yours are called otherwise, give the options "
        f"start_column and end_column.{line_break_hint(stream.head)}"
    )
