"""Tables as spreadsheets save them: any usual delimiter, with titles, empty rows and comments around."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from app.reading.text import line_break_hint, quoted
from solver.errors import Invalid, TooLarge, Unreadable
from solver.wording import name_some

MAX_COLUMNS = 1_000
# What people type in a cell to say that it has no value.
BLANKS = frozenset(["", "-", "--", "\u2013", "\u2014", "n/a", "na", "none", "null"])

DELIMITERS = ",;\t|"
HEADER_WITHIN_ROWS, _HEADER_WITHIN_CHARACTERS = 50, 50_000
_COMMENT = re.compile(r"#+ +[^0-9]")
_SUMMARY = re.compile(r"(?:(?:grand |sub)?totals?|sum|average):?", re.IGNORECASE)
_RULE = re.compile(r"[\s:|+=-]*|```\w*")
# The start of any first cell that _SUMMARY, _COMMENT or _RULE could match, and an empty one.
_PERHAPS_NOT_DATA = re.compile(rf"\n(?:[\s#:|+=`-]|(?i:{_SUMMARY.pattern})\n)")
# Decoded text never holds a zero.
_ROW_END, _CELL_END = "\x00", "\x01"
_LONGEST_QUOTED_ROW = 2**20


Score = Callable[[list[str]], int]
"""How well a row would serve as the header; 0 if not at all."""


@dataclass(frozen=True)
class Batch:
    """Some thousands of rows, column by column."""

    rows: Sequence[int]
    columns: list[list[str]]


@dataclass(frozen=True)
class Table:
    """Rows are numbered as a spreadsheet shows them, from 1."""

    header: list[str]
    header_row: int
    delimiter: str
    body: str | Iterable[str]
    """The text under the header: whole, or in pieces of whole lines."""
    summary_rows: list[int] = field(default_factory=list)
    """The totals that the latest reading has passed over."""

    @property
    def warnings(self) -> list[str]:
        return (
            [f"Skipped as a total or an average: {rows_text(self.summary_rows)}."]
            if self.summary_rows
            else []
        )

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row of data with its number. Cells are trimmed; a row may stop short of the header.

        Raises:
            Invalid: A row has more cells than the header.
            Unreadable: A quotation mark is not closed.
        """
        for first, rows, _ in self._blocks(split_at_once=False):
            yield from self._data(first, rows, None)

    def batches(self, positions: Sequence[int], too_wide: list[int] | None = None) -> Iterator[Batch]:
        """The same rows as `rows`, several times faster. Missing cells are empty.

        Args:
            positions: The columns wanted, from 0.
            too_wide: If given, rows with more cells than the header are noted here and skipped, not refused.
        """
        width = len(self.header)
        for first, rows, cells in self._blocks(split_at_once=True):
            if not cells:
                data = list(self._data(first, rows, too_wide))
                numbers: Sequence[int] = [number for number, _ in data]
                columns = [[row[at] if at < len(row) else "" for _, row in data] for at in positions]
            else:
                numbers = range(first, first + len(cells) // (width + 1))
                columns = [list(map(str.strip, cells[at :: width + 1])) for at in positions]
            if numbers:
                yield Batch(numbers, columns)

    def _blocks(self, split_at_once: bool) -> Iterator[tuple[int, list[list[str]], list[str]]]:
        """Each piece's first row number, and either its rows or, if they are regular, all its cells."""
        self.summary_rows.clear()
        number, unfinished = self.header_row + 1, ""
        for piece in [self.body] if isinstance(self.body, str) else self.body:
            text = unfinished + piece
            cells = self._regular_cells(text) if split_at_once else []
            rows, unfinished = ([], "") if cells else self._parsed_rows(text)
            yield number, rows, cells
            number += len(rows) + len(cells) // (len(self.header) + 1)
            if len(unfinished) > _LONGEST_QUOTED_ROW:
                break
        if unfinished:
            raise Unreadable(
                f"Row {number} has a quotation mark that is not closed, or a cell that is far too long.",
                row=number,
            )

    def _parsed_rows(self, text: str) -> tuple[list[list[str]], str]:
        """The rows, and the text of one that does not end here."""
        if '" ' in text:
            text = re.sub(rf'" +(?={re.escape(self.delimiter)}|\n|\Z)', '"', text)
        lines = io.StringIO(text).readlines()
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        rows, used = [], 0
        with suppress(csv.Error):
            for row in reader:
                rows.append(row)
                used = reader.line_num
        return rows, "".join(lines[used:])

    def _regular_cells(self, text: str) -> list[str]:
        """All cells, with a marker after each row's, if every row is full and is plainly data; else none."""
        cells, count = _split_at_once(text, self.delimiter)
        width = len(self.header)
        if len(cells) != count * (width + 1) or cells[width :: width + 1].count(_ROW_END) != count:
            return []
        firsts = list(map(str.strip, set(cells[:: width + 1])))
        if self.header[0] in firsts or _PERHAPS_NOT_DATA.search("\n" + "\n".join(firsts) + "\n"):
            return []
        return cells

    def _data(
        self, first: int, rows: Iterable[list[str]], too_wide: list[int] | None
    ) -> Iterator[tuple[int, list[str]]]:
        width = len(self.header)
        for number, raw in enumerate(rows, first):
            cells = list(map(str.strip, raw))
            if not any(cells) or cells == self.header or _is_decoration(cells):
                continue
            if _SUMMARY.fullmatch(cells[0] or next(filter(None, cells))):
                self.summary_rows.append(number)
            elif not any(cells[width:]):
                yield number, cells
            elif too_wide is not None:
                too_wide.append(number)
            else:
                raise Invalid(
                    f"Row {number} has more cells than the header's {width}. "
                    f"Put quotes round any cell that holds {quoted(self.delimiter)}.",
                    row=number,
                )


def find_table(text: str, score: Score) -> Table | None:
    """The table whose header, among the first rows and over all delimiters, scores highest above 0."""
    best, best_rank = None, (0, 0, 0)
    for delimiter in DELIMITERS:
        start = io.StringIO(text[:_HEADER_WITHIN_CHARACTERS])
        reader = csv.reader(start, delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            for number, raw in enumerate(islice(reader, HEADER_WITHIN_ROWS), 1):
                header = [cell.strip() for cell in raw]
                rank = (score(header[:MAX_COLUMNS]), -number, len(header))
                if rank > best_rank:
                    best, best_rank = (header, number, delimiter, start.tell()), rank
    if best is None:
        return None
    header, number, delimiter, end = best
    if hint := line_break_hint(text):
        raise Unreadable(f"The CSV has a header but no rows.{hint}")
    if len(header) > MAX_COLUMNS:
        raise TooLarge(f"Row {number} has more than {MAX_COLUMNS:,} columns, which is the limit.", row=number)
    return Table(header, number, delimiter, text[end:])


def header_words(header: str) -> list[str]:
    """The header `meanTime (min)` gives mean, time and min. A slash and a percent sign are words too."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", header[:200]))
    return re.findall(r"[^\W_]+|[/%]", spaced.casefold())


def rows_text(numbers: Sequence[int]) -> str:
    """As in "rows 2, 3, 5, 8, 9 and 20 more". Only those that are shown are written out."""
    shown = [str(number) for number in numbers[:10]]
    return name_some("row", shown + [""] * (len(numbers) - len(shown)), 5)


def _split_at_once(text: str, delimiter: str) -> tuple[list[str], int]:
    """The cells, with `_ROW_END` after each row's, and the number of rows; none if the quoting is unusual.

    It is quicker than the csv module, which makes a list for every row.
    """
    parts = text.removesuffix("\n").split('"')
    if _CELL_END in text or len(parts) % 2 == 0:
        return [], 0
    # What lies outside quotation marks, with one mark in place of each stretch inside them.
    outside = '"'.join(parts[::2])
    count = outside.count("\n") + 1
    outside = outside.replace(delimiter, _CELL_END).replace("\n", _CELL_END + _ROW_END + _CELL_END)
    if len(parts) > 1:
        parts[::2] = outside.split('"')
        if '""' in outside:
            parts[2:-1:2] = [part or '"' for part in parts[2:-1:2]]
            outside = re.sub('""+', '"', outside)
        fenced = _CELL_END + outside + _CELL_END
        if not fenced.count(_CELL_END + '"') == fenced.count('"' + _CELL_END) == fenced.count('"'):
            return [], 0
        outside = "".join(parts)
    return (outside + _CELL_END + _ROW_END).split(_CELL_END), count


def _is_decoration(cells: list[str]) -> bool:
    """A ruled line or a comment. "#1" before other cells is a name."""
    first = cells[0]
    if first[:1].isalnum():
        return False
    is_comment = first.startswith("#") and (not any(cells[1:]) or bool(_COMMENT.match(first)))
    return is_comment or bool(_RULE.fullmatch("".join(cells)))
