"""A log's rows as arrays, read a batch at a time so that no text is kept."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.reading.date_columns import DAY
from app.reading.dates import DateOrder
from app.reading.decimals import Decimals
from app.reading.incidents.clocks import Clock, Numbers
from app.reading.incidents.columns import Column, Named, RowFilter, choose_columns, is_bare_date
from app.reading.incidents.formats import Rows
from app.reading.tables import BLANKS, rows_text
from app.reading.text import quoted
from app.reading.units import is_plain_number
from solver.arrays import Flags, Floats
from solver.errors import Invalid, TooLarge
from solver.system import MAX_NODES

Codes = NDArray[np.int32]

# Enough rows to show how a log writes its numbers, and few enough to take a few hundredths of a second.
_SAMPLE_ROWS = 5_000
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
# Go's zero time, which Alertmanager and Grafana write.
_STILL_OPEN |= {"0001-01-01t00:00:00z"}
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}(?::[0-9]{2}|[-h][0-9]{2}(?:-[0-9]{2})?$| ?[AaPp][Mm]$)")


@dataclass(frozen=True)
class Labels:
    """A column of few distinct values: each row's is `values[codes[row]]`."""

    values: list[str]
    codes: Codes


@dataclass(frozen=True, kw_only=True)
class Entries:
    """An entry for each row. Moments are in seconds; an incident that is still open ends at infinity.

    Rows that a filter rejects stay, since they show how long the nodes were watched. There an unreadable
    moment is NaN. What the log has no column for is None.
    """

    rows: Codes
    starts: Floats
    ends: Floats | None
    wanted: Flags
    bare_dates: Flags
    """Whether the start has no time of day."""
    nodes: Labels | None
    states: Labels | None
    checks: NDArray[np.int64] | None
    """Equal for rows of the same check."""
    columns: dict[str, Column]
    clock: Clock
    lacks_unit: bool
    """Whether the durations are plain numbers that were taken as seconds."""
    warnings: list[str]


@dataclass(frozen=True)
class _Cells:
    rows: Sequence[int]
    by_role: dict[str, list[str]]
    wanted: Flags


class EntryReader:
    """Learns from the first rows how the log is written; `read` then reads them all.

    Raises:
        Invalid: A column is missing, no row is wanted, or a wanted row cannot be read.
        TooLarge: The log names more than `MAX_NODES` nodes.
    """

    def __init__(
        self,
        source: Rows,
        named: Named,
        where: Sequence[str],
        *,
        time_unit: str,
        zone: tzinfo | None,
        order: DateOrder | None,
    ) -> None:
        self.source = source
        named = _with_defaults(named, source.named)
        self.columns, self.warnings = choose_columns(source.header, named, _first_cells(source))
        self.filters = [RowFilter(source.header, each) for each in where]
        sample = self._sample()
        self.clock = Clock(
            [cell for cell in sample["start"] if cell] or [""],
            sample["end"],
            (
                cell
                for each in self._batches()
                for role in ("start", "end")
                for cell in each.by_role.get(role, ())
            ),
            is_unix=source.is_unix,
            delimiter=source.delimiter,
            header_unit=self.columns["start"].unit,
            time_unit=time_unit,
            zone=zone,
            order=order,
        )
        unit = self.columns["duration"].unit if "duration" in self.columns else None
        self.lacks_unit = not unit and time_unit == "s" and any(map(is_plain_number, sample["duration"]))
        if self.lacks_unit:
            self.warnings.append(
                'Plain durations were taken as seconds. If not, head them as in "duration (min)".'
            )
        self.lengths = Numbers(Decimals(sample["duration"], source.delimiter), unit or time_unit)
        self.overnight: list[int] = []

    def read(self) -> Entries:
        # A bytearray grows in place, where joining arrays would need twice the memory.
        stores: dict[str, bytearray] = defaultdict(bytearray)
        known: dict[str, dict[str, int]] = {role: {} for role in ("node", "state") if role in self.columns}
        nodes: set[int] = set()
        for cells in self._batches():
            arrays = self._arrays(cells) | {role: _coded(cells.by_role[role], known[role]) for role in known}
            for name, values in arrays.items():
                stores[name] += values.tobytes()
            if "node" in known:
                nodes.update(np.unique(arrays["node"][cells.wanted]).tolist())
                self._check_node_count(len(nodes))
        labels = {role: Labels(list(known[role]), np.frombuffer(stores[role], np.int32)) for role in known}
        if self.overnight:
            self.warnings.append(f"Taken to end on the next day: {rows_text(self.overnight)}.")
        return Entries(
            rows=np.frombuffer(stores["rows"], np.int32),
            starts=np.frombuffer(stores["starts"]),
            ends=np.frombuffer(stores["ends"]) if "ends" in stores else None,
            wanted=np.frombuffer(stores["wanted"], np.bool_),
            bare_dates=np.frombuffer(stores["bare_dates"], np.bool_),
            nodes=labels.get("node"),
            states=labels.get("state"),
            checks=np.frombuffer(stores["checks"], np.int64) if "checks" in stores else None,
            columns=self.columns,
            clock=self.clock,
            lacks_unit=self.lacks_unit,
            warnings=self.warnings + self.source.warnings() + self.clock.warnings,
        )

    def _batches(self) -> Iterator[_Cells]:
        days = {column.day for column in self.columns.values() if column.day is not None}
        filtered = {each.position for each in self.filters}
        positions = sorted(days | filtered | {column.position for column in self.columns.values()})
        for batch in self.source.batches(positions):
            at = dict(zip(positions, batch.columns, strict=True))
            wanted = np.ones(len(batch.rows), np.bool_)
            for each in self.filters:
                wanted &= each.passes(at[each.position])
            by_role = {
                role: at[column.position]
                if column.day is None
                else _dated(at[column.day], at[column.position])
                for role, column in self.columns.items()
            }
            yield _Cells(batch.rows, by_role, wanted)

    def _sample(self) -> dict[str, list[str]]:
        """The first wanted cells of each role."""
        sample: dict[str, list[str]] = defaultdict(list)
        count = 0
        for cells in self._batches():
            count += len(cells.rows)
            for role, column in cells.by_role.items():
                sample[role] += [column[at] for at in np.flatnonzero(cells.wanted).tolist()]
            if len(sample["start"]) >= _SAMPLE_ROWS:
                break
        if not count:
            raise Invalid("The log has a header but no incidents.")
        if not sample["start"]:
            raise Invalid(f"The option where keeps none of the log's {count:,} rows.", field="where")
        return sample

    def _arrays(self, cells: _Cells) -> dict[str, NDArray[Any]]:
        rows, starts = cells.rows, self._seconds(cells, "start", self.clock)
        arrays: dict[str, NDArray[Any]] = {
            "rows": np.arange(rows.start, rows.stop) if isinstance(rows, range) else np.array(rows),
            "starts": starts,
            "wanted": cells.wanted,
            "bare_dates": np.zeros(len(rows), np.bool_),
        }
        arrays["rows"] = arrays["rows"].astype(np.int32)
        if self.clock.numbers is None:
            # Every zone's midnight falls on a quarter of an hour, which spares most cells the test.
            for at in np.flatnonzero(starts % 900 == 0).tolist():
                arrays["bare_dates"][at] = is_bare_date(cells.by_role["start"][at])
        if not self.columns.keys().isdisjoint({"end", "duration"}):
            arrays["ends"] = self._ends(cells, starts)
        if {"state", "check"} <= self.columns.keys():
            arrays["checks"] = np.fromiter(map(hash, cells.by_role["check"]), np.int64, len(rows))
        return arrays

    def _ends(self, cells: _Cells, starts: Floats) -> Floats:
        role = "end" if "end" in self.columns else "duration"
        if role == "duration":
            ends = starts + self._seconds(cells, role, self.lengths)
        else:
            ends = self._seconds(cells, role, self.clock)
            if self.clock.is_dated and self.clock.numbers:
                # Zabbix gives an open problem the Unix time 0.
                ends[ends == 0] = math.inf
        day = self.columns[role].day
        for at in np.flatnonzero((ends < starts) & cells.wanted).tolist():
            # Within half a day, 23:50 to 00:10 is likelier to be a night than a slip.
            if day is not None and day == self.columns["start"].day and DAY / 2 < starts[at] - ends[at] < DAY:
                ends[at] += DAY
                self.overnight.append(cells.rows[at])
                continue
            end, start = (quoted(cells.by_role[each][at]) for each in (role, "start"))
            raise row_refusal(
                cells.rows[at], self.columns[role], f"is {end}, so it ends before its start {start}."
            )
        return ends

    def _seconds(self, cells: _Cells, role: str, reader: Clock | Numbers) -> Floats:
        column = cells.by_role[role]
        values = reader.column(column)
        read: dict[str, float] = {}
        for at in np.flatnonzero(np.isnan(values)).tolist():
            cell = column[at]
            try:
                if cell not in read:
                    is_open = role != "start" and cell.casefold() in _STILL_OPEN
                    read[cell] = math.inf if is_open else reader.seconds(cell)
                values[at] = read[cell]
            except Invalid as error:
                if cells.wanted[at]:
                    complaint = error.detail if cell else "is empty."
                    raise row_refusal(cells.rows[at], self.columns[role], complaint) from None
        return values

    def _check_node_count(self, count: int) -> None:
        if count > MAX_NODES:
            raise TooLarge(
                f"The column {quoted(self.columns['node'].header)} names at least {count:,} nodes; "
                f"the limit is {MAX_NODES:,}.",
                field="node_column",
            )


def row_refusal(row: int, column: Column, complaint: str) -> Invalid:
    return Invalid(f"Row {row}: {quoted(column.header)} {complaint}", row=row)


def _first_cells(source: Rows) -> list[list[str]]:
    columns: list[list[str]] = [[] for _ in source.header]
    for batch in source.batches(range(len(columns))):
        for column, cells in zip(columns, batch.columns, strict=True):
            column += cells
        if len(columns[0]) * len(columns) >= _SAMPLE_ROWS:
            break
    return columns


def _with_defaults(named: Named, defaults: Named) -> Named:
    given = {role: name for role, name in named.items() if name}
    return {role: name for role, name in defaults.items() if role != "end" or "duration" not in given} | given


def _dated(days: list[str], cells: list[str]) -> list[str]:
    """Times of day with their dates. A date that was exported with a time of midnight loses that."""
    return [
        f"{day.removesuffix(' 00:00:00')} {cell}" if _TIME_OF_DAY.match(cell) else cell
        for day, cell in zip(days, cells, strict=True)
    ]


def _coded(cells: list[str], known: dict[str, int]) -> Codes:
    distinct = dict.fromkeys(cells)
    if not all(unicodedata.is_normalized("NFC", value) for value in distinct):
        cells = [unicodedata.normalize("NFC", cell) for cell in cells]
        distinct = dict.fromkeys(cells)
    for value in distinct:
        known.setdefault(value, len(known))
    return np.fromiter(map(known.__getitem__, cells), np.int32, len(cells))
