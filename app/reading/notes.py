"""What the user must hear however a question ends: the reader's warnings, and rates in their own unit."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from app.reading.units import convert
from solver.errors import ApportionError
from solver.wording import RATE_UNIT, RateUnit

Answer = TypeVar("Answer")


@dataclass
class Notes:
    warnings: list[str] = field(default_factory=list)
    rate_unit: str | None = None
    """The unit in which the user wrote rates, if that is not the system's `time_unit`."""

    def added_to(self, answer: Answer) -> Answer:
        """A JSON answer gains `rate_unit`, for whoever displays it. Its numbers stay in `time_unit`."""
        if self.rate_unit and isinstance(answer, dict):
            answer["rate_unit"] = self.rate_unit
        return answer


_NOTES: ContextVar[Notes | None] = ContextVar("reading_notes", default=None)


@contextmanager
def reading_notes() -> Iterator[Notes]:
    """The span of one question. A refusal raised within it gains the fact `warnings`, if there are any."""
    if notes := _NOTES.get():  # Part of a question that is already open.
        yield notes
        return
    notes = Notes()
    notes_token, unit_token = _NOTES.set(notes), RATE_UNIT.set(None)
    try:
        yield notes
    except ApportionError as error:
        keep_warnings(error, notes.warnings)
        raise
    finally:
        _NOTES.reset(notes_token)
        RATE_UNIT.reset(unit_token)


def keep_warnings(error: ApportionError, warnings: Iterable[str]) -> None:
    """Put these warnings before any that the refusal has."""
    if kept := list(dict.fromkeys([*warnings, *error.facts.get("warnings", ())])):
        error.facts["warnings"] = kept


@contextmanager
def refusing_with(warnings: list[str]) -> Iterator[None]:
    """A refusal within it gains these warnings, which may show its cause."""
    try:
        yield
    except ApportionError as refusal:
        keep_warnings(refusal, warnings)
        raise


def note_warnings(warnings: Iterable[str]) -> None:
    """Keep these for a refusal later in the question. Outside a question, do nothing."""
    if notes := _NOTES.get():
        notes.warnings += warnings


def note_rate_unit(unit: str | None, time_unit: str) -> None:
    """Have the rest of the question's messages give rates per `unit`. Outside a question, do nothing."""
    if (notes := _NOTES.get()) and unit and unit != time_unit:
        notes.rate_unit = unit
        RATE_UNIT.set(RateUnit(unit, convert(1.0, unit, time_unit)))
