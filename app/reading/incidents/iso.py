"""A column of dates and times read at once with NumPy.

Cells that differ only in their digits have one shape, as `0000-00-00T00:00:00Z`, and so have each field in
the same place. This reads only what `Calendar` would read in the same way, and leaves the rest to it.
"""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from app.reading.incidents.moments import FIRST_YEAR, LAST_YEAR, OFFSET_HOURS, Calendar
from solver.arrays import Floats

DAY = 86_400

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


def iso_seconds(cells: Sequence[str], calendar: Calendar | None = None) -> Floats:
    """Seconds since 1970 for ISO 8601 and its common relatives; NaN for a cell left to `Calendar.seconds`.

    Args:
        cells: Trimmed text.
        calendar: Gives the zone of times that state none, and the order of day and month.
    """
    calendar = calendar or Calendar(None, None)
    seconds = np.full(len(cells), np.nan)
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
