"""A column of dates and times read at once with NumPy.

Cells that differ only in their digits have one shape, as `0000-00-00T00:00:00Z`, and so have each field in
the same place. This reads only what `Calendar` would read in the same way, and leaves the rest to it.
"""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from app.reading.dates import FIRST_YEAR, LAST_YEAR, OFFSET_HOURS, Calendar, DateOrder, shown_order
from app.reading.tables import BLANKS
from solver.arrays import Floats
from solver.errors import Invalid

Key = TypeVar("Key")

DAY = 86_400
# Enough cells to judge a column by, and few enough to try every column of a wide table.
_CELLS_TRIED = 30
_UNIX_TIME = re.compile(r"[12][0-9]{9}(?:\.[0-9]+|(?:[0-9]{3}){0,3})")

_TO_SHAPE = str.maketrans("123456789", "0" * 9)
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_NAME = f"(?P<name>{'|'.join(_MONTHS)})"
_TIME = (
    r"(?:[T ](?P<hour>00?):(?P<minute>00)(?::(?P<second>00)(?:\.(?P<fraction>0{1,6})0{0,3})?)?"
    r"(?: (?P<half>[AP])M)?(?P<zone>Z| UTC| GMT| ?(?P<sign>[+-])(?P<hours>00)(?::?(?P<minutes>00))?)?)?"
)
_SHAPES = [
    re.compile(date + _TIME)
    for date in (
        r"(?P<year>0000)([-/])(?P<month>00?)\2(?P<day>00?)",
        r"(?P<first>00?)(?P<mark>[-/.])(?P<next>00?)(?P=mark)(?P<year>0000)",
        rf"(?P<day>00?) {_NAME} (?P<year>0000)",
        rf"{_NAME} (?P<day>00?),? (?P<year>0000)",
    )
]
_COMMON_LOG = re.compile(r"\[?(\d\d?/\w{3}/\d{4}):(\d\d):(\d\d):(\d\d(?:\.\d+)?)(?: ?([+-]\d\d):?(\d\d))?\]?")
COMPACT_MOMENT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)([0-2]\d[0-5]\d[0-5]\d)")


class Dates:
    """Reads dates in any usual form, with NaN for what is none. Those with no zone are taken as UTC."""

    def __init__(self, order: DateOrder | None = None) -> None:
        self.calendar = Calendar(None, order)

    def __call__(self, cells: Sequence[str]) -> Floats:
        seconds = iso_seconds(cells, self.calendar)
        left = [cells[at] for at in np.flatnonzero(np.isnan(seconds)).tolist()]
        read = {cell: self._or_nan(cell) for cell in set(left)}
        seconds[np.isnan(seconds)] = [read[cell] for cell in left]
        return seconds

    def moment(self, cell: str) -> float:
        """Raises `Invalid`, with a text that goes on from the cell's name."""
        if match := COMPACT_MOMENT.fullmatch(cell):
            cell = f"{match[1]}T{match[2]}"
        if _COMMON_LOG.fullmatch(cell):
            return _common_log_moment(cell)
        return self.calendar.seconds(cell.strip("[]").replace(" @ ", " "))

    def _or_nan(self, cell: str) -> float:
        try:
            return self.moment(cell)
        except Invalid:
            return math.nan


@lru_cache(maxsize=1_024)
def _midnight(date: str) -> float:
    day, month, year = date.split("/")
    try:
        return datetime(int(year), _MONTHS.index(month.title()) + 1, int(day), tzinfo=UTC).timestamp()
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
    read = {cell: _common_log_moment(cell) for cell in set(cells)}
    return np.fromiter(map(read.__getitem__, cells), float, len(cells))


def moment_columns(columns: Mapping[Key, Sequence[str]]) -> list[Key]:
    """The only column of moments; or a start and an end, if there are two and one never comes first."""
    found = {key: moments for key, cells in columns.items() if (moments := _moments(cells)) is not None}
    if len(found) == 2:
        start, end = sorted(found, key=lambda key: float(np.nanmean(found[key])))
        return [] if (found[end] < found[start]).any() else [start, end]
    return list(found) if len(found) == 1 else []


def _moments(cells: Sequence[str]) -> Floats | None:
    """The first cells in seconds, if they are dates or Unix times that are not all the same."""
    some = cells[:_CELLS_TRIED]
    if len(set(cells)) < 2 or not all(
        cell.casefold() in BLANKS or re.search(r"\d", cell[:40]) for cell in some
    ):
        return None
    if all(map(_UNIX_TIME.fullmatch, some)):
        moments = np.array([float(f"{cell[:10]}.{cell[10:].lstrip('.')}") for cell in some])
        # Identifiers may be as large as Unix times, but they are spread far more widely.
        return moments if np.ptp(moments) < 400 * DAY else None
    if all(cell.isdigit() and len(cell) != len("20250331140500") for cell in some):
        return None
    moments = Dates(shown_order(cells) or "dmy")(some)
    return moments if np.isfinite(moments).mean() > 0.5 else None


def iso_seconds(cells: Sequence[str], calendar: Calendar | None = None) -> Floats:
    """Seconds since 1970 for ISO 8601 and its common relatives; NaN for a cell left to `Calendar.seconds`.

    Args:
        cells: Trimmed text.
        calendar: Gives the zone of times that state none, and the order of day and month.
    """
    calendar = calendar or Calendar(None, None)
    seconds = np.full(len(cells), np.nan)
    if not cells:
        return seconds
    text = "\n".join(cells) + "\n"
    shapes = text.translate(_TO_SHAPE)
    first = shapes[: shapes.index("\n") + 1]
    if len(shapes) == len(first) * len(cells) and shapes == first * len(cells):
        return _of_one_shape(text, first[:-1], calendar)
    places: dict[str, list[int]] = {}
    if shapes.count("\n") == len(cells):
        for index, shape in enumerate(shapes[:-1].split("\n")):
            places.setdefault(shape, []).append(index)
    for shape, indices in places.items():
        seconds[indices] = _of_one_shape("\n".join([cells[at] for at in indices]) + "\n", shape, calendar)
    return seconds


def _of_one_shape(text: str, shape: str, calendar: Calendar) -> Floats:
    unread = np.full(len(text) // (len(shape) + 1), np.nan)
    if not (match := next(filter(None, (pattern.fullmatch(shape) for pattern in _SHAPES)), None)):
        return unread
    parts = match.groupdict()
    digits = np.frombuffer(text.encode(), np.uint8).reshape(len(unread), -1)

    def number(part: str) -> NDArray[np.int64]:
        total = np.zeros(len(digits), np.int64)
        for place in range(*match.span(part)):
            total = total * 10 + (digits[:, place] - ord("0"))
        return total

    if "first" in parts:
        if not (order := calendar.order or ("dmy" if parts["mark"] == "." else None)):
            return unread
        day, month = map(number, ("first", "next") if order == "dmy" else ("next", "first"))
    else:
        day = number("day")
        month = np.full_like(day, _MONTHS.index(parts["name"]) + 1) if "name" in parts else number("month")
    year, hour, minute, second = map(number, ("year", "hour", "minute", "second"))
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12)
    months = np.where(valid, (year - FIRST_YEAR) * 12 + month - 1, 0)
    days = _first_days()[months] + day - 1
    valid &= (day >= 1) & (days < _first_days()[months + 1]) & (hour < 24) & (minute < 60) & (second < 60)
    if parts["half"]:
        valid &= (hour >= 1) & (hour <= 12)
        hour = hour % 12 + 12 * (parts["half"] == "P")
    seconds = (days * DAY + hour * 3_600 + minute * 60 + second).astype(float)
    if parts["sign"]:
        offset = (number("hours") + number("minutes") / 60) * (-1 if parts["sign"] == "-" else 1)
        valid &= (number("hours") < 15) & (number("minutes") < 60)
        valid &= (offset >= OFFSET_HOURS[0]) & (offset <= OFFSET_HOURS[1])
        seconds -= np.round(offset * 3_600)
    elif not parts["zone"] and calendar.zone is not UTC:
        distinct, which = np.unique(np.where(valid, days, 0), return_inverse=True)
        seconds -= np.array([_offset_all_day(calendar.zone, each) for each in distinct.tolist()])[which]
    if parts["fraction"]:
        seconds += number("fraction") / 10 ** len(parts["fraction"])
    calendar.saw_zone |= bool(parts["zone"] and valid.any())
    calendar.saw_none |= bool(not parts["zone"] and valid.any())
    return np.where(valid, seconds, np.nan)


@lru_cache(maxsize=1)
def _first_days() -> NDArray[np.int64]:
    """The first of each month, in days since 1970."""
    months = np.arange(f"{FIRST_YEAR}-01", f"{LAST_YEAR + 1}-02", dtype="datetime64[M]")
    return months.astype("datetime64[D]").astype(np.int64)


@lru_cache(maxsize=2**15)
def _offset_all_day(zone: tzinfo, day: int) -> float:
    """NaN on a day when the clocks change."""
    midnight = datetime(1970, 1, 1, tzinfo=zone) + timedelta(day)
    early, late = midnight.utcoffset(), (midnight + timedelta(1)).utcoffset()
    return early.total_seconds() if early is not None and early == late else np.nan
