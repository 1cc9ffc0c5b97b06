"""Options of the questions about a system."""

import re
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    BeforeValidator,
    Field,
)

from app.options.base import PERCENTILES, Objective, Options, Percentiles, Quantity, Seed, Text, Texts
from app.options.files import ReadOptions
from optimise.planning import MAX_POINTS
from solver.defaults import DEFAULT_METHOD, DEFAULT_PRECISION, DEFAULT_SEED, DEFAULT_TOLERANCE
from solver.methods import METHODS
from solver.simulation import DEFAULT_MAX_JOBS

Method = Literal[("auto", *METHODS)]  # type: ignore[valid-type]
Precision = Annotated[
    float,
    Field(
        gt=0,
        lt=1,
        description="A simulation stops once its 95% interval's half-width is this share of the mean.",
    ),
]


def _fraction(given: Any) -> Any:
    """Accepts 80% for 0.8."""
    if isinstance(given, str) and re.fullmatch(r"\d+(\.\d*)? ?%", given.strip()):
        return float(given.strip()[:-1]) / 100
    return given


class AnalysisOptions(ReadOptions):
    method: Method = Field(
        default=DEFAULT_METHOD,
        description="How to solve; auto analyses where the error is known, and otherwise simulates.",
    )
    tolerance: float = Field(
        default=DEFAULT_TOLERANCE,
        gt=0,
        lt=1,
        description="The relative error that an approximate method aims for.",
    )
    percentiles: Percentiles = Field(default=(), description=PERCENTILES)
    seed: Seed = DEFAULT_SEED
    precision: Precision = DEFAULT_PRECISION
    objective: Objective = Field(
        default="mean", description="The figure that matters: mean, p95, p99, ... or loss."
    )


class EvaluateOptions(AnalysisOptions):
    queue_lengths: bool = Field(default=False, description="Add each node's queue-length distribution.")
    sensitivity: bool = Field(
        default=False, description="Add the objective's sensitivity to each node's speed, MTTF and MTTR."
    )
    expand: bool = Field(
        default=False, description="With the method lumped, expand the one-up and one-down states."
    )
    verify: bool = Field(default=False, description="Add a simulation of the answer.")


class LimitOptions(AnalysisOptions):
    max_loss: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="The share of jobs that may be lost; by default the loss at the capacity weights.",
    )
    max_load: Annotated[float | None, Field(gt=0, le=1), BeforeValidator(_fraction)] = Field(
        default=None, description="The most of what it can serve that any node may be sent, as in 0.8."
    )
    survive: bool = Field(
        default=False, description="Also keep to max_load, by default just under 1, during any one outage."
    )
    min_share: Annotated[float | None, Field(ge=0, le=1), BeforeValidator(_fraction)] = Field(
        default=None, description="The least weight that any node may have, as in 0.02."
    )


class SearchOptions(LimitOptions):
    search: Literal["gradient", "nelder_mead", "capacity"] = Field(
        default="gradient", description="How to look for the best weights."
    )


class OptimiseOptions(SearchOptions, EvaluateOptions):
    pass


class RoutingOptions(OptimiseOptions):
    down: Texts | None = Field(
        default=None, description="The nodes that are down now, as in a,b. Each node then also has share_now."
    )

    def without_down(self) -> OptimiseOptions:
        return OptimiseOptions.model_validate(self.model_dump(exclude={"down"}))


class SweepOptions(SearchOptions):
    vary: Text = Field(
        default="arrival_rate",
        description="What to vary: arrival_rate, outage_length (a factor on every MTTF and MTTR), "
        "detection_delay, timeout, retries, balancer_count, "
        "or a node's field as NODE.field or STAGE.NODE.field.",
    )
    start: Quantity = Field(description="The first value, with a unit if it has one.")
    stop: Quantity = Field(description="The last value, with a unit if it has one.")
    points: int = Field(default=11, ge=1, description=f"How many values to try, at most {MAX_POINTS:,}.")
    log: bool = Field(default=False, description="Space the values by equal ratios.")
    optimise: bool = Field(default=False, description="Find the best weights at each point.")


class HeadroomOptions(LimitOptions):
    needs_arrival_rate: ClassVar[bool] = False

    target: Quantity = Field(description="The most that the objective may be, as in 200ms.")


class SimulateOptions(ReadOptions):
    seed: Seed = DEFAULT_SEED
    precision: Precision = DEFAULT_PRECISION
    percentiles: Percentiles = Field(default=(), description=PERCENTILES)
    max_jobs: int = Field(
        default=DEFAULT_MAX_JOBS, ge=1, description="Stop after this many jobs, precise or not."
    )


class QueueOptions(Options):
    percentiles: Percentiles = Field(default=(), description=PERCENTILES)
