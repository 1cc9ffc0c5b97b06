"""Columns of moments and of durations, to seconds. A cell that cannot be read becomes NaN."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.reading import units
from app.reading.date_columns import COMPACT_MOMENT, Dates
from app.reading.dates import SPREADSHEET_DAYS, DateOrder, shown_order
from app.reading.decimals import Decimals
from app.reading.requests.parsing.rows import each_distinct, number, numbers
from solver.arrays import Floats
from solver.errors import Invalid

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d:\d\d(?:\.\d+)?")
_YEARS_2001_TO_2100 = (1e9, 4.1e9)


class Amounts:
    """Reads numbers, and times such as 12ms, in seconds. Plain numbers are in `unit`."""

    def __init__(self, sample: Sequence[str], delimiter: str, unit: str) -> None:
        self.decimals = Decimals(sample, delimiter)
        self.unit = unit
        # Where 1.234 may be a thousand and more, `float` must not see it.
        self.is_plain = self.decimals.mark == "." or (
            self.decimals.mark is None and self.decimals.points_are_decimal
        )
        if self.decimals.mark is None:
            self._settle_mark(sample)

    def __call__(self, cells: Sequence[str]) -> Floats:
        values = numbers(cells, self._or_nan) if self.is_plain else each_distinct(self._or_nan, cells)
        return values * units.convert(1.0, self.unit, "s")

    def _settle_mark(self, sample: Sequence[str]) -> None:
        """Refuses a column in which, as in 1,234, no cell shows which mark is the decimal one."""
        for cell in sample:
            self.decimals.plain(cell)

    def _or_nan(self, cell: str) -> float:
        if self.is_plain and not math.isnan(value := number(cell)):
            return value
        try:
            return units.read_time(self.decimals.plain(cell), self.unit)
        except Invalid:
            return math.nan


def has_plain_numbers(sample: Sequence[str]) -> bool:
    """Whether most cells are numbers with no unit."""
    return 2 * sum(bool(re.fullmatch(r"[\d.,' \xa0eE+-]*\d", cell)) for cell in sample) > len(sample)


@dataclass(frozen=True)
class Clock:
    read: Dates | Amounts
    remark: str | None = None
    lacks_unit: bool = False
    """Its numbers count from some origin of their own, and `read` takes them as seconds."""


def _unix_unit(typical: float) -> str | None:
    """The unit in which this number is a Unix time of this century, if there is one."""
    first, last = _YEARS_2001_TO_2100
    fitting = (unit for unit in ("s", "ms", "us", "ns") if first <= units.convert(typical, unit, "s") <= last)
    return next(fitting, None)


def moment_reader(
    sample: Sequence[str], delimiter: str, unit: str | None, default_unit: str | None, order: DateOrder | None
) -> Clock:
    """The reader for a column of moments like `sample`.

    Args:
        sample: The first cells that are not blank.
        delimiter: The table's, which hints at its decimal mark.
        unit: That which the column's name states.
        default_unit: The option time_unit.
        order: Of day and month.

    Raises:
        Invalid: The moments are unreadable or ambiguous. Its text goes on from the column's name.
    """
    middle = sample[len(sample) // 2]
    if _TIME_OF_DAY.fullmatch(middle):
        return Clock(
            Amounts((), delimiter, "s"), "The times have no dates, so all were taken to be of one day."
        )
    if re.fullmatch(r"[+-]?[\d.,]+(?:[eE]\+?\d+)?", middle) and not COMPACT_MOMENT.fullmatch(middle):
        return _number_reader(sample, delimiter, unit, default_unit)
    dates = Dates(order or shown_order(sample))
    if np.isnan(dates(sample)).mean() > 0.5:
        dates.moment(next(cell for cell in sample if np.isnan(dates([cell])[0])))
    return Clock(dates)


def _number_reader(
    sample: Sequence[str], delimiter: str, unit: str | None, default_unit: str | None
) -> Clock:
    amounts = Amounts(sample, delimiter, "s")
    values = amounts(sample)
    typical = float(np.median(np.nan_to_num(values)))
    known = unit or _unix_unit(typical) or default_unit
    if not known and SPREADSHEET_DAYS[0] <= typical <= SPREADSHEET_DAYS[1] and np.ptp(values) < 30:
        raise Invalid('may hold a spreadsheet\'s dates, which count days. Add the unit, as in "time (d)".')
    amounts.unit = known or "s"
    return Clock(amounts, lacks_unit=not known)
