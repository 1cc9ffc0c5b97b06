"""Each operation's options, declared once: the API's query parameters and the command line's flags."""

import difflib
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
)

from solver.errors import Invalid, TooLarge
from solver.system import Strategy

Method = Literal[
    "auto", "exact", "reduced", "two_state", "three_state", "lumped", "isolated", "two_stage", "backlog"
]

MAX_PERCENTILES = 20
MAX_SWEEP_POINTS = 1_000
MAX_OPTION_LENGTH = 200
AMERICAN_SPELLINGS = {"optimize": "optimise"}


def _percent(written: object) -> float:
    """Accepts 99.9, p99.9 and 99.9%."""
    match = re.fullmatch(r"[pP]?(\d+(?:\.\d*)?|\.\d+)%?", str(written).strip())
    if not match or not 0 < float(match[1]) < 100:
        raise ValueError("must be numbers above 0 and below 100, as in 50,95,99.9")
    return float(match[1])


def _percentiles(given: Any) -> tuple[float, ...]:
    parts = given.split(",") if isinstance(given, str) else given
    percents = tuple(dict.fromkeys(_percent(part) for part in parts if str(part).strip()))
    if len(percents) > MAX_PERCENTILES:
        raise TooLarge(f"At most {MAX_PERCENTILES} percentiles may be asked for.", field="percentiles")
    return percents


def _objective(given: str) -> str:
    name = given.strip().lower()
    if name in ("mean", "loss") or (re.fullmatch(r"p\d+(\.\d+)?", name) and 0 < float(name[1:]) < 100):
        return name
    raise ValueError("must be mean, loss or a percentile such as p99 or p99.9")


def _points(count: int) -> int:
    if count > MAX_SWEEP_POINTS:
        raise TooLarge(f"A sweep may have at most {MAX_SWEEP_POINTS:,} points.", field="points")
    return count


Text = Annotated[str, Field(min_length=1, max_length=MAX_OPTION_LENGTH)]
# A number with or without a unit. It stays text until the system's time_unit is known.
Quantity = Text
Percentiles = Annotated[tuple[float, ...], BeforeValidator(_percentiles), WithJsonSchema({"type": "string"})]
Objective = Annotated[Text, AfterValidator(_objective)]
Seed = Annotated[int, Field(ge=0, lt=2**63, description="The same seed gives the same simulation.")]
PERCENTILES = "Response-time percentiles to report, as in 50,95,99.9."


class Options(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Options from text or from values; None stands for the default. Refuses with `Invalid`."""
        chosen = {
            AMERICAN_SPELLINGS.get(name, name): value for name, value in given.items() if value is not None
        }
        for name in chosen:
            if name not in cls.model_fields:
                raise Invalid(cls._describe_unknown(name), field=name)
        try:
            return cls.model_validate(chosen)
        except ValidationError as failure:
            error = failure.errors()[0]
            name = str(error["loc"][0])
            if error["type"] == "missing":
                detail = f"The option {name} is required. {cls.model_fields[name].description}"
            else:
                reason = re.sub(r"^(Value error,|Input|String) ", "", error["msg"]).replace("should", "must")
                detail = f"The option {name} {reason}; it was {str(chosen[name])[:80]!r}."
            raise Invalid(detail, field=name) from None

    @classmethod
    def _describe_unknown(cls, name: str) -> str:
        known = list(cls.model_fields)
        if nearest := difflib.get_close_matches(name[:80].lower(), known, n=1):
            return f"Unknown option {name[:80]!r}. Did you mean {nearest[0]!r}?"
        return f"Unknown option {name[:80]!r}. The options here are: {', '.join(known) or 'none'}."


class FileOptions(Options):
    encoding: Text | None = Field(None, description="The file's text encoding, where it cannot be detected.")


class ReadOptions(FileOptions):
    arrival_rate: Quantity | None = Field(
        None, description="Replaces the file's arrival rate, as in 350 or 200/min. A CSV of nodes needs it."
    )
    strategy: Strategy | None = Field(None, description="Replaces the file's routing strategy.")


class AnalysisOptions(ReadOptions):
    method: Method = Field("auto", description="How to solve; auto takes the most accurate that is quick.")
    tolerance: float = Field(
        1e-3, gt=0, lt=1, description="The relative error that an approximate method aims for."
    )
    percentiles: Percentiles = Field((), description=PERCENTILES)
    objective: Objective = Field("mean", description="The figure that matters: mean, p95, p99, ... or loss.")


class EvaluateOptions(AnalysisOptions):
    queue_lengths: bool = Field(False, description="Add each node's queue-length distribution.")
    sensitivity: bool = Field(
        False, description="Add the objective's sensitivity to each node's speed, MTTF and MTTR."
    )
    expand: bool = Field(False, description="With the method lumped, expand the one-up and one-down states.")
    verify: bool = Field(False, description="Add a simulation of the answer.")
    seed: Seed = 0


class LossOptions(AnalysisOptions):
    max_loss: float | None = Field(
        None,
        ge=0,
        le=1,
        description="The largest share of jobs that may be lost; by default the loss at the capacity weights.",
    )


class SearchOptions(LossOptions):
    search: Literal["gradient", "nelder_mead", "capacity"] = Field(
        "gradient", description="How to look for the best weights."
    )


class OptimiseOptions(SearchOptions, EvaluateOptions):
    pass


class RoutingOptions(OptimiseOptions):
    down: str | None = Field(
        None, description="The nodes that are down now, as in a,b. Each node then also has share_now."
    )


class ExportOptions(OptimiseOptions):
    format: Literal["nginx", "haproxy", "route53", "litellm"] = Field(
        description="The balancer to write for: nginx, haproxy, route53 or litellm."
    )


class SweepOptions(SearchOptions):
    vary: Text = Field(
        "arrival_rate",
        description="What to vary: arrival_rate, outage_length (a factor on every MTTF and MTTR), "
        "or a node's field as NODE.field or STAGE.NODE.field.",
    )
    start: Quantity = Field(description="The first value, with a unit if it has one.")
    stop: Quantity = Field(description="The last value, with a unit if it has one.")
    points: Annotated[int, Field(ge=1), AfterValidator(_points)] = Field(
        11, description=f"How many values to try, at most {MAX_SWEEP_POINTS:,}."
    )
    log: bool = Field(False, description="Space the values by equal ratios.")
    optimise: bool = Field(False, description="Find the best weights at each point.")


class HeadroomOptions(LossOptions):
    target: Quantity = Field(description="The most that the objective may be, as in 200ms.")


class SimulateOptions(ReadOptions):
    seed: Seed = 0
    precision: float = Field(
        0.01, gt=0, lt=1, description="Stop once the 95% interval's half-width is this share of the mean."
    )
    percentiles: Percentiles = Field((), description=PERCENTILES)
    max_jobs: int | None = Field(None, ge=1, description="Stop after this many jobs, precise or not.")


class QueueOptions(Options):
    percentiles: Percentiles = Field((), description=PERCENTILES)


class EstimateOptions(FileOptions):
    since: Text | None = Field(None, description="The start of the window; by default the first incident's.")
    until: Text | None = Field(None, description="The end of the window; by default the last incident's.")
