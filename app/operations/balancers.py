"""The operations that write a balancer's configuration."""

from dataclasses import replace
from pathlib import Path

from app.balancers.answer import Export, Format
from app.operations.analysis import EVALUATION, LIMITS, SEARCH, best_report
from app.operations.base import Context, Document, Operation, answer_with, chosen
from app.operations.files import given_system
from app.options.balancers import ExportOptions, RecommendOptions

WRITING = ("format", "name", "health_path")


def export(data: bytes, options: ExportOptions, context: Context) -> Export:
    """Write the best weights as a balancer's configuration."""
    from app.balancers import exporting

    system, warnings = given_system(data, options, context)
    exporting.check_exportable(system, **chosen(options, *WRITING))
    written = exporting.written_system(system, format=options.format, method=options.method)
    # A configuration has no place for these.
    asked = options.model_copy(update={"queue_lengths": False, "sensitivity": False})
    report = best_report(written, asked, context)
    return exporting.export(
        system,
        replace(report, warnings=[*warnings, *report.warnings]),
        **chosen(options, *WRITING, "method", "tolerance", "seed", "precision", *LIMITS),
        mapper=context.mapper,
        progress=context.progress,
    )


def recommend(data: bytes, options: RecommendOptions, context: Context) -> Document:
    """Choose the balancer's rule and its weights."""
    from app.balancers import recommending

    system, warnings = given_system(data, options, context)
    answer = recommending.recommend(
        system,
        balancer=options.balancer or _configured_balancer(context),
        **chosen(options, *WRITING, "surge", *EVALUATION, *SEARCH),
        mapper=context.mapper,
        progress=context.progress,
    )
    return answer_with(answer, warnings)


def _configured_balancer(context: Context) -> Format | None:
    """A system's own `balancer` cannot say LiteLLM; the other formats set it."""
    from app.balancers.reading import read_config

    if (file := context.side_files.get("config")) is None:
        return None
    content = file.content.read_bytes() if isinstance(file.content, Path) else file.content
    config = read_config(content, **chosen(file.options, "name", "encoding"))
    return "litellm" if config.format == "litellm" else None


OPERATIONS = (Operation("export", ExportOptions, export), Operation("recommend", RecommendOptions, recommend))
