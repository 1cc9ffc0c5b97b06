"""Numbers as people read them. A figure that does not exist is a dash."""

from app.reading.units import format_time

NONE = "-"


def number(value: float | None) -> str:
    if value is None:
        return NONE
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


def share(value: float | None) -> str:
    """Two decimals, so that a column lines up."""
    return NONE if value is None else f"{value:.2%}"


def probability(value: float | None) -> str:
    """Keeps the digits of a very small one."""
    return NONE if value is None else f"{100 * value:.3g}%"


def time(value: float | None, unit: str) -> str:
    return NONE if value is None else format_time(value, unit)


def rate(value: float | None, unit: str) -> str:
    return NONE if value is None else f"{number(value)}/{unit}"
