"""Logs of one JSON object a request. A nested key is the column outer.inner."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from app.reading.json_stream import JsonCursor
from app.reading.requests.parsing.columns import score_header
from app.reading.requests.parsing.rows import Choices, Reader
from app.reading.requests.parsing.tabular import SAMPLE_ROWS, Batch, Source, with_rows
from app.reading.streams import TextStream
from app.reading.tables import MAX_COLUMNS

# One array of requests: alone, or as the first field of an API's answer.
_LISTED = re.compile(r'\s*(?:\{\s*"(?:data|logs|results|items|records|requests)"\s*:\s*)?\[\s*\{')
_DEEPEST_KEY = 4
# Numbers stay as they were written, as a table's do.
_PARSER = json.JSONDecoder(parse_float=str, parse_int=str, strict=False)


def json_reader(stream: TextStream, choices: Choices) -> Reader | None:
    """None if the first lines hold no objects with a log's keys. One array of objects is read too."""
    records = _listed if _LISTED.match(stream.head) else _lines
    if records is _lines and "{" not in stream.head:
        return None
    sample = next(records(stream), ((), []))[1][:SAMPLE_ROWS]
    paths = list(dict.fromkeys(path for record in sample for path in _paths(record)))[:MAX_COLUMNS]
    header = [".".join(path) for path in paths]
    is_familiar = bool(score_header(header, choices))
    # A few objects in a table's cells do not make it JSON Lines.
    if not header or not (is_familiar or sample.count(None) < len(sample) / 2):
        return None

    def batches(positions: list[int]) -> Iterator[Batch]:
        for numbers, some in records(stream):
            yield numbers, [_cells(some, paths[position]) for position in positions]

    return with_rows(Reader("jsonl", None), Source(header, batches, ",", stream.head, is_familiar), choices)


def _listed(stream: TextStream) -> Iterator[tuple[Sequence[int], list[Any]]]:
    """The objects of the first list, and of the same list in any later page of an answer."""
    first_keys, before = next(JsonCursor(stream).listed())[0], 0
    objects = (item for keys, item in JsonCursor(stream).listed() if keys == first_keys)
    while some := list(islice(objects, SAMPLE_ROWS)):
        yield range(before + 1, before + len(some) + 1), some
        before += len(some)


def _lines(stream: TextStream) -> Iterator[tuple[Sequence[int], list[Any]]]:
    before = 0
    for piece in stream.pieces():
        lines = piece.removesuffix("\n").split("\n")
        numbers = [number for number, line in enumerate(lines, before + 1) if line.strip()]
        before += len(lines)
        if numbers:
            yield numbers, _objects(list(filter(str.strip, lines)))


def _objects(lines: list[str]) -> list[Any]:
    """One value a line; None for a line that holds no object."""
    try:
        if len(records := _PARSER.decode(f"[{','.join(lines)}]")) == len(lines):
            return list(records)
    except (ValueError, RecursionError):
        pass
    records = []
    for line in lines:
        try:  # A container's or syslog's prefix may come first.
            records.append(_PARSER.raw_decode(line, line.index("{"))[0])
        except (ValueError, RecursionError):
            records.append(None)
    return records


def _paths(record: Any, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    if isinstance(record, dict) and len(above) < _DEEPEST_KEY:
        for key, value in record.items():
            yield from _paths(value, (*above, key))
    elif above:
        yield above


def _cells(values: list[Any], path: tuple[str, ...]) -> list[str]:
    for key in path:
        values = [value.get(key) if type(value) is dict else None for value in values]
    return [value if type(value) is str else _cell(value) for value in values]


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return "" if value is None else str(value)
