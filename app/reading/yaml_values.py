"""YAML to plain values, built from the parser's events so that depth and aliases are bounded as they come.

PyYAML's own loader follows YAML 1.1, which silently reads `010` as 8, `1:30` as 90 and `no` as false.
Here they stay text, for the field that gets them to judge.
"""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from app.reading.plain import MAX_DEPTH, mapping_of, too_deep, whole_number
from app.reading.text import line_break_hint, quoted
from solver.errors import TooLarge, Unreadable
from solver.system import MAX_PERIODS
from solver.system.node import MAX_SHAPE_TIMES

# In values, with aliases written out. Long text counts by its length.
MAX_VALUES = 150_000
# The long lists have room of their own. A period is a mapping, two keys and two numbers.
_ROOM_FOR = {"load_profile": 5 * MAX_PERIODS, "service_shape": 10 * MAX_SHAPE_TIMES}

_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TEXT_FIELDS = {"name", "address", "description", "model"}
_TAGS = {f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "null", "map", "seq")}
_WORDS = {"true": True, "false": False, ".nan": float("nan"), ".inf": float("inf"), "-.inf": float("-inf")}
_WHOLE = re.compile(r"[+-]?(?:0|[1-9][0-9]*)")
_DECIMAL = re.compile(r"[+-]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


def load_yaml(text: str, *, max_depth: int = MAX_DEPTH) -> Any:
    """The one document in the text. Raises `Unreadable` or `TooLarge`."""
    try:
        return _Builder(yaml.parse(text, Loader=_PARSER), max_depth).document()
    except yaml.MarkedYAMLError as error:
        # Newer parsers have a depth limit of their own, which they may reach first by looking ahead.
        if "nesting depth" in str(error.problem):
            raise too_deep(max_depth) from None
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = " Indent with spaces, not tabs." if re.search(r"(?m)^ *\t", text) else line_break_hint(text)
        raise Unreadable(f"The YAML is broken at line {line}: {error.problem}.{hint}", line=line) from None
    except (yaml.YAMLError, ValueError):
        raise Unreadable("The file holds control characters, so it is not YAML or JSON.") from None


def _broken(event: Any, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)


class _Builder:
    def __init__(self, events: Iterator[Any], max_depth: int) -> None:
        self.max_depth = max_depth
        self.events = events
        self.size = 0
        self.limit = MAX_VALUES
        self.unused_room = dict(_ROOM_FOR)
        self.anchors: dict[str, tuple[Any, int]] = {}

    def document(self) -> Any:
        found = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent) and (value := self.value(event, 0)) is not None:
                if found is not None:
                    raise _broken(event, "a second document starts here, but a file holds one")
                found = value
        return found

    def value(self, event: Any, depth: int, *, as_text: bool = False) -> Any:
        if depth > self.max_depth:
            raise too_deep(self.max_depth)
        if type(event) is yaml.ScalarEvent and not event.tag and not event.anchor:  # Most are: be quick.
            self.grow(1 + len(event.value) // 50)
            return _scalar(event, as_text)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise _broken(event, f"the alias {quoted(event.anchor)} follows no complete anchor")
            value, size = self.anchors[event.anchor]
            self.grow(size)
            return value
        if event.tag and event.tag not in _TAGS:
            raise _broken(event, f"the tag {quoted(event.tag)} is not allowed")
        size_before = self.size
        self.grow(1)
        if isinstance(event, yaml.ScalarEvent):
            self.grow(len(event.value) // 50)
            value = _scalar(event, as_text)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(part, depth + 1) for part in self.parts()]
        else:
            value = self.mapping(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = (value, self.size - size_before)
        return value

    def parts(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def mapping(self, depth: int) -> dict[str, Any]:
        pairs = []
        inherited: dict[str, Any] = {}
        for event in self.parts():
            key = self.value(event, depth, as_text=True)
            if not isinstance(key, str):
                raise _broken(event, "a key must be text")
            self.limit += self.unused_room.pop(key, 0)
            value = self.value(next(self.events), depth, as_text=key in _TEXT_FIELDS)
            if key != "<<" or getattr(event, "style", None):
                pairs.append((key, value))
                continue
            for parent in value if isinstance(value, list) else [value]:
                if not isinstance(parent, dict):
                    raise _broken(event, "only mappings can be merged with <<")
                for name, part in parent.items():
                    inherited.setdefault(name, part)
        return inherited | mapping_of(pairs)

    def grow(self, size: int) -> None:
        self.size += size
        if self.size > self.limit:
            raise TooLarge(
                f"The YAML is above the limit of {self.limit:,} values, with any aliases written out."
            )


def _scalar(event: Any, as_text: bool) -> Any:
    text = event.value
    if event.style or event.tag == "tag:yaml.org,2002:str":
        return text
    if text.lower() in ("", "~", "null"):
        return None
    if as_text:
        return text
    if _WHOLE.fullmatch(text):
        return whole_number(text)
    return float(text) if _DECIMAL.fullmatch(text) else _WORDS.get(text.lower(), text)
