"""Running an operation as the service and the command line do."""

from collections.abc import Mapping
from typing import Any

from app.operations import OPERATIONS, Answer, Context
from app.operations.base import SideFile
from app.reading.incidents import Estimate
from app.reading.notes import note_rate_unit, note_warnings, reading_notes
from app.side_options import parse_options, side_files
from apportion.inputs import ReadSystem, option_pairs, side_content, system_content
from solver.errors import ApportionError, Invalid
from solver.progress import ignore_progress


def ask(name: str, source: Any, keywords: Mapping[str, Any]) -> tuple[Answer, list[str]]:
    """The answer, and the warnings of an earlier `read` of the source, which belong before its own."""
    operation, keywords = OPERATIONS[name], dict(keywords)
    progress = keywords.pop("progress", None) or ignore_progress
    if name == "fit" and keywords.get("prometheus") is not None:
        return _fit_metrics(source, keywords, Context(progress)), []
    if name == "fit" and source is None:
        raise Invalid("Give a request log, or the option prometheus.")
    estimate = keywords.pop("incidents") if isinstance(keywords.get("incidents"), Estimate) else None
    given = {
        kind: file for kind in side_files(operation.options) if (file := keywords.pop(kind, None)) is not None
    }
    options, side_options = parse_options(operation.options, option_pairs(keywords), given)
    data = b"" if source is None else (side_content if operation.reads_log else system_content)(source)
    files = {kind: SideFile(side_content(file), side_options[kind]) for kind, file in given.items()}
    earlier = list(source.warnings) if isinstance(source, ReadSystem) else []
    try:
        with reading_notes():
            note_warnings(earlier)
            if isinstance(source, ReadSystem) and keywords.get("arrival_rate") is None:
                note_rate_unit(source.rate_unit, source.time_unit)
            return operation.run(
                data, options, Context(progress, incidents=estimate, side_files=files)
            ), earlier
    except ApportionError as error:
        for warning in error.facts.get("warnings", ()):
            error.add_note(f"Warning: {warning}")
        raise


def _fit_metrics(log: Any, keywords: Mapping[str, Any], context: Context) -> Answer:
    from app.operations.metrics import fit_metrics
    from app.options.metrics import MetricsOptions

    if log is not None:
        raise Invalid("A request log cannot be given with prometheus.", field="prometheus")
    return fit_metrics(MetricsOptions.parse_pairs(option_pairs(keywords)), context)


def ask_for_document(name: str, source: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The JSON answer, with all its warnings."""
    answer, earlier = ask(name, source, keywords)
    assert isinstance(answer, dict)
    return answer | {"warnings": list(dict.fromkeys([*earlier, *answer["warnings"]]))}
