"""What the JSON and YAML readers share: their limits, and how they make mappings and whole numbers."""

from collections.abc import Iterable
from typing import Any

from solver.errors import TooLarge

MAX_DEPTH = 20
# Stands for the value of a repeated key until the whole document is there to say where it is.
REPEATED = object()


def too_deep(limit: int = MAX_DEPTH) -> TooLarge:
    return TooLarge(f"The document is nested more than {limit} levels deep, which is the limit.")


def mapping_of(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A key that comes twice gets the value `REPEATED`."""
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        mapping[key] = REPEATED if key in mapping else value
    return mapping


def whole_number(digits: str) -> int | float:
    """Long ones become floats, so that no later arithmetic is slow or overflows."""
    return int(digits) if len(digits) <= 20 else float(digits)
