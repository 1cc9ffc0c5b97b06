"""Bytes to one `Queue`, of the kind that the document names."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, RootModel

from app.reading.documents import read_document
from app.reading.notes import note_rate_unit
from app.reading.places import Path, Source
from app.reading.rates import Rates
from app.reading.schema import Document, Quantity, Text, as_keyword, as_whole_number
from app.reading.units import read_time_unit, unit_of_rate
from app.reading.validation import validate
from solver.queues import model
from solver.system import MAX_QUEUE_LIMIT, OnFailure

_KEYWORD, _WHOLE = BeforeValidator(as_keyword), BeforeValidator(as_whole_number)


def _rate(rates: Rates, path: Path, value: float | str | None) -> float:
    return 0.0 if value is None else rates.amount(path, value, "rate")


def _each_rate(rates: Rates, name: str, values: list[float | str]) -> tuple[float, ...]:
    return tuple(_rate(rates, (name, index), value) for index, value in enumerate(values))


class _Described(Document):
    model_config = ConfigDict(use_attribute_docstrings=True)


class AnyQueueDocument(_Described):
    time_unit: Text | None = None
    """The unit of plain numbers and of answers: ns, us, ms, s (default), min, h, d, w, mo or y."""
    description: str | None = None
    """Free text for the reader."""


class StateDocument(_Described):
    name: Text
    arrival_rate: Quantity
    """Of jobs admitted in this state."""
    service_rate: Quantity


class TransitionDocument(_Described):
    source: Text = Field(alias="from")
    to: Text
    rate: Quantity
    effect: Annotated[OnFailure, _KEYWORD] | None = None
    """What it does to the jobs present. Default keep."""


class ModulatedDocument(AnyQueueDocument):
    """One server whose rates follow a Markov chain."""

    kind: Annotated[Literal["modulated"], _KEYWORD]
    states: Annotated[list[StateDocument], Field(min_length=1, max_length=model.MAX_STATES)]
    transitions: Annotated[list[TransitionDocument], Field(max_length=model.MAX_TRANSITIONS)] | None = None
    initial_state: Text | None = None
    """Needed only if the chain has several parts that it never leaves."""

    def build(self, rates: Rates) -> model.ModulatedQueue:
        states = (
            model.State(
                state.name,
                _rate(rates, ("states", index, "arrival_rate"), state.arrival_rate),
                _rate(rates, ("states", index, "service_rate"), state.service_rate),
            )
            for index, state in enumerate(self.states)
        )
        transitions = (
            model.Transition(
                each.source,
                each.to,
                _rate(rates, ("transitions", index, "rate"), each.rate),
                each.effect or "keep",
            )
            for index, each in enumerate(self.transitions or ())
        )
        return model.ModulatedQueue(tuple(states), tuple(transitions), self.initial_state, rates.time_unit)


class BatchDocument(_Described):
    jobs: list[Annotated[int, Field(ge=0, le=model.MAX_BATCH_JOBS), _WHOLE]]
    """How many of each class arrive together, highest priority first."""
    probability: Quantity


class ArrivalsDocument(_Described):
    rate: Quantity
    """Batches per unit time."""
    batches: Annotated[list[BatchDocument], Field(max_length=model.MAX_BATCHES)] | None = None
    """With one class, the default is single jobs."""

    def build(self, rates: Rates, name: str, classes: int) -> model.Arrivals:
        batches = [
            model.Batch(
                tuple(batch.jobs),
                rates.amount((name, "batches", index, "probability"), batch.probability, "share"),
            )
            for index, batch in enumerate(self.batches or ())
        ]
        if self.batches is None and classes == 1:
            batches = [model.Batch((1,), 1.0)]
        return model.Arrivals(_rate(rates, (name, "rate"), self.rate), tuple(batches))


class RepairDocument(_Described):
    mean: Quantity
    """A time, such as 1.25 or "10min". 0: a failure only flushes the queue."""
    distribution: Annotated[model.RepairDistribution, _KEYWORD] | None = None
    """Default exponential, or erlang if there is a shape."""
    shape: Annotated[int, Field(ge=1, le=model.MAX_SHAPE), _WHOLE] | None = None
    """The number of steps of an erlang repair."""

    def build(self, rates: Rates) -> model.Repair:
        distribution = self.distribution or ("erlang" if self.shape else "exponential")
        return model.Repair(rates.amount(("repair", "mean"), self.mean, "time"), distribution, self.shape)


class PriorityDocument(AnyQueueDocument):
    """One or two preemptive classes that arrive in batches; a failure flushes every job."""

    kind: Annotated[Literal["priority"], _KEYWORD]
    service_rates: list[Quantity]
    """Of each class, highest priority first."""
    arrivals_up: ArrivalsDocument
    arrivals_down: ArrivalsDocument | None = None
    """Default: none arrive during a repair."""
    failure_rate: Quantity | None = None
    """0 or absent: never fails."""
    repair: RepairDocument | None = None

    def build(self, rates: Rates) -> model.PriorityQueue:
        classes, down = len(self.service_rates), self.arrivals_down
        return model.PriorityQueue(
            _each_rate(rates, "service_rates", self.service_rates),
            self.arrivals_up.build(rates, "arrivals_up", classes),
            down.build(rates, "arrivals_down", classes) if down else model.Arrivals(),
            _rate(rates, ("failure_rate",), self.failure_rate),
            self.repair.build(rates) if self.repair else None,
            rates.time_unit,
        )


class MultiprocessorDocument(AnyQueueDocument):
    """Like processors that break down and are repaired one by one, on one queue."""

    kind: Annotated[Literal["multiprocessor"], _KEYWORD]
    processors: Annotated[int, Field(ge=1, le=model.MAX_PROCESSORS), _WHOLE]
    arrival_rate: Quantity
    service_rate: Quantity
    """Of one processor, as are the failure and repair rates."""
    failure_rate: Quantity | None = None
    """0 or absent: never fails."""
    repair_rate: Quantity | None = None
    queue_limit: Annotated[int, Field(ge=1, le=MAX_QUEUE_LIMIT), _WHOLE] | None = None
    """Most jobs present, those in service included."""
    idle_processors_fail: bool | None = None
    """Default true."""
    breakdown_removes: Annotated[model.BreakdownRemoves, _KEYWORD] | None = None
    """any (default): a job in service, even if the processor was idle; busy: its own job; or none."""
    resample_probability: Quantity | None = None
    """The chance that a repair brings a job with it. Default 0."""
    negative_rates: list[Quantity] | None = None
    """The rates of negative customers, which remove the oldest job, with 0, 1, ... processors working."""

    def build(self, rates: Rates) -> model.MultiprocessorQueue:
        negatives = self.negative_rates
        return model.MultiprocessorQueue(
            processors=self.processors,
            arrival_rate=_rate(rates, ("arrival_rate",), self.arrival_rate),
            service_rate=_rate(rates, ("service_rate",), self.service_rate),
            failure_rate=_rate(rates, ("failure_rate",), self.failure_rate),
            repair_rate=_rate(rates, ("repair_rate",), self.repair_rate),
            queue_limit=self.queue_limit,
            idle_processors_fail=self.idle_processors_fail is not False,
            breakdown_removes=self.breakdown_removes or "any",
            resample_probability=rates.amount(
                ("resample_probability",), self.resample_probability or 0, "share"
            ),
            negative_rates=None if negatives is None else _each_rate(rates, "negative_rates", negatives),
            time_unit=rates.time_unit,
        )


class QueueDocument(RootModel[ModulatedDocument | PriorityDocument | MultiprocessorDocument]):
    """One queue, of kind modulated, priority or multiprocessor."""


class _Kind(_Described):
    """Read first, so that refusals speak only of the fields of that kind."""

    model_config = ConfigDict(extra="ignore")
    kind: Annotated[Literal["modulated", "priority", "multiprocessor"], _KEYWORD]


_DOCUMENTS: dict[str, type[Any]] = {
    "modulated": ModulatedDocument,
    "priority": PriorityDocument,
    "multiprocessor": MultiprocessorDocument,
}


def read_queue(data: bytes) -> model.Queue:
    """Read JSON or YAML. Raises `Unreadable`, `Invalid` or `TooLarge`."""
    source = Source(read_document(data))
    if "kind" not in source.document:
        raise source.refusal(("kind",), f"is required: one of {', '.join(_DOCUMENTS)}.")
    document = validate(_DOCUMENTS[validate(_Kind, source).kind], source)
    time_unit = read_time_unit(document.time_unit or "s")
    note_rate_unit(next(filter(None, map(unit_of_rate, _arrival_rates(source.document))), None), time_unit)
    return document.build(Rates(source, time_unit))


def _arrival_rates(document: dict[str, Any]) -> list[Any]:
    """As written, wherever this kind of queue has them."""
    in_states = [state["arrival_rate"] for state in document.get("states", ())]
    return [document.get("arrival_rate"), *in_states, document.get("arrivals_up", {}).get("rate")]
