"""Numbers with units.

Each reader takes a number or text. It raises `Invalid`, calling the value by `name`, if that cannot be read.
"""

import math
import re
from decimal import Decimal
from functools import cache

from app.reading.text import quoted
from solver.errors import Invalid
from solver.system.time_units import SECONDS as SECONDS

_SPELLINGS = {
    "ns": "nsec nanosecond",
    "us": "\u03bcs usec \u03bcsec microsecond",
    "ms": "msec milli millisecond",
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "d": "day",
    "w": "wk week",
    "mo": "month",
    "y": "yr year",
}
_UNITS = {"m": "min"} | {unit: unit for unit in SECONDS}
_UNITS |= {
    word + end: unit for unit, words in _SPELLINGS.items() for word in words.split() for end in ("", "s")
}
_UNITS |= {"mins": "min"}
_RATE_WORDS = {"hz": "s", "rps": "s", "qps": "s", "tps": "s", "rpm": "min", "qpm": "min", "rph": "h"}
# Only words for things counted: "5k/s" or "5 MB/s" must not pass for 5 a second.
_COUNTED = (
    r"(?:r|(?:req|request|job|op|call|msg|message|event|item|task|part|piece|pc|unit|order|txn|transaction"
    r"|failure|outage|repair|arrival|customer)s?|query|queries)"
)
_LONGEST = 100
_DIGITS = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_NUMBER = rf"[+-]?{_DIGITS}(?:[eE][+-]?[0-9]{{1,4}})?"
_PLAIN = re.compile(_NUMBER)
_TERM = re.compile(rf"({_NUMBER})\s*([^\W\d_]+)\.?\s*")
_CLOCK = re.compile(r"(?:([0-9]+) days?,? )?([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_ISO_DURATION = re.compile(rf"P(?:({_DIGITS})D)?(?:T(?:({_DIGITS})H)?(?:({_DIGITS})M)?(?:({_DIGITS})S)?)?")
_RATE = re.compile(
    rf"({_NUMBER})\s*(?:{_COUNTED}?\s*(?:/|per\b|an?\b|every\b)\s*(.+)|({'|'.join(_RATE_WORDS)}))",
    re.IGNORECASE,
)


def unit_named(word: str) -> str | None:
    """The short name of a unit of time, however it is spelled. A lone "M" might be months, so it is none."""
    return None if word == "M" else _UNITS.get(word.strip().casefold())


def read_time_unit(word: str, *, name: str = "time_unit") -> str:
    """The short name of a unit of time."""
    if unit := unit_named(word):
        return unit
    raise Invalid(f"{name} must be one of {', '.join(SECONDS)}, not {quoted(word)}.", field=name)


def convert(time: float, unit: str, to_unit: str) -> float:
    """`time`, which is in `unit`, in `to_unit`. Both are keys of `SECONDS`."""
    numerator, denominator = _ratio(unit, to_unit)
    return time * numerator / denominator


@cache
def _ratio(unit: str, to_unit: str) -> tuple[int, int]:
    return (SECONDS[unit] / SECONDS[to_unit]).as_integer_ratio()


def unit_of_rate(value: object) -> str | None:
    """The h of "20/h" or "3 rph"; None for a plain number, and for a period such as that of "1/30d"."""
    match = _RATE.fullmatch(_trimmed(value)) if isinstance(value, str) else None
    return unit_named(match[2] or _RATE_WORDS[match[3].casefold()]) if match else None


def unit_of_time(value: object) -> str | None:
    """The min of "4.5 min"; None for a plain number, and for several terms."""
    match = _TERM.fullmatch(_trimmed(value)) if isinstance(value, str) else None
    return unit_named(match[2]) if match else None


def is_plain_number(text: str) -> bool:
    return _plain(text) is not None


def read_number(value: float | str, *, name: str = "value") -> float:
    """A finite number with no unit."""
    return _checked(_plain(value), value, name, "a number")


def read_share(value: float | str, *, name: str = "value") -> float:
    """A plain number, or a percentage such as "99.9%"."""
    text = _trimmed(value)
    digits = text.removesuffix("%").rstrip()
    number = float(Decimal(digits) / 100) if digits != text and _PLAIN.fullmatch(digits) else _plain(value)
    return _checked(number, value, name, "a number or a percentage")


def read_time(value: float | str, time_unit: str = "s", *, name: str = "value") -> float:
    """In `time_unit`: 600, "10min", "1h 30min", "01:30:00" or "PT90M"."""
    number = _plain(value)
    if number is None:
        number = _time(_trimmed(value), time_unit)
    return _checked(number, value, name, 'a time such as 0.5, "4ms", "10min" or "30d"')


def read_rate(value: float | str, time_unit: str = "s", *, name: str = "value") -> float:
    """Per `time_unit`: 300, "200/min", "50 rps" or "1/30d"."""
    number = _plain(value)
    if number is None and (match := _RATE.fullmatch(_trimmed(value))):
        period = match[2] or _RATE_WORDS[match[3].casefold()]
        if unit := unit_named(period):
            number = convert(float(match[1]), time_unit, unit)
        elif (length := _time(period, time_unit)) and length > 0:
            number = float(match[1]) / length
    return _checked(number, value, name, 'a rate such as 300, "200/min" or "1/30d"')


def suited_unit(time: float, time_unit: str) -> str:
    """The longest unit, up to a day, of which `time` is at least one."""
    return next((unit for unit in ("d", "h", "min", "s", "ms") if convert(time, time_unit, unit) >= 1), "us")


def format_time(time: float, time_unit: str) -> str:
    """Four digits, in the unit that suits the size."""
    unit = suited_unit(time, time_unit)
    return f"{convert(time, time_unit, unit):.4g} {unit}"


def _trimmed(value: float | str) -> str:
    """No real quantity is long, and a cap keeps the patterns quick."""
    text = value.strip() if isinstance(value, str) else ""
    return " ".join(text.split()).replace("\u2212", "-") if len(text) <= _LONGEST else ""


def _plain(value: float | str) -> float | None:
    if not isinstance(value, str):
        return float(value)
    text = _trimmed(value)
    return float(text) if _PLAIN.fullmatch(text) else None


def _time(text: str, time_unit: str) -> float | None:
    if match := _CLOCK.fullmatch(text) or _ISO_DURATION.fullmatch(text):
        terms = [term for term in zip(match.groups(), ("d", "h", "min", "s"), strict=True) if term[0]]
    elif _TERM.sub("", text) or re.search(r"[^eE][+-]", text):
        return None
    else:
        terms = _TERM.findall(text)
    total = 0.0
    for number, word in terms:
        if not (unit := unit_named(word)):
            return None
        total += convert(abs(float(number)), unit, time_unit)
    return (-total if text.startswith("-") else total) if terms else None


def _checked(number: float | None, value: float | str, name: str, wanted: str) -> float:
    if number is None:
        hint = " Write decimals with a point, and no thousands mark." if "," in str(value) else ""
        raise Invalid(f"{name} must be {wanted}, not {quoted(value)}.{hint}", field=name)
    if not math.isfinite(number):
        raise Invalid(f"{name} must be a finite number, not {quoted(value)}.", field=name)
    return number + 0.0  # -0.0 becomes 0.0
