"""Typer parameters made from the option models, so that a flag is its query parameter and nothing more."""

from collections.abc import Collection, Iterator, Mapping
from inspect import Parameter
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from app.options.base import AMERICAN_SPELLINGS


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def parameter(name: str, kind: Any, description: Any, default: Any = None) -> Parameter:
    """`description` is a `typer.Option` or a `typer.Argument`."""
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, description])


def flags(fields: Mapping[str, FieldInfo], hidden: Collection[str] = ()) -> Iterator[Parameter]:
    """Values stay text, as in a query string: the model alone parses them, and words the refusals."""
    for name, field in fields.items():
        spellings = [name, *(other for other, ours in AMERICAN_SPELLINGS.items() if ours == name)]
        is_switch = field.annotation is bool
        option = typer.Option(
            *map(flag_name, spellings),
            help=_help(field),
            metavar=None if is_switch else "VALUE",
            show_default=False,
            hidden=name in hidden,
        )
        yield parameter(name, bool | None if is_switch else list[str] | None, option)


def pairs(given: Mapping[str, Any], fields: Mapping[str, FieldInfo]) -> list[tuple[str, str]]:
    """What was typed for these fields, as the pairs of a query string."""
    typed = {name: ["true"] if given[name] is True else given[name] or [] for name in fields}
    return [(name, value) for name, values in typed.items() for value in values]


def _help(field: FieldInfo) -> str:
    sentences = [field.description or ""]
    for kind in (field.annotation, *get_args(field.annotation)):
        if get_origin(kind) is Literal and not all(each in sentences[0] for each in get_args(kind)):
            sentences.append(f"One of {', '.join(get_args(kind))}.")
    if field.is_required():
        sentences.append("Required.")
    elif type(field.default) in (str, int, float):
        sentences.append(f"Default: {field.default}.")
    return " ".join(sentences)
