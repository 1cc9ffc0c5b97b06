"""Logs whose columns have names: CSV and a workbook's sheet, and what JSON Lines shares with them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from app.reading.requests.parsing import content
from app.reading.requests.parsing.columns import NAMES, Column, choose_columns, column_at, score_header
from app.reading.requests.parsing.conversion import Conversion
from app.reading.requests.parsing.products import product_of
from app.reading.requests.parsing.rows import Choices, Reader, Rows
from app.reading.streams import TextStream, score_words
from app.reading.text import listed, quoted
from solver.errors import Invalid

# Row numbers, and a list of cells for each column asked for.
Batch = tuple[Sequence[int], list[list[str]]]

SAMPLE_ROWS = 2_000


@dataclass(frozen=True)
class Source:
    header: list[str]
    batches: Callable[[list[int]], Iterator[Batch]]
    """Yields the cells at the positions that it is given, from the top each time."""
    delimiter: str
    head: str
    is_familiar: bool
    """Whether the headers alone show it to be a request log."""


def csv_reader(stream: TextStream, choices: Choices) -> Reader | None:
    """None if the first rows hold neither the header of a log nor any header over a column of dates."""
    familiar = stream.table(lambda header: score_header(header, choices))
    if (table := familiar or stream.table(score_words)) is None:
        return None
    reader = Reader("csv", None)

    def batches(positions: list[int]) -> Iterator[Batch]:
        too_wide: list[int] = []
        yield from ((batch.rows, batch.columns) for batch in table.batches(positions, too_wide))
        if reader.is_reading:
            reader.warnings += table.warnings
            if too_wide:
                reader.skip(len(too_wide), too_wide[0])

    return with_rows(
        reader, Source(table.header, batches, table.delimiter, stream.head, bool(familiar)), choices
    )


def _first_cells(source: Source, every: list[Column]) -> tuple[dict[Column, list[str]], bool]:
    """Up to `SAMPLE_ROWS` of each column, and whether they are all that it has."""
    cells: dict[Column, list[str]] = {column: [] for column in every}
    for _, lists in source.batches(list(range(len(every)))):
        for its, more in zip(cells.values(), lists, strict=True):
            its += more
        if len(cells[every[0]]) > SAMPLE_ROWS:
            return {column: its[:SAMPLE_ROWS] for column, its in cells.items()}, False
    return cells, True


def with_rows(reader: Reader, source: Source, choices: Choices) -> Reader | None:
    """Gives `reader` its rows. None if the source is unfamiliar and has no column of times."""
    every = [column_at(*pair) for pair in enumerate(source.header)]
    cells, is_whole_log = _first_cells(source, every)
    if not any(cells.values()):
        if source.is_familiar:
            raise Invalid("The log has a header but no rows.")
        return None
    product = product_of(every, {column.name: its for column, its in cells.items()}, source.head)
    columns, warnings = choose_columns(every, cells, choices, product.names if product else NAMES)
    if product is None:
        for role, column in content.roles_by_content(cells, columns).items():
            columns[role] = column
            warnings.append(f"The column {quoted(column.header)} was read as each request's {role}.")
    if "time" not in columns:
        if not source.is_familiar:
            return None
        raise Invalid(
            f"No column of times was found among the {listed('column', source.header, 12)}. "
            "Name it with the option time_column.",
            field="time_column",
        )
    reader.warnings += warnings
    is_request = product.is_request if product and "kind" in columns else None

    def requests_in(by_role: dict[str, list[str]]) -> tuple[dict[str, list[str]], list[bool] | None]:
        if is_request is None or all(kept := list(map(is_request, by_role["kind"]))):
            return by_role, None
        return {role: list(compress(its, kept)) for role, its in by_role.items()}, kept

    sample = requests_in({role: cells[column] for role, column in columns.items()})[0]
    conversion = Conversion(reader, columns, sample, source.delimiter, choices, product)
    if product is None:
        content.refuse_summaries(every, conversion.stamps, choices.duration_column)
    conversion.settle_units(is_whole_log=is_whole_log)

    def rows() -> Iterator[Rows]:
        reader.is_reading = True
        for numbers, lists in source.batches([column.position for column in columns.values()]):
            by_role, kept = requests_in(dict(zip(columns, lists, strict=True)))
            reader.other_rows += len(numbers) - len(by_role["time"])
            batch = conversion.rows(by_role)
            if len(unread := np.flatnonzero(~np.isfinite(batch.stamp))):
                reader.skip(0, (numbers if kept is None else list(compress(numbers, kept)))[unread[0]])
            yield batch

    reader.batches = rows()
    return reader
