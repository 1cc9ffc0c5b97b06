"""Columns of moments and of durations, to seconds. A cell that cannot be read becomes NaN."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from app.reading import units
from app.reading.decimals import Decimals
from app.reading.incidents.moments import Calendar, DateOrder, shown_order
from app.reading.requests.parsing.rows import each_distinct, number, numbers
from solver.arrays import Floats
from solver.errors import Invalid

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COMMON_LOG = re.compile(r"\[?(\d\d?/\w{3}/\d{4}):(\d\d):(\d\d):(\d\d(?:\.\d+)?)(?: ?([+-]\d\d):?(\d\d))?\]?")
_ISO_IN_UTC = re.compile(r"(?:(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?Z?\n)++")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)([0-2]\d[0-5]\d[0-5]\d)")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d:\d\d(?:\.\d+)?")
_YEARS_2001_TO_2100 = (1e9, 4.1e9)
_SPREADSHEET_DAYS = (36_526, 55_000)


@lru_cache(maxsize=1_024)
def _midnight(date: str) -> float:
    day, month, year = date.split("/")
    try:
        return datetime(int(year), _MONTHS.index(month.lower()) + 1, int(day), tzinfo=UTC).timestamp()
    except ValueError:
        return math.nan


def _common_log_moment(cell: str) -> float:
    if not (match := _COMMON_LOG.fullmatch(cell)):
        return math.nan
    date, hours, minutes, seconds, zone_hours, zone_minutes = match.groups()
    east = int(zone_hours) * 3_600 + int(zone_hours[0] + zone_minutes) * 60 if zone_hours else 0
    return _midnight(date) + int(hours) * 3_600 + int(minutes) * 60 + float(seconds) - east


def common_log_moments(cells: Sequence[str]) -> Floats:
    """As in 01/Mar/2031:14:05:09 +0100, with or without a fraction and a zone."""
    return each_distinct(_common_log_moment, cells)


class Dates:
    """Reads dates in any usual form. Those with no zone are UTC, which leaves their gaps as they are."""

    def __init__(self, order: DateOrder | None = None) -> None:
        self.calendar = Calendar(None, order)

    def __call__(self, cells: Sequence[str]) -> Floats:
        text = "\n".join(cells) + "\n"
        if _ISO_IN_UTC.fullmatch(text) and text.count("\n") == len(cells):
            with suppress(ValueError):
                moments = np.array(text.replace("Z", "").split("\n")[:-1], "datetime64[ns]")
                # Nanoseconds since 1970 have more digits than floating point holds.
                seconds, nanoseconds = np.divmod(moments.astype(np.int64), 10**9)
                return seconds + nanoseconds / 1e9
        return each_distinct(self._or_nan, cells)

    def moment(self, cell: str) -> float:
        """Raises `Invalid`, with a text that goes on from the cell's name."""
        if match := _COMPACT.fullmatch(cell):
            cell = f"{match[1]}T{match[2]}"
        if _COMMON_LOG.fullmatch(cell):
            return _common_log_moment(cell)
        return self.calendar.seconds(cell.strip("[]").replace(" @ ", " "))

    def _or_nan(self, cell: str) -> float:
        try:
            return self.moment(cell)
        except Invalid:
            return math.nan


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


def moment_reader(
    sample: Sequence[str], delimiter: str, unit: str | None, default_unit: str | None, order: DateOrder | None
) -> tuple[Dates | Amounts, str | None]:
    """The reader for a column of moments like `sample`, and a remark on what had to be assumed.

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
        return Amounts((), delimiter, "s"), "The times have no dates, so all were taken to be of one day."
    if re.fullmatch(r"[+-]?[\d.,]+(?:[eE]\+?\d+)?", middle) and not _COMPACT.fullmatch(middle):
        return _number_reader(sample, delimiter, unit, default_unit)
    dates = Dates(order or shown_order(sample))
    if np.isnan(dates(sample)).mean() > 0.5:
        dates.moment(next(cell for cell in sample if np.isnan(dates([cell])[0])))
    return dates, None


def _number_reader(
    sample: Sequence[str], delimiter: str, unit: str | None, default_unit: str | None
) -> tuple[Amounts, str | None]:
    amounts = Amounts(sample, delimiter, "s")
    values = amounts(sample)
    typical = float(np.median(np.nan_to_num(values)))
    first, last = _YEARS_2001_TO_2100
    unix = (each for each in ("s", "ms", "us", "ns") if first <= units.convert(typical, each, "s") <= last)
    known = unit or next(unix, None) or default_unit
    if not known and _SPREADSHEET_DAYS[0] <= typical <= _SPREADSHEET_DAYS[1] and np.ptp(values) < 30:
        raise Invalid('may hold a spreadsheet\'s dates, which count days. Add the unit, as in "time (d)".')
    amounts.unit = known or "s"
    remark = "The times are plain numbers, taken as seconds. If not, give the option time_unit."
    return amounts, None if known else remark
