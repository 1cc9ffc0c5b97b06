"""How long work tells its caller where it is, and how a caller spreads it over machines."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Progress:
    task: str
    done: float
    total: float | None = None


OnProgress = Callable[[Progress], None]

# Like the built-in `map`: results come back in order. The function and its items can be pickled.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def ignore_progress(progress: Progress) -> None:
    """The default listener."""
