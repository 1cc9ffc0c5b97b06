"""Configurations in YAML or JSON, as plain values."""

import json
from contextlib import suppress
from typing import Any

from app.reading.yaml_values import load_yaml
from solver.errors import Unreadable

# An Envoy route alone is about 15 levels down.
MAX_DEPTH = 60


def load(text: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    try:
        return load_yaml(text, max_depth=MAX_DEPTH)
    except Unreadable as refusal:
        # The parser's own words can quote a key that begins with * or !.
        line = refusal.facts.get("line")
    if line is None:
        raise Unreadable("The file is not YAML or JSON.")
    hint = " Indent with spaces, not tabs." if "\n\t" in text else ""
    raise Unreadable(f"The YAML or JSON is broken at line {line}.{hint}", line=line)


def mapping(value: object) -> dict[str, Any]:
    """An absent or misshapen section reads as an empty one."""
    return value if isinstance(value, dict) else {}


def mappings(value: object) -> list[dict[str, Any]]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def word(value: object) -> str | None:
    """A name, which YAML may have read as a number. Never a section, which could hold anything."""
    return str(value) if isinstance(value, str | int | float) and value != "" else None
