"""Checks on single values. `owner` is what a refusal calls the value's holder."""

import math
from collections import Counter
from collections.abc import Iterable

from solver.errors import Invalid, TooLarge, Unsupported

MAX_CV = 100.0
# A repair with a coefficient of variation c takes 1 / c^2 exponential phases.
MAX_REPAIR_PHASES = 25
# Products of several rates must stay inside floating point.
SMALLEST_RATE, LARGEST_RATE = 1e-30, 1e30


def check_rate(owner: str, name: str, value: float, *, zero_allowed: bool = False) -> None:
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero_allowed):
        wanted = "0 or more" if zero_allowed else "above 0"
        raise Invalid(f"{owner}: {name} must be a finite number {wanted}, not {value:g}.", field=name)
    if value and not SMALLEST_RATE <= value <= LARGEST_RATE:
        raise Unsupported(
            f"{owner}: {name} is {value:g}, outside the supported {SMALLEST_RATE:g} to {LARGEST_RATE:g}. "
            "Check its unit, or choose another time_unit.",
            field=name,
        )


def check_range(owner: str, name: str, value: float, lowest: float, highest: float) -> None:
    if not value >= lowest:
        raise Invalid(f"{owner}: {name} must be at least {lowest:g}, not {value}.", field=name)
    if value > highest:
        raise TooLarge(f"{owner}: {name} is above the limit of {highest:,.0f}.", field=name)


def check_weight(owner: str, weight: float) -> None:
    if not math.isfinite(weight) or weight < 0:
        raise Invalid(f"{owner}: weight must be a finite number 0 or more, not {weight:g}.", field="weight")


def check_choice(owner: str, name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise Invalid(f"{owner}: {name} must be one of {', '.join(choices)}, not {value!r}.", field=name)


def repeated(names: Iterable[str | None]) -> list[str | None]:
    return [name for name, times in Counter(names).items() if times > 1]
