"""Logs of one line a request, read by a pattern whose named groups are the columns."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from app.reading.requests.log import Moment
from app.reading.requests.parsing.rows import Cells, Reader, Rows
from app.reading.streams import TextStream

# Docker's own files, and most log shippers, wrap each line in an object.
_WRAPPED = re.compile(r'^\{[^\n]*?"(?:log|message|textPayload)": ?("(?:[^"\\\n]|\\.)*+")[^\n]*', re.MULTILINE)
# Every pattern needs a second group, or `findall` would not give tuples.
_REST = r"()[^\n]*"
_REQUEST_LINE = re.compile(r"\b(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|CONNECT|TRACE) ([^\s\"]++)")


@dataclass(frozen=True)
class LineFormat:
    name: str
    pattern: str
    """It may match anywhere in a line, so that the prefixes of syslog and of containers do no harm."""
    stamped_at: Moment
    rows: Callable[[Cells], Rows]
    names_are_addresses: bool = False
    remark: str | None = None
    durations: tuple[str, ...] = ()
    """The timers that the option duration_column may name."""
    joins_pools: bool = False
    """As `Reader.joins_pools`."""

    @property
    def compiled(self) -> re.Pattern[str]:
        return re.compile(self.pattern + _REST, re.MULTILINE)

    def matches(self, stream: TextStream) -> int:
        """How many of the first lines are of this format."""
        return len(self.compiled.findall(_unwrapped(stream.head)))

    def reader(self, stream: TextStream, *, with_path: bool = False) -> Reader:
        reader = Reader(self.name, self.stamped_at, names_are_addresses=self.names_are_addresses)
        reader.joins_pools = self.joins_pools
        reader.warnings += filter(None, [self.remark])
        reader.batches = self._batches(stream, reader, with_path)
        return reader

    def _batches(self, stream: TextStream, reader: Reader, with_path: bool) -> Iterator[Rows]:
        pattern, before = self.compiled, 0
        for piece in map(_unwrapped, stream.pieces()):
            found = pattern.findall(piece)
            lines = piece.count("\n") + (not piece.endswith("\n"))
            if len(found) < lines:
                _note_strays(piece, pattern, len(found), before, reader)
            before += lines
            if found:
                columns = list(zip(*found, strict=True))
                cells = {role: columns[group - 1] for role, group in pattern.groupindex.items()}
                rows = self.rows(cells)
                if with_path and rows.path is None:
                    rows.path = [_path_in(piece, match) for match in pattern.finditer(piece)]
                yield rows


def _path_in(piece: str, match: re.Match[str]) -> str:
    request = _REQUEST_LINE.search(piece, piece.rfind("\n", 0, match.start()) + 1, match.end())
    return request[1] if request else ""


def _note_strays(piece: str, pattern: re.Pattern[str], matched: int, before: int, reader: Reader) -> None:
    lines = piece.split("\n")
    if strays := sum(map(bool, map(str.strip, lines))) - matched:
        numbers = (
            at for at, line in enumerate(lines, before + 1) if line.strip() and not pattern.search(line)
        )
        reader.skip(strays, reader.first_skipped or next(numbers, before + 1))


def _unwrapped(piece: str) -> str:
    return _WRAPPED.sub(_inner_line, piece) if piece.startswith("{") else piece


def _inner_line(match: re.Match[str]) -> str:
    try:
        return str(json.loads(match[1])).strip().replace("\n", " ")
    except ValueError:
        return match[0]
