"""Tables as spreadsheets save them: any usual delimiter, with titles, empty rows and comments around."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from app.reading.text import line_break_hint, quoted
from solver.errors import Invalid, TooLarge, Unreadable
from solver.wording import name_some

MAX_COLUMNS = 1_000
# What people type in a cell to say that it has no value.
BLANKS = frozenset(["", "-", "--", "\u2013", "\u2014", "n/a", "na", "none", "null"])

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS, _HEADER_WITHIN_CHARACTERS = 50, 50_000
_COMMENT = re.compile(r"#+ +[^0-9]")
_SUMMARY = re.compile(r"(?:(?:grand |sub)?totals?|sum|average):?", re.IGNORECASE)
_RULE = re.compile(r"[\s:|+=-]*|```\w*")


@dataclass(frozen=True)
class Table:
    """Rows are numbered as a spreadsheet shows them, from 1."""

    header: list[str]
    header_row: int
    delimiter: str
    body: str
    summary_rows: list[int] = field(default_factory=list)
    """The totals that `rows` has passed over."""

    @property
    def warnings(self) -> list[str]:
        return (
            [f"Skipped as a total or an average: {rows_text(self.summary_rows)}."]
            if self.summary_rows
            else []
        )

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row of data with its number. Cells are trimmed; a row may stop short of the header."""
        body = re.sub(rf'" +(?={re.escape(self.delimiter)}|\n|\Z)', '"', self.body)
        reader = csv.reader(io.StringIO(body), delimiter=self.delimiter, skipinitialspace=True, strict=True)
        number, width = self.header_row, len(self.header)
        try:
            for number, raw in enumerate(reader, self.header_row + 1):
                cells = list(map(str.strip, raw))
                if not any(cells) or cells == self.header or _is_decoration(cells):
                    continue
                if _SUMMARY.fullmatch(cells[0] or next(filter(None, cells))):
                    self.summary_rows.append(number)
                    continue
                if any(cells[width:]):
                    raise Invalid(
                        f"Row {number} has more cells than the header's {width}. "
                        f"Put quotes round any cell that holds {quoted(self.delimiter)}.",
                        row=number,
                    )
                yield number, cells
        except csv.Error:
            raise Unreadable(
                f"Row {number + 1} has a quotation mark that is not closed, or a cell that is far too long.",
                row=number + 1,
            ) from None


def find_table(text: str, score: Callable[[list[str]], int]) -> Table | None:
    """The table whose header, among the first rows and over all delimiters, scores highest above 0."""
    best, best_rank = None, (0, 0, 0)
    for delimiter in _DELIMITERS:
        start = io.StringIO(text[:_HEADER_WITHIN_CHARACTERS])
        reader = csv.reader(start, delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            for number, raw in enumerate(islice(reader, _HEADER_WITHIN_ROWS), 1):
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


def rows_text(numbers: list[int]) -> str:
    return name_some("row", [str(number) for number in numbers], 5)


def _is_decoration(cells: list[str]) -> bool:
    """A ruled line or a comment. "#1" before other cells is a name."""
    first = cells[0]
    if first[:1].isalnum():
        return False
    is_comment = first.startswith("#") and (not any(cells[1:]) or bool(_COMMENT.match(first)))
    return is_comment or bool(_RULE.fullmatch("".join(cells)))
