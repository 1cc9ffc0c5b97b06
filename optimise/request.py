"""What an optimisation was asked for."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from optimise.limits import Limits
from solver.errors import Invalid
from solver.interface import Question
from solver.pool.solution import Measure
from solver.report import Report, percentile_name

SEARCHES = ("gradient", "nelder_mead", "capacity")
DEFAULT_SEARCH, DEFAULT_OBJECTIVE = "gradient", "mean"


def measure_of(objective: str) -> Measure:
    if objective == "mean":
        return "mean"
    if objective == "loss":
        return "loss"
    if re.fullmatch(r"p\d+(\.\d+)?", objective) and 0 < float(objective[1:]) < 100:
        return float(objective[1:])
    raise Invalid(
        f"objective must be mean, loss or a percentile such as p99, not {objective!r}.", field="objective"
    )


def value_in(report: Report, measure: Measure) -> float:
    if isinstance(measure, str):
        return report.mean_response_time if measure == "mean" else report.loss_probability
    return (report.percentiles or {})[percentile_name(measure)]


@dataclass(frozen=True, kw_only=True)
class Request(Question):
    search: str = DEFAULT_SEARCH
    objective: str = DEFAULT_OBJECTIVE
    max_loss: float | None = None
    limits: Limits = field(default_factory=Limits)
    warm_start: bool = False
    """Start from the system's own weights, which are thought to be near the best."""
    work_share: float = 1.0
    """The part of one question's work that it may take, where it is one of several optimisations."""

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], **changes: Any) -> Self:
        """From a public function's `locals()`. Arguments that are not options are ignored."""
        given = {**arguments, **changes}

        def options_of(kind: Any) -> dict[str, Any]:
            return {part.name: given[part.name] for part in fields(kind) if part.name in given}

        return cls(**{"limits": Limits(**options_of(Limits)), **options_of(cls)})

    def __post_init__(self) -> None:
        super().__post_init__()
        measure_of(self.objective)
        if self.search not in SEARCHES:
            raise Invalid(
                f"search must be one of {', '.join(SEARCHES)}, not {self.search!r}.", field="search"
            )
        if self.max_loss is not None and not 0 <= self.max_loss <= 1:
            raise Invalid(f"max_loss must be from 0 to 1, not {self.max_loss:g}.", field="max_loss")

    @property
    def measure(self) -> Measure:
        return measure_of(self.objective)

    @property
    def objective_percentiles(self) -> tuple[float, ...]:
        return () if isinstance(self.measure, str) else (self.measure,)

    @property
    def reported_percentiles(self) -> tuple[float, ...]:
        return tuple(dict.fromkeys((*self.percentiles, *self.objective_percentiles)))

    @property
    def question(self) -> Question:
        """What is asked of the system at the weights that are found."""
        asked = {part.name: getattr(self, part.name) for part in fields(Question)}
        return replace(Question(**asked), percentiles=self.reported_percentiles)
