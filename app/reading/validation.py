"""Checking a document against a pydantic model, with refusals in the user's terms."""

from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from app.reading.places import Source, suggestion
from app.reading.text import quoted
from solver.errors import ApportionError, TooLarge

Model = TypeVar("Model", bound=BaseModel)

_WANTED = {
    "model_type": "an object with named fields",
    "dict_type": "an object with named fields",
    "list_type": "a list",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
}


def validate(model: type[Model], source: Source) -> Model:
    """The document as a `model`. Raises `Invalid` or `TooLarge` for its first fault."""
    try:
        return model.model_validate(source.document)
    except ValidationError as error:
        faults = error.errors(include_url=False)
    # A misspelt field also shows as a missing one, and is the better clue.
    fault = next((fault for fault in faults if fault["type"] == "extra_forbidden"), faults[0])
    raise _refusal(fault, model, source)


def _refusal(fault: ErrorDetails, model: type[BaseModel], source: Source) -> ApportionError:
    kind, context = fault["type"], fault.get("ctx", {})
    path = tuple(step for step in fault["loc"] if step != "[key]")
    given = _as_written(fault["input"])
    match kind:
        case "extra_forbidden":
            known = _fields_beside(path, model)
            advice = suggestion(str(path[-1]), known) or f" The fields here are {', '.join(known)}."
            return source.refusal(path, f"is not a known field.{advice}")
        case "missing":
            return source.refusal(path, "is required.")
        case "less_than_equal":
            return source.refusal(path, f"is {given}, above the limit of {context['le']:,.0f}.", TooLarge)
        case "too_long" | "string_too_long":
            parts = "entries" if kind == "too_long" else "characters"
            return source.refusal(path, f"is above the limit of {context['max_length']:,} {parts}.", TooLarge)
        case "too_short":
            return source.refusal(path, "needs at least one entry.")
        case "greater_than_equal":
            return source.refusal(path, f"must be at least {context['ge']:g}, not {given}.")
        case "literal_error":
            return source.refusal(path, f"must be {context['expected']}, not {given}.")
        case "value_error":
            return source.refusal(path, f"must be {context['error']}, not {given}.")
    if kind in _WANTED:
        return source.refusal(path, f"must be {_WANTED[kind]}, not {given}.")
    return source.refusal(path, f"cannot be {given}. {fault['msg']}.")


def _as_written(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    return quoted(value)


def _fields_beside(path: tuple[str | int, ...], model: type[BaseModel]) -> list[str]:
    for step in path[:-1]:
        if isinstance(step, str) and step in model.model_fields:
            model = _model_within(model.model_fields[step].annotation) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def _model_within(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_within, getattr(annotation, "__args__", ()))), None)
