"""What every operation is given, and the forms of its answer."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.linalg import LinAlgError

from app.balancers.answer import Export
from app.options.base import Options
from app.reading.notes import reading_notes
from solver.errors import TooLarge, Unsupported
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import as_json

if TYPE_CHECKING:
    from app.reading.incidents import Estimate

Document = dict[str, Any]
Answer = Document | Export


@dataclass(frozen=True)
class SideFile:
    """A file given beside the system. One that may be large is given by its path, and streamed."""

    content: bytes | Path
    options: Options


@dataclass(frozen=True)
class Context:
    progress: OnProgress = ignore_progress
    mapper: Mapper = map
    incidents: "Estimate | None" = None
    """From `read_incidents`: failure figures for the system's nodes."""
    side_files: Mapping[str, SideFile] = field(default_factory=dict)
    """By their names in `app.operations.files.SIDE_FILES`."""


@dataclass(frozen=True)
class Operation:
    name: str
    options: type[Options]
    function: Callable[[Any, Any, Context], Answer]
    reads_log: bool = False
    """Whether the main file is a log, which may be large, and so may be given by its path."""

    @property
    def summary(self) -> str:
        return self.function.__doc__ or self.name

    def run(self, data: bytes | Path, options: Options, context: Context) -> Answer:
        try:
            with reading_notes() as notes:
                return notes.added_to(self.function(data, options, context))
        except MemoryError:
            raise TooLarge("There is not enough memory for this. Try a cheaper method.") from None
        except (ArithmeticError, LinAlgError) as failure:
            raise Unsupported(
                "The calculation broke down in floating point. Check the rates' units, or try another method."
            ) from failure


def render(answer: Answer) -> str:
    """The body of the HTTP answer: a configuration, or one line of JSON."""
    if isinstance(answer, Export):
        return answer.text
    return json.dumps(answer, allow_nan=False, separators=(",", ":")) + "\n"


def encoded(answer: Answer) -> bytes:
    """`render` as bytes. An edited file keeps the encoding that it came in."""
    return render(answer).encode((isinstance(answer, Export) and answer.encoding) or "utf-8")


def as_document(answer: Answer) -> Document:
    """For where only JSON will do."""
    if not isinstance(answer, Export):
        return answer
    extras = {"diff": answer.diff, "encoding": answer.encoding, "summary": answer.summary}
    given = {name: value for name, value in extras.items() if value is not None}
    return {"configuration": answer.text, **given, "warnings": answer.warnings}


def answer_with(result: object, warnings: list[str]) -> Document:
    document: Document = as_json(result)
    document["warnings"] = [*warnings, *document.get("warnings", ())]
    return document


def chosen(options: Options, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}
