"""The length of each `time_unit`. A year is 365.25 days, and a month a twelfth of that."""

from fractions import Fraction

_DAY = Fraction(86_400)
SECONDS = {
    "ns": Fraction(1, 10**9),
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 10**3),
    "s": Fraction(1),
    "min": Fraction(60),
    "h": Fraction(3_600),
    "d": _DAY,
    "w": 7 * _DAY,
    "mo": Fraction(1_461, 48) * _DAY,
    "y": Fraction(1_461, 4) * _DAY,
}
