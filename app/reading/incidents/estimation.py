"""From an incident log to each node's figures, in a window of time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from app.reading.dates import DateOrder, zone_named
from app.reading.incidents import intervals
from app.reading.incidents.figures import FEW_OUTAGES, NodeEstimate, are_unlike, node_estimate, node_warnings
from app.reading.incidents.intervals import Window
from app.reading.notes import refusing_with
from app.reading.streams import Content, memory_refusal, open_text
from app.reading.text import listed, quoted
from app.reading.units import convert, read_time_unit
from solver.arrays import Floats
from solver.errors import Invalid

if TYPE_CHECKING:
    from app.reading.incidents.history import History, RowRemarks
    from app.reading.incidents.windows import Windows

# Less than a nanosecond is no outage, and would not survive the arithmetic.
_SHORTEST = 1e-9
# A share of the window that is too small to warn of, such as the stagger between nodes' first polls.
_SLIGHT = 0.01


@dataclass(frozen=True, kw_only=True)
class Estimate:
    nodes: list[NodeEstimate]
    pooled: NodeEstimate | None = None
    """One node's figures if all are alike. Given where some have few outages, or if it is asked for."""
    pooled_for_all: bool | None = None
    """True if a system's nodes are all to take the pooled figures."""
    time_unit: str
    since: str | float
    until: str | float
    """The window: ISO 8601 in UTC, or numbers if the log's times are."""
    rows: int
    """The rows that passed the filters."""
    node_column: str | None
    warnings: list[str]


@dataclass(frozen=True)
class _Outages:
    """One node's, merged and cut to its window."""

    name: str
    lengths: Floats
    time_up: float
    watched: float
    merges: int


@memory_refusal()
def estimate(
    data: Content,
    *,
    since: str | None = None,
    until: str | None = None,
    node_column: str | None = None,
    start_column: str | None = None,
    end_column: str | None = None,
    duration_column: str | None = None,
    where: Sequence[str] = (),
    timezone: str | None = None,
    date_order: DateOrder | None = None,
    time_unit: str = "s",
    encoding: str | None = None,
    sheet: str | None = None,
    state_column: str | None = None,
    down_states: str | None = None,
    window: Window = "log",
    node_windows: str | None = None,
    pooled: bool = False,
    node_count: int | None = None,
) -> Estimate:
    """Each node's MTTF, MTTR and repair_cv from a log of incidents, states or events.

    Args:
        data: The log, or its path: a table, a workbook, JSON, JSON Lines or a Nagios log, gzipped or not.
        since, until: The window; by default the log's first and last moments.
        node_column, start_column, end_column, duration_column, state_column: A header, or a number from 1.
            By default, columns are found by their headers. In a log of states, the start is each row's time.
        where: Filters, each `COLUMN=A,B` or `COLUMN!=A,B`.
        timezone: That of times which state none; by default UTC.
        date_order: Settles dates like 01/02/2024.
        time_unit: That of plain numbers and of the answer.
        encoding: The text's character set, where it cannot be detected.
        sheet: A workbook's sheet, by name or number.
        down_states: The states that mean down, with commas between.
        window: `node` starts each node's window at its first row.
        node_windows: Nodes' own windows, as `a=SINCE..UNTIL;b=SINCE..`.
        pooled: A system's nodes are all to take the pooled figures.
        node_count: The nodes that were watched, with those that never failed, for the pooled figures.

    Raises:
        Unreadable: The file is in no known format, or is damaged.
        Invalid: A row or an option cannot be read, or could be read in two ways.
        TooLarge: A limit is exceeded, or memory runs out.
    """
    # The readers load on first use, so that a command with no log starts quickly.
    from app.reading.incidents.columns import score_header
    from app.reading.incidents.entries import EntryReader
    from app.reading.incidents.formats import open_rows
    from app.reading.incidents.history import RowRemarks
    from app.reading.incidents.log import WHOLE_LOG, read_log
    from app.reading.incidents.windows import Windows

    time_unit = read_time_unit(time_unit)
    zone = zone_named(timezone.strip()) if timezone else None
    if timezone and zone is None:
        raise Invalid(
            f"The option timezone must be like Europe/Paris, UTC or +02:00, not {quoted(timezone)}.",
            field="timezone",
        )
    named = {"node": node_column, "start": start_column, "end": end_column, "duration": duration_column}
    named["state"] = state_column
    stream = open_text(data, partial(score_header, named=named), encoding=encoding, sheet=sheet)
    with refusing_with(stream.warnings):
        source, remarks = open_rows(stream, named), RowRemarks()
        reader = EntryReader(source, named, where, time_unit=time_unit, zone=zone, order=date_order)
        log = read_log(reader.read(), source, down_states, remarks)
    windows = Windows(log, reader.clock, since, until, window, node_windows)
    scale = convert(1.0, "s", time_unit)
    found = [_outages(history, windows, scale, remarks) for history in log.histories]
    warnings = stream.warnings + log.warnings + remarks.warnings
    if merges := sum(each.merges for each in found):
        warnings.append(f"Incidents that overlap or touch an earlier one were merged into it: {merges:,}.")
    span = (windows.last - windows.first) * scale
    warnings += windows.conclude() + _watch_warnings(found, span)
    if not (found := [each for each in found if each.watched]):
        raise Invalid("No node was watched in the window. See the options since and until.", field="since")
    nodes = [
        node_estimate(each.name, each.lengths, each.time_up, each.watched if each.watched < span else None)
        for each in found
    ]
    warnings += node_warnings(nodes)
    if log.node_column is None:
        warnings.append(
            f"No column names the node, so all rows count as one node, {WHOLE_LOG!r}. "
            "The option node_column chooses a column."
        )
    together = None
    if pooled or node_count or (len(nodes) > 1 and any(node.outages < FEW_OUTAGES for node in nodes)):
        together, advice = _pooled(found, span, node_count, pooled)
        warnings.append(advice)
    return Estimate(
        nodes=nodes,
        pooled=together,
        pooled_for_all=pooled or None,
        time_unit=time_unit,
        since=reader.clock.written(windows.first),
        until=reader.clock.written(windows.last),
        rows=log.rows,
        node_column=log.node_column,
        warnings=warnings,
    )


def _outages(history: "History", windows: "Windows", scale: float, remarks: "RowRemarks") -> _Outages:
    first, last = windows.of(history)
    starts, ends = np.clip(history.starts, first, last), np.clip(history.ends, first, last)
    counts = ends - starts >= _SHORTEST
    still_open = np.isinf(history.ends) & (history.starts <= last)
    for remark, met in {
        "Incidents of no length were not counted": history.starts == history.ends,
        "Incidents still open were counted only to the window's end, so mttr may be low": still_open & counts,
        "An incident with no end swallows all the node's later ones, so fill in its end if it has one": (
            still_open & (history.starts < history.starts.max(where=counts, initial=-np.inf))
        ),
        "Incidents that opened at the window's end were not counted; give until to include them": (
            still_open & ~counts
        ),
        "Incidents that cross an edge of the window were cut there, so mttr may be low": (
            counts & ~still_open & ((history.starts < first) | (history.ends > last))
        ),
    }.items():
        remarks.add(remark, history.rows[met])
    starts = starts[counts]
    ends = ends[counts]
    starts, ends = intervals.merged(starts, ends)
    lengths, watched = np.subtract(ends, starts, out=ends), last - first
    if history.watched is not None:
        opened, closed = intervals.merged(*(np.clip(edges, first, last) for edges in history.watched))
        watched = float(np.sum(closed - opened))
    # A node whose rows say that it was up is known to have been there.
    if watched and (history.watched is None or np.isneginf(history.watched[0]).any()):
        windows.note_silences(history, len(lengths), (first, last))
    time_up = max(watched - float(lengths.sum()), 0.0)
    lengths *= scale
    return _Outages(history.name, lengths, time_up * scale, watched * scale, int(counts.sum()) - len(lengths))


def _watch_warnings(found: list[_Outages], span: float) -> list[str]:
    remarks = {
        "Not watched in the window, so left out": [each.name for each in found if not each.watched],
        "Watched for only part of the window, and the rest counts as neither up nor down": [
            each.name for each in found if 0 < each.watched < (1 - _SLIGHT) * span
        ],
    }
    return [f"{remark}: {listed('node', names)}." for remark, names in remarks.items() if names]


def _pooled(
    found: list[_Outages], span: float, node_count: int | None, is_used: bool
) -> tuple[NodeEstimate, str]:
    """The figures of all nodes taken as alike, and what to say of them."""
    if node_count is not None and node_count < len(found):
        raise Invalid(
            f"The option node_count is {node_count:,}, but the log names {len(found):,} nodes.",
            field="node_count",
        )
    absent = (node_count or len(found)) - len(found)
    outages = [len(each.lengths) for each in found] + [0] * absent
    times_up = [each.time_up for each in found] + [span] * absent
    advice = f"The pooled figures rest on {sum(outages):,} outages of {len(outages):,} nodes, taken as alike"
    advice += ", though they fail at clearly different rates." if are_unlike(outages, times_up) else "."
    if not is_used:
        advice += " The option pooled gives them to every node of a system."
    if node_count is None:
        advice += " If other nodes never failed, the pooled mttf is too low: give node_count."
    return node_estimate("pooled", np.concatenate([each.lengths for each in found]), sum(times_up)), advice
