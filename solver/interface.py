"""The one interface to every method: what it is asked, what it supports, what it costs and what it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from solver.defaults import DEFAULT_METHOD, DEFAULT_PRECISION, DEFAULT_SEED, DEFAULT_TOLERANCE
from solver.errors import Invalid
from solver.features import Feature, features
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report
from solver.system import System


@dataclass(frozen=True, kw_only=True)
class Question:
    """What is wanted of a system, beside its mean response time and loss. `evaluate` describes the fields."""

    method: str = DEFAULT_METHOD
    tolerance: float = DEFAULT_TOLERANCE
    percentiles: Sequence[float] = ()
    queue_lengths: bool = False
    expand: bool = False
    precision: float = DEFAULT_PRECISION
    seed: int = DEFAULT_SEED
    mapper: Mapper = map
    progress: OnProgress = ignore_progress

    def __post_init__(self) -> None:
        for name, value in (("tolerance", self.tolerance), ("precision", self.precision)):
            if not 0 < value < 1:
                raise Invalid(f"{name} must be above 0 and below 1, not {value:g}.", field=name)


def never(system: System, question: Question) -> bool:
    return False


def always(system: System, question: Question) -> bool:
    return True


@dataclass(frozen=True, kw_only=True)
class Method:
    """`cost`, `suits` and `solve` are only given systems whose features are all in `supports`."""

    name: str
    supports: frozenset[Feature]
    cost: Callable[[System], float]
    """Roughly the seconds that `solve` takes on one core, known beforehand; infinite if out of reach."""
    solve: Callable[[System, Question], Report]
    suits: Callable[[System, Question], bool] = never
    """Whether `auto` may take it: its error is known for such a system, and it is quick enough."""

    def lacks(self, system: System) -> dict[Feature, str]:
        """The system's features that this method does not support, each with a place that uses it."""
        return {feature: place for feature, place in features(system).items() if feature not in self.supports}
