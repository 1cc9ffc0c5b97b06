"""CSV that a spreadsheet opens as data, never as formulas."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

# A spreadsheet that splits on semicolons or tabs, or trims spaces, starts a cell in more places than we do.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[ \"]*[=+\-@\uff1d\uff0b\uff0d\uff20])|^(?=[\t\r\n])")


def write_csv(header: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    """Numbers keep every digit, None is an empty cell, and formula-like text gains an apostrophe."""
    output = io.StringIO()
    writer = csv.writer(output)
    for row in (header, *rows):
        writer.writerow(_FORMULA_START.sub("'", cell) if isinstance(cell, str) else cell for cell in row)
    return output.getvalue()
