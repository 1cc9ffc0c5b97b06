"""Text in columns. Users' names pass through `printable`, and nothing here reads markup."""

from collections.abc import Iterable, Sequence
from typing import Self

# Joiners shape Persian and emoji, and cannot disguise or move other text.
JOINERS = "\u200c\u200d"


def printable(text: str) -> str:
    """Control characters are spelled out, as in \\x1b."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() or each in JOINERS else ascii(each)[1:-1] for each in text)


class Table(str):
    """Columns as wide as their contents, so that no figure is cut. Under headings, figures align right.

    It is the text, and keeps its cells for a notebook to lay out in its own way.
    """

    rows: list[list[str]]
    headed: bool

    def __new__(cls, rows: Iterable[Sequence[str]], *, headed: bool = True) -> Self:
        cells = [[printable(cell) for cell in row] for row in rows]
        widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
        lines = []
        for row in cells:
            gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
            padded = (
                gap + cell if headed and index else cell + gap
                for index, (cell, gap) in enumerate(zip(row, gaps, strict=True))
            )
            lines.append("  ".join(padded).rstrip())
        table = super().__new__(cls, "\n".join(lines))
        table.rows, table.headed = cells, headed
        return table


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)
