"""The shape of a system file. What its values mean, with their units, is settled in `building`."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, WithJsonSchema

from app.reading.units import read_number
from solver.errors import Invalid
from solver.system import (
    MAX_CURVE_POINTS,
    MAX_CV,
    MAX_NODES,
    MAX_PERIODS,
    MAX_QUEUE_LIMIT,
    MAX_SERVERS,
    MAX_STAGES,
    Balancer,
    Dispatch,
    OnFailure,
    Strategy,
)
from solver.system.node import MAX_SHAPE_TIMES
from solver.system.stage import MAX_BALANCERS, MAX_CHOICE_COUNT, MAX_RETRIES

MAX_TEXT = 1_000
BALANCER_FIELDS = (
    "dispatch",
    "balancer",
    "balancer_count",
    "detection_delay",
    "retries",
    "timeout",
    "choice_count",
    "retry_posts",
)


def _quantity(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("a number")
    return value


def _service_time(value: Any) -> Any:
    """The percentiles' names and times are judged in `service_times`, which can point at each."""
    if isinstance(value, bool) or not isinstance(value, int | float | str | dict):
        raise ValueError('a number, or two percentiles as in {"p50": "20ms", "p99": "200ms"}')
    return value


def _service_shape(value: Any) -> Any:
    if not (isinstance(value, list) and value) and as_keyword(value) not in ("lognormal", "log_normal"):
        raise ValueError("lognormal or a list of one or more times")
    return value if isinstance(value, list) else "lognormal"


def _curve(value: Any) -> Any:
    """Its points are judged in `curves`, which can point at each."""
    if not isinstance(value, dict):
        raise ValueError('numbers of jobs with their slowdowns, as in {"8": 1.5, "64": 6}')
    return value


def _number(value: Any) -> float:
    try:
        return read_number(_quantity(value))
    except Invalid:
        raise ValueError("a number") from None


def as_whole_number(value: Any) -> int:
    """Accepts 2, 2.0 and "2". Raises `ValueError`, for pydantic to collect."""
    if not (number := _number(value)).is_integer():
        raise ValueError("a whole number")
    return int(number)


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("text")
    return str(value)


def as_keyword(value: Any) -> Any:
    """As in Round-robin, which becomes round_robin."""
    return "_".join(value.casefold().replace("-", " ").split()) if isinstance(value, str) else value


def _node_reference(value: Any) -> str | tuple[str, str]:
    if isinstance(value, list) and len(value) == 2:
        return _text(value[0]), _text(value[1])
    return _text(value)


_QUANTITY = {"anyOf": [{"type": "number", "minimum": 0}, {"type": "string"}]}
_PERCENTILES = {"type": "object", "additionalProperties": _QUANTITY, "minProperties": 2, "maxProperties": 2}
_TIMES = {"type": "array", "items": _QUANTITY, "minItems": 1, "maxItems": MAX_SHAPE_TIMES}

Quantity = Annotated[float | str, PlainValidator(_quantity), WithJsonSchema(_QUANTITY)]
"""A number in the file's `time_unit`, or text that carries its own unit."""
ServiceTime = Annotated[
    float | str | dict[str, Any],
    PlainValidator(_service_time),
    WithJsonSchema({"anyOf": [*_QUANTITY["anyOf"], _PERCENTILES]}),
]
Shape = Annotated[
    str | list[Any],
    PlainValidator(_service_shape),
    WithJsonSchema({"anyOf": [{"type": "string", "enum": ["lognormal"]}, _TIMES]}),
]
Curve = Annotated[
    dict[Any, Any],
    PlainValidator(_curve),
    WithJsonSchema(
        {
            "type": "object",
            "propertyNames": {"pattern": "^[0-9]+$"},
            "additionalProperties": _QUANTITY,
            "minProperties": 1,
            "maxProperties": MAX_CURVE_POINTS,
        }
    ),
]
Text = Annotated[str, Field(max_length=MAX_TEXT), BeforeValidator(_text)]
Variability = Annotated[float, Field(ge=0, le=MAX_CV), BeforeValidator(_number)]
NodeReference = Annotated[str | tuple[str, str], PlainValidator(_node_reference, str | tuple[str, str])]
_SOME_NODES = Field(min_length=1, max_length=MAX_NODES, fail_fast=True)
_WHOLE = BeforeValidator(as_whole_number)
Count = Annotated[int, Field(ge=0, le=MAX_NODES), _WHOLE]


def _about(description: str) -> Any:
    """An optional field. To read a docstring instead, pydantic would parse this file at every start."""
    return Field(default=None, description=description)


class Document(BaseModel):
    """Null means the same as leaving a field out."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class OutagesDocument(Document):
    failure_rate: Quantity | None = _about("Failures per unit of time up. 0 or absent: never fails.")
    mttf: Quantity | None = _about('Mean time up, such as "30d"; in place of failure_rate.')
    mtbf: Quantity | None = _about("Another name for mttf: repair time is not part of it.")
    repair_rate: Quantity | None = None
    mttr: Quantity | None = _about('Mean time down, such as "10min"; in place of repair_rate.')
    availability: Quantity | None = _about(
        'The share of time up, such as "99.9%". With mttr it gives mttf, and the other way round.'
    )
    repair_cv: Variability | None = _about("Standard deviation over mean of the repair time. Default 1.")


class DegradedDocument(Document):
    """Slow spells, in which the node counts as up and the balancer is not told."""

    speed: Quantity = Field(description='The share of its usual speed, such as 0.5 or "50%".')
    mttf: Quantity | None = _about('Mean time from one spell to the next, such as "2d".')
    mttr: Quantity | None = _about('Mean length of a spell, such as "20min".')
    failure_rate: Quantity | None = _about("In place of mttf.")
    repair_rate: Quantity | None = _about("In place of mttr.")


class NodeDocument(OutagesDocument):
    """A queue with its servers."""

    name: Text | None = None
    service_rate: Quantity | None = _about(
        'Jobs that one server completes per unit time, such as 300 or "200/min".'
    )
    service_time: ServiceTime | None = _about(
        'Mean time that one server needs for a job, such as "4ms"; in place of service_rate. Or two '
        'percentiles of a lognormal time, as in {"p50": "20ms", "p99": "200ms"}.'
    )
    service_cv: Variability | None = _about(
        "Standard deviation over mean of the service time. Default: as the pool says, else 1."
    )
    service_shape: Shape | None = _about(
        "lognormal, with service_cv; or a list of equally likely times, scaled to the node's mean."
    )
    max_rate: Quantity | None = _about('A quota, such as "500/min": the weights may not send the node more.')
    rate_window: Quantity | None = _about(
        'Enforces max_rate over this time, such as "1min": a job beyond it is refused. Default: not enforced.'
    )
    slowdown: Curve | None = _about(
        'With that many jobs in service, each is so many times slower than alone, as in {"8": 1.5, "64": 6}.'
    )
    cores: Annotated[float, Field(ge=1, le=MAX_SERVERS), BeforeValidator(_number)] | None = _about(
        "The jobs in service share this many processors; in place of slowdown."
    )
    degraded: DegradedDocument | None = None
    measured_up_to: Quantity | None = _about("The highest rate at which the node was seen working.")
    cost: Quantity | None = _about('Money per time for each node, such as "$0.38/h".')
    cost_per_job: Quantity | None = _about("Money for each job that the node completes.")
    model: Text | None = _about("The model that a LiteLLM export calls. Default: the name.")
    weight: Quantity | None = _about("On any scale; give every node one, or none. 0 makes a standby.")
    accepts_when_down: bool | None = _about(
        "Whether jobs may queue here during an outage. Default: as the pool says, else true."
    )
    servers: Annotated[int, Field(ge=1, le=MAX_SERVERS), _WHOLE] | None = _about(
        "The most jobs in service. Default 1, or unlimited beside slowdown or cores."
    )
    queue_limit: Annotated[int, Field(ge=1, le=MAX_QUEUE_LIMIT), _WHOLE] | None = _about(
        "Most jobs present, those in service included."
    )
    on_failure: Annotated[OnFailure, BeforeValidator(as_keyword)] | None = _about(
        "What a failure does to the jobs present. Default keep."
    )
    count: Count | None = _about(
        "Stands for this many nodes, NAME-1 to NAME-COUNT, each with the given weight. With a max_count it "
        "may be 0."
    )
    min_count: Count | None = _about("The least count that cheapest may choose. Default: count.")
    max_count: Count | None = _about("The greatest count that cheapest may choose. Default: count.")
    names: Annotated[list[Text], _SOME_NODES] | None = _about(
        "In place of count: one node of this kind for each name."
    )
    addresses: Annotated[list[Text], _SOME_NODES] | None = _about("One for each node of this kind.")
    weights: Annotated[list[Quantity], _SOME_NODES] | None = _about("One for each node of this kind.")
    kind: Text | None = _about("The group that a node listed alone belongs to.")
    address: Text | None = _about(
        "Where an exported configuration sends the jobs. With count, {n} stands for the node's number."
    )
    description: str | None = None


class TableRowDocument(Document):
    """The weights to use while exactly these nodes are down."""

    down: Annotated[list[Text], Field(fail_fast=True)]
    weights: dict[str, Quantity]
    probability: Quantity | None = _about("Ignored; allowed so that a report's table can be posted back.")


class PoolDocument(Document):
    nodes: Annotated[list[NodeDocument], _SOME_NODES] | None = None
    strategy: Annotated[Strategy, BeforeValidator(as_keyword)] | None = _about(
        "Default selective, or table if there is a routing_table."
    )
    accepts_when_down: bool | None = _about("The default for the nodes.")
    service_cv: Variability | None = _about("The default for the nodes.")
    service_shape: Shape | None = _about("The default for the nodes.")
    dispatch: Annotated[Dispatch, BeforeValidator(as_keyword)] | None = _about(
        "How the balancer chooses among the eligible nodes. Default random."
    )
    balancer: Annotated[Balancer, BeforeValidator(as_keyword)] | None = _about(
        "Whose variant of the dispatch rule. Default nginx."
    )
    balancer_count: Annotated[int, Field(ge=1, le=MAX_BALANCERS), _WHOLE] | None = _about(
        "Independent balancers, each of which knows only its own jobs. Default 1."
    )
    choice_count: Annotated[int, Field(ge=2, le=MAX_CHOICE_COUNT), _WHOLE] | None = _about(
        "How many nodes Envoy's least request draws while their weights are equal. Default 2."
    )
    detection_delay: Quantity | None = _about(
        'How long a node still counts as up after an outage begins, such as "10s". Default 0.'
    )
    retries: Annotated[int, Field(ge=0, le=MAX_RETRIES), _WHOLE] | None = _about(
        "How many times a job that is refused, destroyed or timed out is sent to another node. Default 0."
    )
    retry_posts: bool | None = _about("Whether an export's retries may repeat a POST. Default true.")
    timeout: Quantity | None = _about(
        'How long the balancer waits for one try, such as "30s", or "none", the default.'
    )
    routing_table: Annotated[list[TableRowDocument], Field(fail_fast=True)] | None = None
    description: str | None = _about("Free text for the reader.")


class StageDocument(PoolDocument):
    """Parallel nodes behind one router."""

    name: Text | None = None
    next: dict[str, Quantity] | None = _about(
        "The probability of going on to each stage; the remainder leaves."
    )
    arrival_rate: Quantity | None = _about("Jobs that enter here from outside.")


class SharedFailureDocument(OutagesDocument):
    """One outage that stops several nodes at once."""

    name: Text | None = None
    nodes: Annotated[list[NodeReference], _SOME_NODES] = Field(
        description="Each as NODE, STAGE.NODE or [STAGE, NODE]."
    )


class PeriodDocument(Document):
    """One step of a load profile."""

    duration: Quantity
    factor: Quantity = Field(description="Jobs arrive at this multiple of arrival_rate.")


class SystemDocument(PoolDocument):
    """A pool (give nodes), or a pipeline or network (give stages)."""

    arrival_rate: Quantity | None = _about(
        'Jobs arriving per unit time, such as 350 or "200/min". Required, here or as an option.'
    )
    time_unit: Text | None = _about(
        "The unit of plain numbers and of answers: ns, us, ms, s (default), min, h, d, w, mo or y."
    )
    currency: Text | None = _about("Of prices that are written with no sign, such as $ or EUR.")
    stages: Annotated[list[StageDocument], Field(min_length=1, max_length=MAX_STAGES)] | None = None
    shared_failures: Annotated[list[SharedFailureDocument], Field(max_length=MAX_STAGES)] | None = None
    load_profile: Annotated[list[PeriodDocument], Field(max_length=MAX_PERIODS, fail_fast=True)] | None = (
        _about("Bursts or daily peaks, repeated for ever. Default: steady.")
    )
