"""A log's entries as a history for each node, whether its rows are incidents, states or events."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, time

import numpy as np
from numpy.typing import NDArray

from app.reading.date_columns import DAY
from app.reading.incidents import intervals
from app.reading.incidents.columns import is_time_of_row
from app.reading.incidents.entries import Entries, Labels, row_refusal
from app.reading.incidents.formats import Rows
from app.reading.incidents.history import History, RowRemarks
from app.reading.incidents.states import (
    MAX_STATES,
    State,
    are_events,
    may_hide_time_up,
    read_states,
    reports_time_up,
)
from app.reading.incidents.transitions import Changes, history_of
from app.reading.text import quoted
from solver.arrays import Floats
from solver.errors import Invalid

WHOLE_LOG = "all"
_FEWEST_TO_JUDGE = 3

Selection = NDArray[np.intp] | slice


@dataclass(frozen=True, kw_only=True)
class Log:
    histories: Iterable[History]
    """To be gone through once: a large log's are made one at a time."""
    first: float
    last: float
    rows: int
    node_column: str | None
    warnings: list[str]


def read_log(entries: Entries, source: Rows, down_states: str | None, remarks: RowRemarks) -> Log:
    """Sorts the entries by node, and pairs states or events into incidents.

    Raises:
        Invalid: A row names no node, or the states cannot be told apart.
    """
    entries = _with_nodes_named(entries, source.may_lack_node, remarks)
    states, warnings = _states(entries, down_states)
    first, last = float(np.nanmin(entries.starts)), _latest(entries.starts)
    has_days = "duration" in entries.columns and entries.bare_dates[entries.wanted].all()
    if states is not None and has_days and (is_down := entries.wanted & (states == State.DOWN)).any():
        # The rows of one day have no order, so only their durations can be used.
        entries, states = replace(entries, wanted=is_down), None
    histories: Iterable[History]
    if states is not None:
        _refuse_snapshot(entries)
        histories = list(_from_states(entries, states, "check" in source.named, last, remarks))
        last = max(last, *(history.last_seen for history in histories))
    else:
        assert entries.ends is not None
        _refuse_unlikely_unit(entries, entries.ends)
        if _lay_out_days(entries, entries.ends, remarks):
            warnings.append(
                "Rows that give a date but no time of day were each counted as a separate outage, "
                "so any overlap between them is counted twice."
            )
            last = last + DAY if entries.bare_dates[entries.wanted].all() else last
        histories, last = _from_incidents(entries, entries.ends), max(last, _latest(entries.ends))
    if (states is not None or "end" in entries.columns) and entries.bare_dates[entries.wanted].all():
        warnings.append("The log's dates have no time of day, so each was taken as its midnight.")
    return Log(
        histories=histories,
        first=first,
        last=last,
        rows=int(entries.wanted.sum()),
        node_column=_writable(entries.columns["node"].header) if entries.nodes else None,
        warnings=entries.warnings + warnings,
    )


def _refuse_snapshot(entries: Entries) -> None:
    if entries.ends is None and entries.nodes and 1 < len(entries.nodes.values) == len(entries.rows):
        raise Invalid(
            "This file has one row for each node, so it is a summary of their present states and not a log. "
            "Give the history of their checks or incidents."
        )


def _refuse_unlikely_unit(entries: Entries, ends: Floats) -> None:
    closed = entries.wanted & np.isfinite(ends)
    if not entries.lacks_unit or closed.sum() < _FEWEST_TO_JUDGE:
        return
    starts = entries.starts[closed]
    if np.median(ends[closed] - starts) > np.ptp(starts) > DAY:
        raise Invalid(
            f"The column {quoted(entries.columns['duration'].header)} states no unit, and in seconds most "
            "incidents would outlast the log. Give the option time_unit (--time-unit), such as ms, or head "
            'the column as in "duration (s)".',
            field="time_unit",
        )


def _with_nodes_named(entries: Entries, may_lack_node: bool, remarks: RowRemarks) -> Entries:
    if entries.nodes is None or "" not in entries.nodes.values:
        return entries
    nameless = entries.wanted & (entries.nodes.codes == entries.nodes.values.index(""))
    if nameless.any() and not may_lack_node:
        row = int(entries.rows[nameless.argmax()])
        raise row_refusal(row, entries.columns["node"], "is empty. Name the node, or filter such rows out.")
    if (nameless == entries.wanted).all():
        return replace(entries, nodes=None)
    remarks.add("Incidents that name no node were not counted", entries.rows[nameless])
    return replace(entries, wanted=entries.wanted & ~nameless)


def _states(entries: Entries, down_states: str | None) -> tuple[NDArray[np.int8] | None, list[str]]:
    """Each row's `State`; or None if every row is an incident."""
    if entries.states is None:
        if down_states is not None:
            raise Invalid(
                "The option down_states needs a column of states: give state_column.", field="down_states"
            )
        return None, []
    header = entries.columns["state"].header
    used = np.flatnonzero(np.bincount(entries.states.codes[entries.wanted]))
    values = [entries.states.values[code] for code in used]
    if entries.ends is not None and down_states is None and len(values) > MAX_STATES:
        return None, []
    has_lengths = entries.ends is not None and not _are_paired(entries, entries.states, values)
    may_be_polls = is_time_of_row(entries.columns["start"])
    if has_lengths and down_states is None and not reports_time_up(header, values, may_be_polls):
        doubt = (
            f"Every row was counted as an incident, whatever its {quoted(header)}. "
            "The option down_states lists the values that mean down."
        )
        return None, [doubt] * may_hide_time_up(header, values)
    meanings, warnings = read_states(header, values, down_states, has_lengths=has_lengths)
    if not has_lengths and {State.UP, State.END}.isdisjoint(meanings):
        raise Invalid(
            f"No row of the column {quoted(header)} says that a node came up, so outages have no end. "
            "Keep those rows too, or give end_column or duration_column.",
            field="end_column",
        )
    by_code = np.zeros(len(entries.states.values), np.int8)
    by_code[used] = meanings
    return by_code[entries.states.codes], warnings


def _are_paired(entries: Entries, states: Labels, values: list[str]) -> bool:
    """Whether rows are events for all their durations, which may stand only on the rows that end them."""
    if "duration" not in entries.columns or entries.ends is None:
        return False
    if are_events(entries.columns["state"].header, values):
        return True
    if len(values) != 2:
        return False
    is_open = np.isinf(entries.ends) | (entries.ends == entries.starts)
    opening = set(np.unique(states.codes[entries.wanted & is_open]).tolist())
    closing = set(np.unique(states.codes[entries.wanted & ~is_open]).tolist())
    opened, closed = np.sum(entries.wanted & is_open), np.sum(entries.wanted & ~is_open)
    # Tickets too have no duration while they are open, but those are few, and are the latest.
    is_halved = len(opening) == 1 and opening.isdisjoint(closing) and opened >= closed > 0
    return bool(
        is_halved
        and entries.starts[entries.wanted & is_open].min() < entries.starts[entries.wanted & ~is_open].min()
    )


def _by_node(entries: Entries) -> Iterator[tuple[str, Selection, Selection]]:
    """Each node's name, all its rows and its wanted rows, in the order of their first wanted rows."""
    whole = bool(entries.wanted.all())
    if entries.nodes is None or len(entries.nodes.values) == 1:
        name = entries.nodes.values[0] if entries.nodes else WHOLE_LOG
        yield _writable(name), slice(None), slice(None) if whole else np.flatnonzero(entries.wanted)
        return
    codes, names = entries.nodes.codes, entries.nodes.values
    # NumPy sorts 16 bits by radix, in linear time.
    order = np.argsort(codes.astype(np.uint16) if len(names) < 2**16 else codes, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    firsts = {code: group[entries.wanted[group].argmax()] for code, group in enumerate(groups)}
    for code in sorted((code for code in firsts if entries.wanted[firsts[code]]), key=firsts.__getitem__):
        group = groups[code]
        yield _writable(names[code]), group, group if whole else group[entries.wanted[group]]


def _from_incidents(entries: Entries, ends: Floats) -> Iterator[History]:
    for name, every, wanted in _by_node(entries):
        yield History(
            name=name,
            rows=entries.rows[wanted],
            starts=entries.starts[wanted],
            ends=ends[wanted],
            first_seen=float(np.nanmin(entries.starts[every])),
            last_seen=max(_latest(entries.starts[every]), _latest(ends[every])),
        )


def _from_states(
    entries: Entries, states: NDArray[np.int8], has_checks: bool, log_end: float, remarks: RowRemarks
) -> Iterator[History]:
    checks = entries.checks
    if checks is not None and not has_checks:
        # A column is no use for pairing if it differs between a failure and its recovery.
        failing = checks[np.isin(states, (State.DOWN, State.START))]
        paired = np.isin(failing, checks[np.isin(states, (State.UP, State.END))])
        checks = checks if 2 * paired.sum() >= len(paired) else None
    changes = Changes(
        rows=entries.rows, times=entries.starts, states=states, ends=entries.ends, checks=checks
    )
    for name, _, wanted in _by_node(entries):
        yield history_of(name, changes.taken(wanted), log_end, remarks)


def _lay_out_days(entries: Entries, ends: Floats, remarks: RowRemarks) -> bool:
    """Moves apart, in place, the stops that have a date and a duration but no time. True if any did."""
    if "duration" not in entries.columns:
        return False
    if _shares_midnights(entries):
        entries.bare_dates[:] = True
    unknown = entries.bare_dates & entries.wanted & np.isinf(ends)
    if unknown.any():
        unknown &= entries.starts < _latest(entries.starts)
        remarks.add("Stops with a date but no duration were not counted", entries.rows[unknown])
        entries.wanted[unknown] = False
    undated = entries.bare_dates & entries.wanted & np.isfinite(ends) & (ends > entries.starts)
    if not undated.any():
        return False
    for _, _, wanted in _by_node(replace(entries, wanted=undated)):
        lengths = ends[wanted] - entries.starts[wanted]
        entries.starts[wanted] = intervals.end_to_end(entries.starts[wanted], lengths)
        ends[wanted] = entries.starts[wanted] + lengths
    return True


def _shares_midnights(entries: Entries) -> bool:
    """Whether dates were written out with 00:00:00: all at one time of day, and a node has one twice."""
    starts = entries.starts
    if not entries.clock.is_dated or (starts[:100][entries.wanted[:100]] % 900).any():
        return False
    zone, days = entries.clock.calendar.zone, np.unique(starts[entries.wanted])
    if not all(abs(day) < 1e10 and datetime.fromtimestamp(day, zone).time() == time() for day in days):
        return False
    return any(len(np.unique(starts[wanted])) < len(starts[wanted]) for _, _, wanted in _by_node(entries))


def _latest(moments: Floats) -> float:
    return float(moments.max(where=np.isfinite(moments), initial=-math.inf))


def _writable(name: str) -> str:
    """JSON can spell half of a surrogate pair, which no answer could then be written with."""
    return name.encode(errors="replace").decode()
