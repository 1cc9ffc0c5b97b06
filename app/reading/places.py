"""Pointing at a place in the user's file, in the user's terms."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from app.reading.text import quoted
from solver.errors import ApportionError, Invalid

Path = tuple[str | int, ...]

MISSING_WEIGHT = "is missing, but other nodes have one. Give every node a weight, or none."

_OWNERS = {"nodes": "node", "stages": "stage", "shared_failures": "shared failure"}


def path_text(path: Path) -> str:
    """As in `stages[0].nodes[2].mttr`."""
    return "".join(_step_text(step) for step in path).removeprefix(".")


def _step_text(step: str | int) -> str:
    return (
        f".{step}"
        if isinstance(step, str) and step.isidentifier() and len(step) < 80
        else f"[{quoted(step)}]"
    )


def duplicate(kind: str, name: str) -> str:
    return f"is a duplicate: an earlier {kind} is also called {quoted(name)}."


def suggestion(word: str, known: Iterable[str], closeness: float = 0.6) -> str:
    """A sentence that offers the nearest known word, if any is near."""
    nearest = get_close_matches(word[:80].casefold(), [each[:80] for each in known], n=1, cutoff=closeness)
    return f" Did you mean {quoted(nearest[0])}?" if nearest else ""


@dataclass(frozen=True)
class Source:
    """A document as it was read, able to name its parts."""

    document: Any

    def subject(self, path: Path) -> str:
        """The start of a sentence about this place, such as "Node 'b': mttr"."""
        owners, part, rest = [], self.document, path
        while len(rest) >= 2 and rest[0] in _OWNERS and isinstance(rest[1], int):
            kind, index = str(rest[0]), rest[1]
            entry = part[kind][index]
            if not isinstance(entry, dict):
                break
            name = entry.get("name")
            owners.append(f"{_OWNERS[kind]} {quoted(name) if isinstance(name, str) and name else index + 1}")
            part, rest = entry, rest[2:]
        owner = ", ".join(owners)
        parts = (owner[:1].upper() + owner[1:], path_text(rest))
        return ": ".join(filter(None, parts)) or "The document"

    def about(self, document: Any) -> "Source":
        """The source of a document that was made from this one by adding to it."""
        return Source(document)

    @contextmanager
    def refusing_all_faults(self, check: Callable[["Source"], object]) -> Iterator[None]:
        """Around the building of the system. A table widens a refusal to all its bad rows; others do not."""
        yield

    def term(self, field: str) -> str:
        """What the user calls a node's field."""
        return field

    def refusal(self, path: Path, complaint: str, kind: type[ApportionError] = Invalid) -> ApportionError:
        """`complaint` goes on from the subject: "must be above 0."."""
        return kind(f"{self.subject(path)} {complaint}", field=path_text(path))
