"""What must be known of a sheet before python-calamine reads it, and what that library leaves out.

It holds a sheet as a full rectangle, so one far cell can ask for more memory than there is. It also gives a
cell shown as 99.9% as 0.999, and an error as an empty cell.
"""

import re
from dataclasses import dataclass, field

from solver.errors import TooLarge

MAX_UNPACKED_BYTES = 100 * 2**20
MAX_CELLS = 5_000_000

Place = tuple[int, int]
"""A row and a column, from 0."""

PERCENT_FORMATS = {9: "0%", 10: "0.00%"}
"""The built-in number formats that matter here: ECMA-376, part 1, 18.8.30."""

ERROR, UNCALCULATED = "=error", "=formula with no saved value"

_LITERAL = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]')
_LABEL = re.compile(r'[0#]((?: |"[^"]*"|\\.)+)$')


@dataclass(frozen=True)
class Shown:
    """How a number format shows a number: times `scale`, and then `suffix`."""

    scale: int
    suffix: str


PERCENTAGE = Shown(100, "%")


@dataclass
class Survey:
    """One sheet. Its size runs from A1 to the last row and column that hold a value."""

    rows: int = 0
    columns: int = 0
    characters: int = 0
    formats: dict[Place, Shown] = field(default_factory=dict)
    faults: dict[Place, str] = field(default_factory=dict)
    merged_down: dict[Place, int] = field(default_factory=dict)
    """The height of each cell that is merged with those beneath it."""

    def reach(self, row: int, column: int) -> None:
        if row < 0 or column < 0:
            raise ValueError("a cell lies before A1")
        self.rows, self.columns = max(self.rows, row + 1), max(self.columns, column + 1)

    @property
    def is_too_large(self) -> bool:
        return self.rows * self.columns > MAX_CELLS or self.characters > MAX_UNPACKED_BYTES


def shown_by(number_format: str) -> Shown | None:
    """A format's percent sign, or the label after its digits, as in `0.0 "min"`."""
    positive = number_format[:255].split(";")[0]
    if "%" in _LITERAL.sub("", positive):
        return PERCENTAGE
    label = _LABEL.search(positive)
    suffix = re.sub(r'["\\]', "", label[1]).strip() if label else ""
    return Shown(1, suffix) if suffix else None


def too_large(subject: str, survey: Survey) -> TooLarge:
    if survey.characters > MAX_UNPACKED_BYTES:
        return unpacks_too_far()
    return TooLarge(
        f"{subject} reaches row {survey.rows:,} and column {survey.columns:,}; the limit is {MAX_CELLS:,} "
        "cells, empty ones included. Delete any stray cell far from the table, or save the table as CSV."
    )


def unpacks_too_far() -> TooLarge:
    return TooLarge(
        f"The workbook unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB, which is the limit. "
        "Save the sheet as CSV."
    )


def check_together(surveys: list[Survey]) -> None:
    """For formats whose sheets are all loaded at once."""
    cells = sum(survey.rows * survey.columns for survey in surveys)
    if sum(survey.characters for survey in surveys) > MAX_UNPACKED_BYTES:
        raise unpacks_too_far()
    if cells > MAX_CELLS:
        largest = max(surveys, key=lambda survey: survey.rows * survey.columns)
        raise too_large("The workbook's largest sheet", largest)
