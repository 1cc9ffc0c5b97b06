"""Logs of one JSON object a request. A nested key is the column outer.inner."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from app.reading.requests.parsing.columns import score_header
from app.reading.requests.parsing.rows import Choices, Reader
from app.reading.requests.parsing.tabular import SAMPLE_ROWS, Batch, with_rows
from app.reading.streams import TextStream
from solver.errors import TooLarge, Unreadable

# One array must be parsed whole, which takes some ten times its size in memory.
MAX_ARRAY_CHARACTERS = 32 * 2**20
_DEEPEST_KEY = 4
# Numbers stay as they were written, as a table's do.
_PARSER = json.JSONDecoder(parse_float=str, parse_int=str, strict=False)


def json_reader(stream: TextStream, choices: Choices) -> Reader | None:
    """None if the first lines hold no objects with a log's keys. One array of objects is read too."""
    is_array = "".join(stream.head[:100].split()).startswith("[{")
    whole = _array(stream) if is_array else None
    sample = _objects(stream.head.split("\n")[:SAMPLE_ROWS]) if whole is None else whole[:SAMPLE_ROWS]
    paths = list(dict.fromkeys(path for record in sample for path in _paths(record)))
    header = [".".join(path) for path in paths]
    if not score_header(header, choices):
        return None
    reader = Reader("jsonl", None)

    def batches(positions: list[int]) -> Iterator[Batch]:
        for numbers, records in _lines(stream) if whole is None else [(range(1, len(whole) + 1), whole)]:
            yield numbers, [_cells(records, paths[position]) for position in positions]

    return with_rows(reader, header, batches, ",", choices)


def _array(stream: TextStream) -> list[Any]:
    chunks, size = [], 0
    for chunk in stream.chunks():
        chunks.append(chunk)
        if (size := size + len(chunk)) > MAX_ARRAY_CHARACTERS:
            raise TooLarge("So long a log cannot be one JSON array. Write one object a line: `jq -c '.[]'`.")
    try:
        return list(_PARSER.decode("".join(chunks)))
    except (ValueError, RecursionError):
        raise Unreadable("The file starts as a JSON array, but is not one.") from None


def _lines(stream: TextStream) -> Iterator[tuple[Sequence[int], list[Any]]]:
    before = 0
    for piece in stream.pieces():
        lines = piece.removesuffix("\n").split("\n")
        numbers = [number for number, line in enumerate(lines, before + 1) if line.strip()]
        before += len(lines)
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
