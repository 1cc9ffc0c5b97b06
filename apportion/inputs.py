"""Python's values as the files and options that the operations take."""

import json
import math
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from datetime import date, timedelta
from decimal import Decimal
from numbers import Integral, Real
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Self, TypeAlias, TypeGuard

import numpy as np

from app.cli.files import log_content, read_file
from app.options.base import REPEATABLE
from app.reading import read_system, system_document
from app.reading.plain import MAX_DEPTH, too_deep
from app.reading.text import quoted
from solver.errors import Invalid, Unreadable
from solver.system import System

if TYPE_CHECKING:
    from pandas import DataFrame

File: TypeAlias = "str | os.PathLike[str] | bytes | IO[Any] | Mapping[str, Any] | Sequence[Any] | DataFrame"
"""A file's path or its content. A list in place of a system is its nodes."""
SystemLike: TypeAlias = "System | File"

# No file that can be read is one line without these, and few paths have them.
_CONTENT = re.compile(r"[\n\0]|^\s*[{\[]|: ")


@dataclass(frozen=True, eq=False)
class ReadSystem(System):
    """A system that remembers, for the answers about it, what its reader noticed."""

    warnings: tuple[str, ...] = ()
    rate_unit: str | None = field(default=None, repr=False)

    @classmethod
    def of(cls, answer: Mapping[str, Any]) -> Self:
        """From an answer that has a `system` and `warnings`."""
        system = read_system(json.dumps(answer["system"]).encode()).system
        parts = {part.name: getattr(system, part.name) for part in fields(System)}
        return cls(**parts, warnings=tuple(answer["warnings"]), rate_unit=answer.get("rate_unit"))

    def __eq__(self, other: object) -> bool:
        names = [part.name for part in fields(System)]
        return isinstance(other, System) and all(
            getattr(self, each) == getattr(other, each) for each in names
        )

    __hash__ = System.__hash__


def system_content(source: SystemLike) -> bytes:
    """A system as a file. Raises `Unreadable` for a path that cannot be read."""
    if isinstance(source, System):
        source = system_document(source)
    elif isinstance(source, list | tuple):
        source = {"nodes": source}
    return read_file(path) if (path := _path(source)) else _content(source)


def side_content(source: File) -> bytes | Path:
    """A log or a configuration. A large one stays on disk, to be streamed."""
    return log_content(path) if (path := _path(source)) else _content(source)


def option_pairs(options: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """As a query string would have them. None stands for the default."""
    for name, given in options.items():
        value = given if isinstance(given, float) else plain(given)  # An option that is NaN is a mistake.
        if isinstance(value, list):
            texts = [str(part) for part in value]
            yield from ((name, text) for text in (texts if name in REPEATABLE else [",".join(texts)]))
        elif value is not None:
            yield name, str(value)


def plain(value: Any, depth: int = 0) -> Any:
    """JSON values. NaN and pandas' other missing values become None, and a timedelta gets its unit."""
    if depth > MAX_DEPTH:
        raise too_deep()
    pandas = sys.modules.get("pandas")
    if value is None or (pandas and (value is pandas.NA or value is pandas.NaT)):
        return None
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, timedelta | np.timedelta64):
        is_numpy = isinstance(value, np.timedelta64)
        seconds = float(value / (np.timedelta64(1, "s") if is_numpy else timedelta(seconds=1)))
        return None if math.isnan(seconds) else f"{seconds!r}s"
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal):
        # Through its text, a float32 of 0.1 stays 0.1.
        return None if math.isnan(value) else float(str(value) if isinstance(value, np.floating) else value)
    if isinstance(value, date | np.datetime64):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): plain(part, depth + 1) for key, part in value.items()}
    if _is_frame(value):
        columns = {name: column.array for name, column in _with_names(value).items()}
        return plain(
            [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], depth
        )
    if isinstance(value, np.ndarray) and not value.ndim:
        return plain(value[()], depth)
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [plain(part, depth + 1) for part in value]
    raise Invalid(
        f"A value of type {type(value).__name__} cannot be read. Use numbers, text, lists and dicts."
    )


def _path(source: object) -> str | None:
    """The path, if `source` is one. Text is, if a file has that name or it cannot be content."""
    if isinstance(source, str) and (not source.strip() or (_CONTENT.search(source) and not _is_file(source))):
        return None
    if not isinstance(source, str | os.PathLike):
        return None
    try:
        return str(Path(source).expanduser().absolute())
    except (ValueError, RuntimeError, OSError):
        raise Unreadable(f"{quoted(source)} is not a path.") from None


def _is_file(text: str) -> bool:
    with suppress(OSError):  # Too long for a name.
        return Path(text).is_file()
    return False


def _content(source: Any) -> bytes:
    if _is_frame(source):
        source = _as_csv(source)
    elif hasattr(source, "read"):
        source = source.read()
    elif isinstance(source, Mapping | list | tuple):
        source = json.dumps(plain(source))
    if isinstance(source, str):
        # The mark settles the encoding, whatever the option says.
        return source.encode("utf-8-sig", errors="backslashreplace") if source.strip() else b""
    if isinstance(source, bytes | bytearray | memoryview):
        return bytes(source)
    raise Invalid(f"Give a path, text, a dict or a DataFrame, not a value of type {type(source).__name__}.")


def _is_frame(value: object) -> TypeGuard["DataFrame"]:
    """pandas is optional, and whoever has a DataFrame has imported it."""
    return (pandas := sys.modules.get("pandas")) is not None and isinstance(value, pandas.DataFrame)


def _with_names(frame: "DataFrame") -> "DataFrame":
    """An index that has a name, or holds text, is a column too."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        return frame.reset_index()
    if frame.index.inferred_type == "string" and "name" not in frame.columns:
        return frame.rename_axis("name").reset_index()
    return frame


def _as_csv(frame: "DataFrame") -> str:
    def cell(value: Any) -> Any:
        value = plain(value)
        return json.dumps(value) if isinstance(value, dict | list) else value

    frame = _with_names(frame).copy()
    for position, kind in enumerate(frame.dtypes):
        if kind.kind in "Om":  # Objects and timedeltas.
            frame.isetitem(position, np.array([cell(each) for each in frame.iloc[:, position]], dtype=object))
    return frame.to_csv(index=False)
