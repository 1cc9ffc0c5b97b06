"""Dates and times of day, as people and programs write them, to seconds since 1970."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

from app.reading.text import quoted
from solver.errors import Invalid

DateOrder = Literal["dmy", "mdy"]

FIRST_YEAR, LAST_YEAR = 1900, 2200
# A spreadsheet counts days from 1900. These are the years 2000 to 2050.
SPREADSHEET_DAYS = (36_526, 55_000)
# The offsets in use. One beyond them is something else, such as the end of 14:05-15:30.
OFFSET_HOURS = (-12, 14)

# Hours east of UTC. CST, IST and BST each name several zones, so they are left out.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"JST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])([01]?[0-9])(?::?([0-5][0-9]))?")
_TRAILING_ZONE = re.compile(
    rf"(.*:[0-9.,]+(?: ?[AaPp]\.?[Mm]\.?)?) ?"
    rf"\(?({_OFFSET.pattern}|(?![AP]M)[A-Z]{{1,5}}|[A-Za-z]+/[\w/+-]+)\)?"
)
_YEAR_LAST = re.compile(r"([0-9]{1,2})([/.-]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{2})(?![0-9]),?")
_YEAR_FIRST = re.compile(r"([0-9]{4})[/.-]([0-9]{1,2})[/.-]([0-9]{1,2})")
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_DOTTED_TIME = re.compile(r"[ T][0-9]{1,2}\.[0-9]{2}")
# 14-05, 14-05-30 or 14h05 after a date. The standard parsers take -05 for a zone.
_DASHED_TIME = re.compile(
    r"([^:]{5,}?[0-9])(?:,? | at |[T_])([0-9]{1,2})[-h]([0-9]{2})(?:-([0-9]{2}))?(?![0-9:])(?! [0-9]+:)"
)
# dateutil reverses the sign of GMT+1, as POSIX does. JavaScript adds the zone's name in brackets.
_NAMED_OFFSET = re.compile(
    r"\(?(?<![A-Za-z/])(?:UTC?|GMT) ?([+-]) ?([0-9]{1,2}(?::?[0-9]{2})?)(?![0-9])\)?(?: \([^()]*\))?",
    re.IGNORECASE,
)


def zone_named(name: str) -> tzinfo | None:
    """The zone called Europe/Paris, CET, GMT+1 or +01:00; None if it is unknown or ambiguous."""
    if name.upper() in _ZONES:
        return timezone(timedelta(hours=_ZONES[name.upper()]))
    if match := _OFFSET.fullmatch(name.upper()):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name) if "/" in name else None
    except (KeyError, ValueError, OSError):
        return None


def needs_order(text: str) -> bool:
    """Whether the date's year comes last, so that either the day or the month may come first."""
    return bool(_YEAR_LAST.match(text))


def shown_order(cells: Iterable[str]) -> DateOrder | None:
    """The order of day and month, from the first date that can be read in only one way."""
    for match in filter(None, map(_YEAR_LAST.match, cells)):
        if int(match[1]) > 12:
            return "dmy"
        if int(match[3]) > 12:
            return "mdy"
    return None


class Calendar:
    """Reads moments. A refusal's text goes on from the name of the cell."""

    def __init__(self, zone: tzinfo | None, order: DateOrder | None) -> None:
        self.zone = zone or UTC
        self.order = order
        self.saw_zone = self.saw_none = False

    def seconds(self, text: str) -> float:
        """Seconds since 1970. Raises Invalid unless the text is a whole date that has only one reading."""
        if dashed := _DASHED_TIME.match(text[:100]):
            text = f"{dashed[1]} {dashed[2]:0>2}:{dashed[3]}:{dashed[4] or '00'}{text[dashed.end() :]}"
        try:
            # The standard parser would take 10.30 for ten o'clock and a fraction of a second.
            moment = datetime.fromisoformat(
                text.replace(".", ":", 1) if _DOTTED_TIME.match(text, 10) else text
            )
        except ValueError:
            moment = self._parse(text)
        if not FIRST_YEAR <= moment.year <= LAST_YEAR:
            raise Invalid(f"is {quoted(text)}, whose year {moment.year} cannot be right.")
        if (offset := moment.utcoffset()) is None:
            self.saw_none = True
            return moment.replace(tzinfo=self.zone).timestamp()
        if not OFFSET_HOURS[0] <= offset / timedelta(hours=1) <= OFFSET_HOURS[1]:
            raise Invalid(f"is {quoted(text)}, which ends in no real time zone. Give one time in each cell.")
        self.saw_zone = True
        return moment.timestamp()

    def _parse(self, written: str) -> datetime:
        text, zone = " ".join(written[:100].replace("\u2212", "-").split()), None
        if match := _NAMED_OFFSET.search(text):
            text = " ".join(f"{text[: match.start()]} {text[match.end() :]}".split())
            if (zone := zone_named(match[1] + match[2])) is None:
                raise _unclear_zone(match[0])
        elif match := _TRAILING_ZONE.fullmatch(text):
            text, zone = match[1], zone_named(match[2])
            if zone is None:
                raise _unclear_zone(match[2])
        if match := _YEAR_LAST.match(text):
            text = self._year_first(match, written) + text[match.end() :]
        elif match := _YEAR_FIRST.match(text):
            text = f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}{text[match.end() :]}"
        moment = _complete_date(text) if match or _MONTH.search(text) else None
        if moment is None:
            order = f" in the order {self.order}" if self.order and _YEAR_LAST.match(written) else ""
            raise Invalid(f"is {quoted(written)}, which is not a date{order}. Write it as 2025-03-31 14:05.")
        return moment.replace(tzinfo=zone) if zone else moment

    def _year_first(self, match: re.Match[str], written: str) -> str:
        first, second, year = int(match[1]), int(match[3]), int(match[4])
        # Dots go with the day first everywhere.
        order = self.order or ("dmy" if match[2] == "." or first == second or first > 12 else None)
        if order is None and second <= 12:
            raise Invalid(
                f"is {quoted(written)}, where the day or the month may come first. "
                "Give the option date_order as dmy or mdy."
            )
        day, month = (first, second) if order == "dmy" else (second, first)
        if year < 100:
            year += 2000 if year < 70 else 1900
        return f"{year}-{month:02}-{day:02}"


def _complete_date(text: str) -> datetime | None:
    if _DOTTED_TIME.match(text, 10):
        text = text.replace(".", ":")
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    from dateutil import parser

    try:
        # The parser fills what is missing from its default, so two defaults expose a missing part.
        one, other = (
            parser.parse(text, default=datetime(year, 1, day), tzinfos=_embedded_zone)
            for year, day in ((2000, 1), (2004, 2))
        )
    except (ValueError, ArithmeticError):
        return None
    return one if one == other else None


def _embedded_zone(name: str | None, offset: int | None) -> tzinfo | None:
    if name is None or offset == 0:
        return None if offset is None else timezone(timedelta(seconds=offset))
    if offset is None and (zone := zone_named(name)):
        return zone
    raise _unclear_zone(name)


def _unclear_zone(name: str) -> Invalid:
    return Invalid(
        f"has the time zone {quoted(name)}, which is unknown or ambiguous. Use an offset like +01:00."
    )
