"""A dashboard's export of `up`: a column of times, and a column of states for each node."""

import re
from collections.abc import Iterator, Sequence
from functools import partial

from app.reading.incidents.columns import Named, roles_in, score_header
from app.reading.incidents.formats.base import Rows
from app.reading.incidents.states import flag_meaning
from app.reading.streams import TextStream
from app.reading.tables import BLANKS, Batch

_STATES = {"1": "up", "1.0": "up", "up": "up", "0": "down", "0.0": "down", "down": "down"}
_STATES |= dict.fromkeys([*BLANKS, "nan", "undefined"], "unknown")
_INSTANCE = re.compile(r'\binstance="([^"]+)"')
_WARNING = "Each column after the first was taken as a node, with 1 for up and 0 for down."


def read_wide(stream: TextStream, named: Named) -> Rows | None:
    table = None if any(named.values()) else stream.table(partial(score_header, named=named))
    if table is None or len(table.header) < 2 or roles_in(table.header[:1]) != {"time"}:
        return None
    headers, every = table.header[1:], range(len(table.header))
    if roles_in(headers) - {"node"} or any(not each or flag_meaning(each) is not None for each in headers):
        return None
    first = next(table.batches(every), None)
    values = {cell.casefold() for column in first.columns[1:] for cell in column} if first else set()
    if not values - BLANKS or not values <= _STATES.keys():
        return None

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        for batch in table.batches(every):
            times, count = batch.columns[0], len(batch.rows)
            names = [match[1] if (match := _INSTANCE.search(each)) else each for each in headers]
            columns = (
                times * len(headers),
                [name for name in names for _ in range(count)],
                [_STATES.get(cell.casefold(), cell) for column in batch.columns[1:] for cell in column],
                [header for header in headers for _ in range(count)],
            )
            yield Batch([*batch.rows] * len(headers), [columns[position] for position in positions])

    return Rows(
        header=[table.header[0], "node", "state", "series"],
        batches=batches,
        warnings=lambda: [_WARNING, *table.warnings],
        delimiter=table.delimiter,
        named={"check": "series"},
    )
