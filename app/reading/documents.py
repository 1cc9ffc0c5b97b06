"""JSON or YAML to plain values: mappings with text keys, lists, text, finite numbers, booleans and None."""

import json
import math
import re
from typing import Any

from app.reading.pasted import with_plain_spaces, without_fence
from app.reading.places import Path, Source
from app.reading.plain import MAX_DEPTH, REPEATED, mapping_of, too_deep, whole_number
from app.reading.text import decode, line_break_hint
from solver.errors import Unreadable

# Not JSON: a brace and then a bare key, which is YAML's flow style, and a table's title in brackets.
_JSON_START = re.compile(
    r"\s*(?:/[/*]|\[(?!(?!null|true|false)[A-Za-z])|\{(?!\s*(?:\w+|'\w+'):\s)"
    r"|(?:null|true|false|-?[0-9.]+|\"[^\"]*\")\s*\Z)"
)
_SURROGATE = re.compile("[\ud800-\udfff]")


def read_document(data: bytes, *, encoding: str | None = None) -> dict[str, Any]:
    """The format is told from the content. Raises `Unreadable`, `Invalid` or `TooLarge`."""
    return parse_document(with_plain_spaces(without_fence(decode(data, encoding)[0])[0]))


def is_json(text: str) -> bool:
    """Whether the text starts as JSON does, so that a fault in it is worded as one of JSON."""
    return bool(_JSON_START.match(text))


def parse_document(text: str) -> dict[str, Any]:
    """The mapping in JSON or YAML text. Raises `Unreadable`, `Invalid` or `TooLarge`."""
    if is_json(text):
        return _checked(_load_json(text))
    from app.reading.yaml_values import load_yaml  # A JSON file need not wait for PyYAML to load.

    if not isinstance(document := load_yaml(text), dict | list):
        raise Unreadable(f"The file is not a JSON or YAML document.{line_break_hint(text)}")
    return _checked(document)


def _checked(document: Any) -> dict[str, Any]:
    """Refuses what is not a mapping, or holds a repeated key, an infinite number or broken text."""
    source = Source(document)
    if not isinstance(document, dict):
        raise source.refusal((), 'must be an object with named fields, as in {"arrival_rate": 10, ...}.')
    _check(document, (), source)
    return document


def _load_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=mapping_of, parse_int=whole_number)
    except json.JSONDecodeError as error:
        hint = " JSON has no comments; use description." if text.startswith(("//", "/*"), error.pos) else ""
        raise Unreadable(
            f"The JSON is broken at line {error.lineno}, column {error.colno}: {error.msg}.{hint}",
            line=error.lineno,
        ) from None
    except RecursionError:
        raise too_deep() from None


def _check(value: Any, path: Path, source: Source) -> None:
    if isinstance(value, dict | list):
        if len(path) >= MAX_DEPTH:
            raise too_deep()
        for step, part in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(step, str) and not step.isascii():
                _check(step, (*path, step), source)
            kind = type(part)  # A profile has so many plain values that a call for each would show.
            if not (
                kind is int or (kind is float and math.isfinite(part)) or (kind is str and part.isascii())
            ):
                _check(part, (*path, step), source)
    elif value is REPEATED:
        raise source.refusal(path, "is given more than once.")
    elif isinstance(value, float) and not math.isfinite(value):
        found = "NaN" if math.isnan(value) else "infinite, or too large to hold"
        raise source.refusal(path, f"must be a finite number, but is {found}.")
    elif isinstance(value, str) and _SURROGATE.search(value):
        raise source.refusal(path, "is not valid Unicode: it holds half of a surrogate pair.")
