"""Logs whose columns have names: CSV and a workbook's sheet, and what JSON Lines shares with them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from app.reading.requests.parsing.columns import DURATIONS, Column, choose_columns, score_header
from app.reading.requests.parsing.rows import STATUSES, Choices, Converter, Reader, Rows, rows_of
from app.reading.requests.parsing.statuses import failure_test
from app.reading.requests.parsing.times import Amounts, has_plain_numbers, moment_reader
from app.reading.streams import TextStream
from app.reading.tables import BLANKS
from app.reading.text import quoted
from app.reading.units import read_time_unit
from solver.errors import Invalid

# Row numbers, and a list of cells for each column asked for.
Batch = tuple[Sequence[int], list[list[str]]]

SAMPLE_ROWS = 2_000
# What the programs that use these names count in.
_USUAL_UNITS = {
    "requesttime": "s",
    "upstreamresponsetime": "s",
    "targetprocessingtime": "s",
    "upstreamservicetime": "ms",
    "originduration": "ns",
    "eventduration": "ns",
}


def csv_reader(stream: TextStream, choices: Choices) -> Reader | None:
    """None if no header of a log is among the first rows."""
    table = stream.table(lambda header: score_header(header, choices))
    if table is None:
        return None
    reader = Reader("csv", None)

    def batches(positions: list[int]) -> Iterator[Batch]:
        too_wide: list[int] = []
        yield from ((batch.rows, batch.columns) for batch in table.batches(positions, too_wide))
        reader.warnings += table.warnings
        if too_wide:
            reader.skip(len(too_wide), too_wide[0])

    return with_rows(reader, table.header, batches, table.delimiter, choices)


def with_rows(
    reader: Reader,
    header: list[str],
    batches: Callable[[list[int]], Iterator[Batch]],
    delimiter: str,
    choices: Choices,
) -> Reader:
    """Gives `reader` its rows. `batches` yields the cells at the positions that it is given."""
    columns, warnings = choose_columns(header, choices)
    reader.warnings += warnings
    source = batches([column.position for column in columns.values()])
    first = next(source, None)
    if first is None:
        raise Invalid("The log has a header but no rows.")
    sample = {
        role: [cell for cell in cells[:SAMPLE_ROWS] if cell.casefold() not in BLANKS]
        for role, cells in zip(columns, first[1], strict=True)
    }
    joins_date = "date" in columns and all(cell[:3].count(":") for cell in sample["time"][:1])
    if joins_date:
        dates, times = (first[1][list(columns).index(role)][:SAMPLE_ROWS] for role in ("date", "time"))
        sample["time"] = [f"{date} {time}" for date, time in zip(dates, times, strict=True) if time]
    read = _converters(columns, sample, delimiter, choices, reader)
    reader.stamped_at = reader.stamped_at or columns["time"].moment
    if (
        not reader.stamped_at
        and "node_time" in columns
        and columns["node_time"].name == "upstreamresponsetime"
    ):
        reader.stamped_at = "end"
    reader.includes_waiting = "service" not in read or bool(
        read.keys() & {"node_time", "response", "wait", "end"}
    )
    reader.names_are_addresses = "node" in columns and columns["node"].name == "upstreamaddr"
    tests = {}
    for role in (role for role in STATUSES if role in columns):
        tests[role], remark = failure_test(columns[role].name, columns[role].header, sample[role])
        reader.warnings += filter(None, [remark])

    def rows(numbered: Iterable[Batch]) -> Iterator[Rows]:
        for numbers, lists in numbered:
            cells = dict(zip(columns, lists, strict=True))
            if joins_date:
                cells["time"] = list(map(" ".join, zip(cells["date"], cells["time"], strict=True)))
            batch = rows_of(cells, {role: each for role, each in read.items() if role != "end"}, tests)
            if "end" in read:
                batch.response = batch.node_time = read["end"](cells["end"]) - batch.stamp
            if len(unread := np.flatnonzero(~np.isfinite(batch.stamp))):
                reader.skip(0, numbers[unread[0]])
            yield batch

    reader.batches = rows(chain([first], source))
    return reader


def _converters(
    columns: dict[str, Column], sample: dict[str, list[str]], delimiter: str, choices: Choices, reader: Reader
) -> dict[str, Converter]:
    """How to read each column of times or amounts, judged by its name and its first cells."""
    default = read_time_unit(choices.time_unit) if choices.time_unit else None
    read: dict[str, Converter] = {}
    for role in ("time", *DURATIONS, "work", "end"):
        if (column := columns.get(role)) is None:
            continue
        try:
            if role == "time":
                if not sample[role]:
                    raise Invalid("is empty. Name the column of times with the option time_column.")
                read[role], remark = moment_reader(
                    sample[role], delimiter, column.unit, default, choices.date_order
                )
                reader.warnings += filter(None, [remark])
                reader.clock = read[role]
            elif role == "end":
                if columns["time"].moment != "end" and not read.keys() & {"node_time", "response"}:
                    read[role], reader.stamped_at = read["time"], "start"
                    if sample[role] and column.unit != columns["time"].unit:
                        unit = column.unit or default
                        read[role], _ = moment_reader(sample[role], delimiter, unit, None, choices.date_order)
            elif role == "work":
                read[role] = Amounts(sample[role], delimiter, "s")
            else:
                unit = column.unit or default or _usual_unit(column, columns)
                amounts = Amounts(sample[role], delimiter, unit or "s")
                if not np.isfinite(amounts(sample[role])).any() and not choices.duration_column:
                    continue  # Such as a column "service" that holds names.
                read[role] = amounts
                if not unit and has_plain_numbers(sample[role]):
                    reader.unitless = column.header
                    reader.warnings.append(
                        f"The column {quoted(column.header)} states no unit, and was taken as seconds. "
                        "If that is wrong, give the option time_unit."
                    )
        except Invalid as error:
            raise Invalid(f"A cell of the column {quoted(column.header)} {error.detail}") from None
    return read


def _usual_unit(column: Column, columns: dict[str, Column]) -> str | None:
    node = columns["node"].name if "node" in columns else None
    if column.name == "duration" and node in ("upstreamhost", "serviceaddr"):  # Envoy's and Traefik's.
        return "ms" if node == "upstreamhost" else "ns"
    return _USUAL_UNITS.get(column.name)
