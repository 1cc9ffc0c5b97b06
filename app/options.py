"""Each operation's options, declared once: the API's query parameters and the command line's flags."""

import difflib
import re
from collections.abc import Iterable, Mapping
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

from app.export import Format
from app.reading.incidents import DateOrder
from optimise.planning.sweep import MAX_POINTS
from solver.errors import Invalid, TooLarge
from solver.methods import Method
from solver.simulation import DEFAULT_MAX_JOBS
from solver.system import Strategy

MAX_PERCENTILES = 20
MAX_OPTION_LENGTH = 2_100
REPEATABLE = ("percentiles", "down", "where")
AMERICAN_SPELLINGS = {"optimize": "optimise"}


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _percent(written: str) -> float:
    """Accepts 99.9, p99.9 and 99.9%."""
    match = re.fullmatch(r"[pP]?(\d+(?:\.\d*)?|\.\d+)%?", written.strip())
    if not match or not 0 < float(match[1]) < 100:
        raise ValueError("must be numbers above 0 and below 100, as in 50,95,99.9")
    return float(match[1])


def _percentiles(given: Any) -> tuple[float, ...]:
    parts = (part for value in _listed(given) for part in str(value).split(","))
    percents = tuple(dict.fromkeys(_percent(part) for part in parts if part.strip()))
    if len(percents) > MAX_PERCENTILES:
        raise TooLarge(f"At most {MAX_PERCENTILES} percentiles may be asked for.", field="percentiles")
    return percents


def _objective(given: str) -> str:
    name = given.strip().lower()
    if name in ("mean", "loss") or (re.fullmatch(r"p\d+(\.\d+)?", name) and 0 < float(name[1:]) < 100):
        return name
    raise ValueError("must be mean, loss or a percentile such as p99 or p99.9")


Text = Annotated[str, Field(min_length=1, max_length=MAX_OPTION_LENGTH)]
# A number with or without a unit. It stays text until the system's time_unit is known.
Quantity = Text
Percentiles = Annotated[tuple[float, ...], BeforeValidator(_percentiles), WithJsonSchema({"type": "string"})]
Texts = Annotated[tuple[str, ...], BeforeValidator(_listed)]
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
                raise Invalid(cls._describe_unknown(name), field=name[:80])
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
    def parse_pairs(cls, pairs: Iterable[tuple[str, str]]) -> Self:
        """Options from a query string, where one that takes a list may be repeated."""
        given: dict[str, Any] = {}
        for name, value in pairs:
            if name in REPEATABLE:
                given.setdefault(name, []).append(value)
            elif given.setdefault(name, value) != value:
                raise Invalid(f"The option {name[:80]!r} is given more than once.", field=name[:80])
        return cls.parse(given)

    @classmethod
    def _describe_unknown(cls, name: str) -> str:
        known = list(cls.model_fields)
        if nearest := difflib.get_close_matches(name[:80].lower(), known, n=1):
            return f"Unknown option {name[:80]!r}. Did you mean {nearest[0]!r}?"
        return f"Unknown option {name[:80]!r}. The options here are: {', '.join(known) or 'none'}."


class FileOptions(Options):
    encoding: Text | None = Field(
        default=None, description="The file's text encoding, where it cannot be detected."
    )


class ReadOptions(FileOptions):
    arrival_rate: Quantity | None = Field(
        default=None,
        description="Replaces the file's arrival rate, as in 350 or 200/min. A CSV of nodes needs it.",
    )
    time_unit: Text | None = Field(
        default=None,
        description="The unit of plain numbers in a file that states none: s (the default), ms, min, ...",
    )
    strategy: Strategy | None = Field(default=None, description="Replaces the file's routing strategy.")


class AnalysisOptions(ReadOptions):
    method: Method = Field(
        default="auto", description="How to solve; auto takes the most accurate that is quick."
    )
    tolerance: float = Field(
        default=1e-3, gt=0, lt=1, description="The relative error that an approximate method aims for."
    )
    percentiles: Percentiles = Field(default=(), description=PERCENTILES)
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
    seed: Seed = 0


class LossOptions(AnalysisOptions):
    max_loss: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="The share of jobs that may be lost; by default the loss at the capacity weights.",
    )


class SearchOptions(LossOptions):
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


class ExportOptions(OptimiseOptions):
    format: Format = Field(description="The balancer to write for: nginx, haproxy, route53 or litellm.")
    name: Text | None = Field(
        default=None, description="The name of the upstream, backend, DNS record or model group."
    )


class SweepOptions(SearchOptions):
    vary: Text = Field(
        default="arrival_rate",
        description="What to vary: arrival_rate, outage_length (a factor on every MTTF and MTTR), "
        "or a node's field as NODE.field or STAGE.NODE.field.",
    )
    start: Quantity = Field(description="The first value, with a unit if it has one.")
    stop: Quantity = Field(description="The last value, with a unit if it has one.")
    points: int = Field(default=11, ge=1, description=f"How many values to try, at most {MAX_POINTS:,}.")
    log: bool = Field(default=False, description="Space the values by equal ratios.")
    optimise: bool = Field(default=False, description="Find the best weights at each point.")


class HeadroomOptions(LossOptions):
    target: Quantity = Field(description="The most that the objective may be, as in 200ms.")


class SimulateOptions(ReadOptions):
    seed: Seed = 0
    precision: float = Field(
        default=0.01,
        gt=0,
        lt=1,
        description="Stop once the 95% interval's half-width is this share of the mean.",
    )
    percentiles: Percentiles = Field(default=(), description=PERCENTILES)
    max_jobs: int = Field(
        default=DEFAULT_MAX_JOBS, ge=1, description="Stop after this many jobs, precise or not."
    )


class QueueOptions(Options):
    percentiles: Percentiles = Field(default=(), description=PERCENTILES)


class EstimateOptions(FileOptions):
    since: Text | None = Field(
        default=None, description="The start of the window; by default the first incident's."
    )
    until: Text | None = Field(
        default=None, description="The end of the window; by default the last incident's."
    )
    node_column: Text | None = Field(default=None, description="The column that names the node.")
    start_column: Text | None = Field(default=None, description="The column of each incident's start.")
    end_column: Text | None = Field(default=None, description="The column of each incident's end.")
    duration_column: Text | None = Field(default=None, description="The column of each incident's length.")
    where: Texts = Field(
        default=(), description="Keep only rows with COLUMN=A,B or COLUMN!=A,B. May be repeated."
    )
    timezone: Text | None = Field(
        default=None, description="The zone of times that state none; by default UTC."
    )
    date_order: DateOrder | None = Field(default=None, description="How to read dates like 01/02/2024.")
    time_unit: Text = Field(default="s", description="The unit of the log's plain numbers and of the answer.")
