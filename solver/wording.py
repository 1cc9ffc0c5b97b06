"""Phrases shared by errors and warnings."""

from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class RateUnit:
    """The unit in which the user wrote rates, such as h, and its length in the system's `time_unit`."""

    name: str
    length: float


# Set by whoever read the system, for the length of one question.
RATE_UNIT: ContextVar[RateUnit | None] = ContextVar("rate_unit", default=None)


def rate_text(rate: float, time_unit: str | None = None) -> str:
    """A rate in the user's unit if that is known; else per `time_unit`, or bare."""
    if unit := RATE_UNIT.get():
        return f"{rate * unit.length:.6g}/{unit.name}"
    return f"{rate:.6g}" + (f"/{time_unit}" if time_unit else "")


def time_text(time: float, time_unit: str) -> str:
    """Many seconds are written as minutes, hours or days."""
    for name, seconds in (("d", 86_400), ("h", 3_600), ("min", 60)):
        if time_unit == "s" and time >= seconds:
            return f"{time / seconds:.6g} {name}"
    return f"{time:.6g} {time_unit}"


def name_some(noun: str, names: Sequence[str], most: int = 8) -> str:
    """As in "node 'a'", "nodes 'a' and 'b'" or "nodes 'a', 'b' and 40 more"."""
    if len(names) == 1:
        return f"{noun} {names[0]}"
    shown = [*names[:most], f"{len(names) - most} more"] if len(names) > most else list(names)
    return f"{noun}s {', '.join(shown[:-1])} and {shown[-1]}"


def either(choices: Sequence[str]) -> str:
    """As in "a", "a or b" or "a, b or c"."""
    return choices[0] if len(choices) == 1 else f"{', '.join(choices[:-1])} or {choices[-1]}"
