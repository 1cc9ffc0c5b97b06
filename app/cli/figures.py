"""Numbers as people read them. A figure that does not exist is a dash."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self

from app.reading.units import convert, format_time, suited_unit
from solver.prices import cost_text

NONE = "-"
# A share below one in a billion is shown as that bound, and not by its digits.
NEGLIGIBLE = 1e-9


def number(value: float | None) -> str:
    """Four digits, or all those of a large whole part."""
    if value is None:
        return NONE
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


def _percent(value: float, digits: str = ".3g") -> str:
    """Three digits, and never an exponent."""
    if 0 < abs(value) < NEGLIGIBLE:
        return f"<{_percent(NEGLIGIBLE)}"
    return f"{Decimal(f'{100 * value:{digits}}'):f}%"


def elasticity(value: float) -> str:
    return f"{Decimal(f'{round(value, 6) + 0:.3g}'):+f}%"


def share(value: float | None) -> str:
    """Two decimals, so that a column lines up."""
    return NONE if value is None else f"{value:.2%}"


def weight(value: float, decimals: int = 2) -> str:
    """At least three digits: when the favourite fails, the ratios of the tiny weights share the jobs."""
    return _percent(value, "#.3g") if 0 < value < 10.0**-decimals else f"{value:.{decimals}%}"


def probability(value: float | None) -> str:
    """Keeps the digits of a very small one."""
    return NONE if value is None else _percent(value)


def with_interval(write: Callable[[float | None], str], value: float | None, half_width: float | None) -> str:
    """As in "5% +/- 0.1%", where `write` words each of the two."""
    return write(value) + ("" if value is None or half_width is None else f" +/- {write(half_width)}")


@dataclass(frozen=True)
class Units:
    """An answer's numbers are in `time_unit`. Its rates are shown per `rate_unit`, as the user wrote them."""

    time_unit: str
    rate_unit: str
    currency: str | None = None

    @classmethod
    def of(cls, answer: Mapping[str, Any]) -> Self:
        return cls(
            answer["time_unit"], answer.get("rate_unit") or answer["time_unit"], answer.get("currency")
        )

    def time(self, value: float | None) -> str:
        return NONE if value is None else format_time(value, self.time_unit)

    def time_within(self, value: float | None, half_width: float | None) -> str:
        """Both in one unit, the half-width to two digits."""
        if value is None or half_width is None:
            return self.time(value)
        unit = suited_unit(value, self.time_unit)
        return f"{self.time(value)} +/- {float(f'{convert(half_width, self.time_unit, unit):.2g}'):g} {unit}"

    def money(self, value: float | None) -> str:
        """A cost per `time_unit`, shown by the hour."""
        return NONE if value is None else cost_text(convert(value, "h", self.time_unit), self.currency)

    def rate(self, value: float | None) -> str:
        if value is None:
            return NONE
        return f"{number(convert(value, self.rate_unit, self.time_unit))}/{self.rate_unit}"
