"""What every format of incident log is turned into: rows under a header."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from app.reading.incidents.columns import Named
from app.reading.tables import Batch, Table

Record = dict[str, str]
"""One row's cells, by header."""

SAMPLE_ROWS = 2_000


@dataclass(frozen=True, kw_only=True)
class Rows:
    header: list[str]
    batches: Callable[[Sequence[int]], Iterator[Batch]]
    """Reads the columns at these positions, from the top each time."""
    warnings: Callable[[], list[str]]
    """To be asked once the rows have been read."""
    delimiter: str = ","
    named: Named = field(default_factory=dict)
    """The columns that the format itself gives a role."""
    is_unix: bool = False
    may_lack_node: bool = False
    """Whether a row that names no node is usual, and so no mistake."""


def table_rows(table: Table, warnings: Sequence[str] = ()) -> Rows:
    return Rows(
        header=table.header,
        batches=table.batches,
        warnings=lambda: [*warnings, *table.warnings],
        delimiter=table.delimiter,
    )


def record_rows(
    records: Callable[[], Iterable[tuple[int, Record]]], warnings: Callable[[], list[str]]
) -> Rows:
    """Numbered records as rows. The header has every key of the first `SAMPLE_ROWS`."""
    header = list(dict.fromkeys(key for _, record in islice(records(), SAMPLE_ROWS) for key in record))

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        remaining, keys = iter(records()), [header[position] for position in positions]
        while some := list(islice(remaining, SAMPLE_ROWS)):
            columns = [[record.get(key, "") for _, record in some] for key in keys]
            yield Batch([number for number, _ in some], columns)

    return Rows(header=header, batches=batches, warnings=warnings)
