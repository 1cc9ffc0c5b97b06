"""What each format's reader gives: batches of rows, and how cells of text become them."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from app.reading.dates import DateOrder
from app.reading.requests.log import Moment
from app.reading.requests.parsing.statuses import FailureTest, is_failure
from solver.arrays import Flags, Floats

# Columns of text, by what they hold: time, node, response, node_time, status, node_status, pool, ...
Cells = Mapping[str, Sequence[str]]
Converter = Callable[[Sequence[str]], Floats]

STATUSES = ("status", "node_status", "error")
TOKENS = ("input_tokens", "output_tokens")
_UPGRADED = "101"


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What the user said of the log. `app.options.fit.RequestLogOptions` describes each."""

    log_format: str | None = None
    time_column: str | None = None
    node_column: str | None = None
    duration_column: str | None = None
    status_column: str | None = None
    work_column: str | None = None
    stamped_at: Moment | None = None
    time_unit: str | None = None
    date_order: DateOrder | None = None
    encoding: str | None = None
    sheet: str | None = None
    since: str | None = None
    until: str | None = None
    pool: str | None = None
    sample: float = 1.0
    path: str | None = None
    known_formats: Sequence[str] = ()
    """The `log_format`s of the balancer's configuration, which are tried first."""


@dataclass
class Rows:
    """Some thousands of requests, with times in seconds."""

    stamp: Floats
    response: Floats
    node_time: Floats
    failed: Flags
    retried: Flags
    upgraded: Flags
    """Turned into a WebSocket, so that its time is a connection's."""
    node: Sequence[str] | None
    pool: Sequence[str] | None
    earlier: list[tuple[int, str, float, float]] = field(default_factory=list)
    """Each failed try before the last: its row, node, offset and time."""
    service: Floats | None = None
    work: Floats | None = None
    client_time: Floats | None = None
    """The whole request's, where the log has the nodes' part as well."""
    id: Sequence[str] | None = None
    """Where each try has a row, this is the same in all of one request's."""
    transfer: Floats | None = None
    """The time after the response's headers, where `response` and `node_time` end at them."""
    is_large: Flags | None = None
    """Whether the response has more than `transfers.LARGE_BYTES`."""
    path: Sequence[str] | None = None
    """A path or a whole URL."""
    input_tokens: Floats | None = None
    output_tokens: Floats | None = None


@dataclass
class Reader:
    """One log being read. The counts and warnings are complete once `batches` is exhausted."""

    format: str
    stamped_at: Moment | None
    batches: Iterable[Rows] = ()
    includes_waiting: bool = True
    names_are_addresses: bool = False
    joins_pools: bool = False
    """What the log names are routes, and those that share a node lead to one pool."""
    clock: Converter | None = None
    """Reads a moment that is written as the log's are."""
    unitless: str | None = None
    """The header of a column of durations that were taken as seconds."""
    is_reading: bool = False
    """False while the first rows are only being looked at, so that nothing is counted twice."""
    other_rows: int = 0
    """Those that the format marks as something other than a request to a node."""
    skipped: int = 0
    first_skipped: int | None = None
    warnings: list[str] = field(default_factory=list)

    def skip(self, count: int, first: int) -> None:
        """Note lines that are no requests, with the number of the first."""
        self.skipped += count
        self.first_skipped = min(first, self.first_skipped or first)


def each_distinct(read: Callable[[str], float], cells: Sequence[str]) -> Floats:
    """`read` of every cell. Logs repeat their values, so each is read once."""
    values = {cell: read(cell) for cell in set(cells)}
    return np.fromiter(map(values.__getitem__, cells), float, len(cells))


def number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def numbers(cells: Sequence[str], otherwise: Callable[[str], float] = number) -> Floats:
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return each_distinct(otherwise, cells)


def milliseconds(cells: Sequence[str]) -> Floats:
    return numbers(cells) / 1_000


def rows_of(
    cells: Cells,
    read: Mapping[str, Converter],
    tests: Mapping[str, FailureTest] | None = None,
    derive: Callable[[dict[str, Floats]], None] | None = None,
) -> Rows:
    """The rows of these cells.

    Args:
        cells: The columns, by what they hold.
        read: Converts each column of times or amounts.
        tests: For columns of `STATUSES` that do not hold HTTP's.
        derive: Adjusts the converted columns, in place.
    """
    count = len(cells["time"])
    columns = dict(cells)
    tries = _split_tries(columns)
    values = {role: convert(columns[role]) for role, convert in read.items()}
    if derive:
        derive(values)
    if "wait" in values and "service" in values:
        values.setdefault("response", values["wait"] + values["service"])
    known = [values[role] for role in ("node_time", "response", "service") if role in values]
    time = known[0] if known else np.full(count, np.nan)
    failed, upgraded = np.zeros(count, bool), np.zeros(count, bool)
    for role in columns.keys() & STATUSES:
        statuses = columns[role]
        failed |= each_distinct((tests or {}).get(role, is_failure), statuses) > 0
        if _UPGRADED in statuses:
            upgraded |= each_distinct(_UPGRADED.__eq__, statuses) > 0
    rows = Rows(
        stamp=values["time"],
        response=time,
        node_time=time,
        failed=failed,
        retried=numbers(columns["retries"]) > 0 if "retries" in columns else np.zeros(count, bool),
        upgraded=upgraded,
        node=columns.get("node"),
        pool=columns.get("pool"),
        service=values.get("service"),
        work=values.get("work"),
        id=columns.get("id"),
        client_time=values.get("response") if "node_time" in values else None,
        transfer=values.get("transfer"),
        path=columns.get("path"),
        input_tokens=values.get("input_tokens"),
        output_tokens=values.get("output_tokens"),
    )
    if tries:
        _add_earlier_tries(rows, tries, read.get("node_time"))
    return rows


def _split_tries(columns: dict[str, Sequence[str]]) -> dict[int, list[tuple[str, str]]]:
    """Leaves the last try in each cell, and returns the node and time of the others, by row.

    nginx parts the tries with commas, and puts a colon before those of an internal redirect to another pool.
    """
    nodes = columns.get("node", ())
    lists = {node for node in set(nodes) if ", " in node or " : " in node}
    if "node_time" in columns and not nodes:
        nodes = columns["node_time"]
        lists = {time for time in set(nodes) if ", " in time or " : " in time}
    elif "node_time" not in columns:
        # Without a time for each try, only addresses show that a cell is a list and not one name.
        lists = {node for node in lists if re.search(r":\d+(, | : )", node)}
    if not lists:
        return {}
    roles = columns.keys() & {"node", "node_time", "node_status"}
    listed = {role: list(columns[role]) for role in roles}
    tries = {}
    for row in (row for row, node in enumerate(nodes) if node in lists):
        parts = {role: cells[row].partition(" : ")[0].split(", ") for role, cells in listed.items()}
        for role, cells in listed.items():
            cells[row] = parts[role][-1]
        count = len(parts.get("node") or parts["node_time"]) - 1
        names, times = ([*parts.get(role, ())[:-1], *[""] * count][:count] for role in ("node", "node_time"))
        if count:
            tries[row] = list(zip(names, times, strict=True))
    columns.update(listed)
    return tries


def _add_earlier_tries(rows: Rows, tries: dict[int, list[tuple[str, str]]], read: Converter | None) -> None:
    cells = [time for earlier in tries.values() for _, time in earlier]
    times = iter(np.nan_to_num(read(cells)).tolist() if read else [0.0] * len(cells))
    rows.response = rows.node_time.copy()
    for row, earlier in tries.items():
        offset = 0.0
        for (node, _), time in zip(earlier, times, strict=False):
            rows.earlier.append((row, node, offset, time))
            offset += time
        rows.retried[row] = True
        rows.response[row] += offset
        if not read:  # The request's time covers every try, so the last one's is unknown.
            rows.node_time[row] = np.nan
