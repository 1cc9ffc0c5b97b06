"""How a log counts time: by dates, or by numbers from some origin."""

import re
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cached_property
from itertools import chain

import numpy as np

from app.reading import units
from app.reading.date_columns import iso_seconds
from app.reading.dates import SPREADSHEET_DAYS, Calendar, DateOrder, needs_order, shown_order
from app.reading.decimals import Decimals, readings
from app.reading.text import quoted
from solver.arrays import Floats
from solver.errors import Invalid

# In seconds, some thirty million years. It keeps sums and squares inside floating point.
_LATEST = 1e15
_COMPACT_DATE = re.compile(
    r"((?:19|20)[0-9]{2}(?:0[1-9]|1[0-2])(?:0[1-9]|[12][0-9]|3[01]))([0-9]{4}|[0-9]{6})?"
)
_LOST_PLUS = re.compile(r"(T[0-9:.]+) (?=[0-9]{2}:?[0-9]{2}$)")
_YEARS_1985_TO_2100 = (4.8e8, 4.1e9)
_WRITABLE_AS_DATE = 6e10
_BETWEEN_TERMS = re.compile(r"(?<=[A-Za-z.])(?:,?\sand\s|,\s?)(?=[0-9])")
_NOT_PLAIN = re.compile(r"[^0-9.,\n]")


@dataclass(frozen=True)
class Numbers:
    """Reads amounts of time in seconds. A refusal's text goes on from the name of the cell."""

    decimals: Decimals
    unit: str

    def column(self, cells: list[str]) -> Floats:
        """All at once if all are plain numbers. A NaN marks a cell that is left to `seconds`."""
        text = "\n".join(cells)
        mark = self.decimals.mark or ("." if self.decimals.points_are_decimal else "")
        if not _NOT_PLAIN.search(text) and not any(other in text for other in ".," if other != mark):
            plain = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
            with suppress(ValueError):
                values = np.array([cell or "nan" for cell in plain] if "" in plain else plain, dtype=float)
                return np.where(values <= _LATEST / self.scale, values, np.nan) * self.scale
        return np.full(len(cells), np.nan)

    def seconds(self, text: str) -> float:
        if not (text.isdigit() and text.isascii()):
            text = self.decimals.plain(text)
        try:
            seconds = float(text) * self.scale
        except ValueError:
            try:
                seconds = units.read_time(_BETWEEN_TERMS.sub(" ", text[:200]), name="")
            except Invalid as error:
                raise Invalid(error.detail.lstrip()) from None
        if not abs(seconds) <= _LATEST:
            raise Invalid(f"is {quoted(text)}, which is too large for a time, or not a number.")
        return seconds

    @cached_property
    def scale(self) -> float:
        return units.convert(1.0, self.unit, "s")


class Clock:
    """Reads the moments of one log in seconds, all in the way that its first start is written.

    Args:
        starts, ends: A sample of the log's cells.
        all_cells: Every start and end. It is read only as far as is needed to tell days from months.
        is_unix: The log's format fixes its times as Unix times.
    """

    def __init__(
        self,
        starts: Sequence[str],
        ends: Sequence[str],
        all_cells: Iterable[str],
        *,
        is_unix: bool,
        delimiter: str,
        header_unit: str | None,
        time_unit: str,
        zone: tzinfo | None,
        order: DateOrder | None,
    ) -> None:
        self.zone_given = zone is not None
        self.time_unit = time_unit
        self.remarks: list[str] = []
        self.numbers = None
        self.compact = not header_unit and not is_unix and all(map(_COMPACT_DATE.fullmatch, starts))
        self.is_dated = self.compact or not is_amount(starts[0])
        if self.is_dated and not order and any(map(needs_order, chain(starts, ends))):
            order = shown_order(all_cells)
        self.calendar = Calendar(zone, order)
        if not self.is_dated:
            decimals = Decimals(chain(starts, ends), delimiter)
            self.is_dated = is_unix
            sample = _plain_numbers(starts, decimals)
            unit = (_unix_unit(sample) or "s") if is_unix else header_unit or self._unit_of(sample, starts[0])
            self.numbers = Numbers(decimals, unit)

    def column(self, cells: list[str]) -> Floats:
        """Those that can be read at once. A NaN marks a cell that is left to `seconds`."""
        return self.numbers.column(cells) if self.numbers else iso_seconds(cells, self.calendar)

    def seconds(self, text: str) -> float:
        if self.numbers:
            return self.numbers.seconds(text)
        if self.compact and (match := _COMPACT_DATE.fullmatch(text)):
            text = f"{match[1]}T{match[2] or '00'}"
        return self.calendar.seconds(text)

    def edge(self, name: str, text: str, back_from: float) -> float:
        """An end of the window. In a log with dates, a length of time such as 90d counts back."""
        text = text.strip().removesuffix(" ago")
        try:
            if self.is_dated and text.casefold() == "now":
                return time.time()
            if self.is_dated and not units.is_plain_number(text) and is_amount(text):
                return back_from - min(abs(units.read_time(text)), back_from)
            if self.is_dated and not is_amount(text):
                # A query string turns the plus of an offset into a space.
                return Calendar(self.calendar.zone, self.calendar.order).seconds(_LOST_PLUS.sub(r"\1+", text))
            return self.seconds(text)
        except Invalid as error:
            raise Invalid(f"The option {name} {error.detail}", field=name) from None

    def written(self, seconds: float) -> str | float:
        if self.is_dated and abs(seconds) < _WRITABLE_AS_DATE:
            return (
                (datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds))
                .isoformat()
                .replace("+00:00", "Z")
            )
        return units.convert(seconds, "s", self.time_unit)

    @property
    def warnings(self) -> list[str]:
        if self.calendar.saw_zone and self.calendar.saw_none and not self.zone_given:
            return [
                "Some times state a zone and some do not. Those were taken as UTC; see the option timezone."
            ]
        return self.remarks

    def _unit_of(self, sample: list[float], example: str) -> str:
        """The unit of plain numbers, where no header gives it."""
        if units.SECONDS[self.time_unit] < 1 or not sample:
            return self.time_unit
        if unit := _unix_unit(sample):
            self.is_dated = True
            self.remarks.append(f"The times were read as Unix times, in {unit}.")
            return unit
        # Only now, since in minutes or more a Unix time would be centuries from any origin.
        if self.time_unit != "s":
            return self.time_unit
        if SPREADSHEET_DAYS[0] <= min(sample) and max(sample) <= SPREADSHEET_DAYS[1]:
            raise Invalid(
                f"Times such as {quoted(example)} may be a spreadsheet's dates, which count days. "
                'Give the option time_unit as d, or put the unit in the header, as in "start (s)".',
                field="time_unit",
            )
        self.remarks.append(
            "The times are plain numbers, taken as seconds. If not, give the option time_unit."
        )
        return "s"


def _plain_numbers(cells: Sequence[str], decimals: Decimals) -> list[float]:
    numbers = []
    for text in cells[:: len(cells) // 1_000 + 1]:
        with suppress(Invalid):
            numbers.append(units.read_number(decimals.plain(text)))
    return numbers


def _unix_unit(sample: list[float]) -> str | None:
    for unit in ("s", "ms", "us", "ns"):
        first, last = (units.convert(bound, "s", unit) for bound in _YEARS_1985_TO_2100)
        if sample and first <= min(sample) and max(sample) <= last:
            return unit
    return None


def is_amount(text: str) -> bool:
    """Whether the text is a number, or a length of time such as 90min."""
    for reading in readings(text).values():
        with suppress(Invalid):
            units.read_time(_BETWEEN_TERMS.sub(" ", reading))
            return True
    return False
