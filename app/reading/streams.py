"""Large files as text, a piece at a time: plain, gzipped, or a sheet of a workbook."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from app.reading.tables import Score, Table, find_table
from app.reading.text import Decoder, plain_lines
from solver.errors import TooLarge, Unreadable

Content = bytes | Path

MAX_UNPACKED_BYTES = 2 * 2**30
# Logs shrink to a tenth or a fiftieth, and a run of one byte to a thousandth.
MAX_PACKING_RATIO = 200
ALWAYS_UNPACKED_BYTES = 64 * 2**20
MAX_LINE_CHARACTERS = 16 * 2**20
# Small enough for a piece's cells to stay in the processor's cache.
PIECE_BYTES = 2**18
HEAD_CHARACTERS = 2**17

_GZIP = b"\x1f\x8b"
# Blank lines are the slowest text to read for its size. A piece is judged by its first bytes.
_MOST_BLANK_BYTES, _BYTES_JUDGED, _LEAST_FILLED = 16 * 2**20, 4_096, 0.05
_STARTS_AS_DATA = re.compile(r"[\d\[{+-]|.*\d:\d\d")
_BLANK_BYTES = b" \t\r\n\f\v\0"


class TextStream:
    """A file's text with plain line ends, which can be read any number of times in little memory.

    Args:
        content: The file, gzipped or not.
        encoding: Its character set, where that cannot be detected.
        lenient: Replace bytes that are not of the encoding and drop zeros, as a server's log needs.

    Attributes:
        head: The first `HEAD_CHARACTERS` or more, to tell the format by. It may stop inside a line.
        warnings: About the encoding or the sheet; complete once the text has been read to its end.

    Raises:
        Unreadable: Here or while reading: the file is empty, damaged, or not text.
        TooLarge: It unpacks to more than the limit, or has a line longer than `MAX_LINE_CHARACTERS`.
    """

    def __init__(self, content: Content, encoding: str | None = None, *, lenient: bool = False) -> None:
        self._content, self._encoding, self._lenient = _rereadable(content), encoding, lenient
        _refuse_bomb(self._content)
        self.warnings: list[str] = []
        self.head = ""
        for chunk in self.chunks():
            self.head += chunk
            if len(self.head) >= HEAD_CHARACTERS:
                return
        if not self.head.strip():
            raise Unreadable("The file is empty.")

    def chunks(self) -> Iterator[str]:
        """The text in pieces that may stop inside a line, for formats such as JSON that need no lines."""
        decoder, held = None, ""
        for data in _unpacked(self._content):
            decoder = decoder or Decoder(data, self._encoding, lenient=self._lenient)
            text = held + decoder.decode(data, final=not data)
            self.warnings += [warning for warning in decoder.warnings if warning not in self.warnings]
            # The next piece may finish a line end.
            cut = len(text) - (2 if text.endswith("\r\r") else text.endswith("\r")) if data else len(text)
            text, held = text[:cut], text[cut:]
            if text := plain_lines(text):
                yield text

    def pieces(self) -> Iterator[str]:
        """The text in pieces of whole lines. Only the file's last line may lack its line end."""
        unfinished = ""
        for chunk in self.chunks():
            if cut := chunk.rfind("\n") + 1:
                yield unfinished + chunk[:cut]
                unfinished = ""
            unfinished += chunk[cut:]
            if len(unfinished) > MAX_LINE_CHARACTERS:
                raise TooLarge(
                    f"A line has more than {MAX_LINE_CHARACTERS:,} characters, which is the limit."
                )
        if unfinished:
            yield unfinished

    def lines(self) -> Iterator[str]:
        """Every line, the empty ones too, without its end."""
        for piece in self.pieces():
            yield from piece.removesuffix("\n").split("\n")

    def table(self, score: Score) -> Table | None:
        """As `find_table`, but the rows are streamed."""
        table = find_table(self.head, score)
        if table is None or not isinstance(table.body, str):
            return None
        return replace(table, body=TextAfter(self, len(self.head) - len(table.body)))


@dataclass(frozen=True)
class TextAfter:
    """A stream's pieces but for its first `skipped` characters."""

    stream: TextStream
    skipped: int

    def __iter__(self) -> Iterator[str]:
        left = self.skipped
        for piece in self.stream.pieces():
            if left < len(piece):
                yield piece[left:]
            left = max(left - len(piece), 0)


def score_words(row: list[str]) -> int:
    """As a `Score` for a header that has no familiar name: how many cells it has, if all are words."""
    cells = [cell for cell in row if cell]
    return len(cells) if len(cells) > 1 and not any(_STARTS_AS_DATA.match(cell) for cell in cells) else 0


def open_text(
    content: Content,
    score: Score,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    lenient: bool = False,
) -> TextStream:
    """A `TextStream` of a text file, or of a workbook's sheet as CSV. See `sheet_as_csv` for the choice."""
    from app.reading.workbooks import is_workbook, refuse_sheet, sheet_as_csv

    content = _rereadable(content)
    with _opened(content) as file:
        packed = is_workbook(file.read(8))
    if not packed:
        refuse_sheet(sheet)
        return TextStream(content, encoding, lenient=lenient)
    text, warnings = sheet_as_csv(content, score, sheet)
    stream = TextStream(text.encode(), "utf-8")
    stream.warnings += warnings
    return stream


@contextmanager
def memory_refusal() -> Iterator[None]:
    """Turns running out of memory into `TooLarge`. It also serves as a decorator."""
    try:
        yield
    except MemoryError:
        raise TooLarge(
            "There is not enough memory to read this log. Split it by node or period, or allow more memory."
        ) from None


def _rereadable(content: Content) -> Content:
    """A pipe can be read only once, so it is read whole."""
    if isinstance(content, Path) and not content.is_file():
        with _opened(content) as file:
            return file.read()
    return content


def _opened(content: Content) -> io.BufferedIOBase:
    try:
        return content.open("rb") if isinstance(content, Path) else io.BytesIO(content)
    except OSError as error:
        raise Unreadable(f"The file cannot be read: {error.strerror}.") from None


def _refuse_bomb(content: Content) -> None:
    """Unpacks a gzip file once without parsing it, which is far quicker than meeting the limit later."""
    with _opened(content) as file:
        if file.read(2) != _GZIP:
            return
    blank = 0
    for data in _unpacked(content):
        start = data[:_BYTES_JUDGED]
        blank += len(data) * (len(start.translate(None, _BLANK_BYTES)) < _LEAST_FILLED * len(start))
        if blank > _MOST_BLANK_BYTES:
            raise TooLarge(
                f"The gzip file unpacks to more than {_MOST_BLANK_BYTES // 2**20} MiB of blank space, which "
                "is the limit."
            )


def _unpacked(content: Content) -> Iterator[bytes]:
    """The file's bytes in pieces, and then an empty piece."""
    with _opened(content) as file:
        is_packed, size = file.read(2) == _GZIP, file.seek(0, io.SEEK_END)
        file.seek(0)
        limit = min(max(size * MAX_PACKING_RATIO, ALWAYS_UNPACKED_BYTES), MAX_UNPACKED_BYTES)
        source = gzip.GzipFile(fileobj=file) if is_packed else file
        try:
            while data := source.read(PIECE_BYTES):
                if is_packed and source.tell() > limit:
                    raise TooLarge(
                        f"The gzip file unpacks to more than {limit / 2**20:,.0f} MiB, the limit for its "
                        "size. Unpack it first."
                    )
                yield data
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise Unreadable("The gzip file is damaged or cut short.") from None
    yield b""
