"""A sheet's values as text that means the same to the readers of tables."""

from datetime import datetime, timedelta
from decimal import Decimal

from app.reading.units import read_rate, unit_named
from app.reading.workbooks.surveys import Shown
from solver.errors import Invalid


def cell_text(value: object, shown: Shown | None = None) -> str:
    """Dates and times in ISO 8601, durations as 26:30:00, and numbers with any % or unit that they show."""
    match value:
        case str():
            return value.replace("\x00", "")
        case bool():
            return str(value).lower()
        case int() | float():
            return _number(value, shown if shown and _is_unit(shown.suffix) else None)
        case datetime():
            return value.isoformat(" ")
        case timedelta() if value >= timedelta(0):
            minutes, seconds = divmod(value // timedelta(seconds=1), 60)
            fraction = f".{value.microseconds:06}" if value.microseconds else ""
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}{fraction}"
        case timedelta():
            return f"{value.total_seconds()} s"
    return str(value)


def _number(value: float, shown: Shown | None) -> str:
    # A spreadsheet keeps 15 digits; the rest is the noise of binary fractions.
    digits = f"{value:.0f}" if value % 1 == 0 and abs(value) < 1e20 else f"{value:.15g}"
    if shown:
        digits = f"{(Decimal(digits) * shown.scale).normalize():f}"
    if digits[-4:-3] == ".":
        # With a fourth decimal, 1.234 cannot be taken for a thousand and more.
        digits += "0"
    return digits + (shown.suffix if shown else "")


def _is_unit(suffix: str) -> bool:
    if suffix == "%" or unit_named(suffix):
        return True
    try:
        read_rate(f"1 {suffix}")
    except Invalid:
        return False
    return True
