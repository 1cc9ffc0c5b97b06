"""Decimal commas and thousands marks in a table's cells."""

import re
from collections.abc import Iterable

from app.reading.text import quoted
from solver.errors import Invalid

_LEADING_NUMBER = re.compile(r"([+-]?)([0-9.,]*[0-9])(.*)", re.DOTALL)
_SPACED_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}(?:[ '\u2019\xa0\u2009\u202f][0-9]{3})+(?![0-9])")
# Keyed by the decimal mark.
_WRITTEN_WITH = {
    ".": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:,[0-9]{2,3})*,[0-9]{3})(?:\.[0-9]+)?"),
    ",": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:\.[0-9]{3})+)(?:,[0-9]+)?"),
}


class Decimals:
    """A table's way of writing numbers, learnt from the cells that can be read in only one way."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        shown: set[str] = set()
        for cell in cells:
            if ("." in cell or "," in cell) and len(forms := readings(cell)) == 1:
                shown.update(forms)
        self.mark = next(iter(shown)) if len(shown) == 1 else None
        # Semicolons go with decimal commas, so there 1.234 may be a thousand and more.
        self.points_are_decimal = delimiter != ";" and "," not in shown

    def plain(self, cell: str) -> str:
        """The cell with a decimal point and no thousands marks. A refusal goes on from the cell's name."""
        forms = readings(cell)
        if len(set(forms.values())) < 2:
            return next(iter(forms.values()), cell)
        mark = self.mark or ("." if self.points_are_decimal and "," not in cell else None)
        if mark is None:
            whole, fraction = sorted(forms.values(), key=len)
            raise Invalid(
                f"is {quoted(cell)}, which may mean {whole} or {fraction}. Write it with no thousands mark, "
                "or with a fourth decimal."
            )
        return forms[mark]


def readings(cell: str) -> dict[str, str]:
    """The cell's plain form under each decimal mark that it could have been written with."""
    if len(cell) > 100:
        return {}
    if spaced := _SPACED_THOUSANDS.match(cell):
        cell = re.sub(r"[^0-9]", "", spaced[0]) + cell[spaced.end() :]
    if not (match := _LEADING_NUMBER.fullmatch(cell)):
        return {}
    sign, digits, rest = match.groups()
    forms = {
        mark: sign + digits.replace(thousands, "").replace(mark, ".") + rest
        for mark, thousands in (".,", ",.")
        if _WRITTEN_WITH[mark].fullmatch(digits)
    }
    if len(forms) == 2 and re.match(r"\s*%|[eE][+-]?[0-9]", rest):
        # 99,999% and 1,234E+03 have no thousands.
        mark = "," if "," in digits else "."
        return {mark: forms[mark]}
    return forms
