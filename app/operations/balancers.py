"""The operations that write a balancer's configuration."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.balancers.answer import Export
from app.operations.analysis import EVALUATION, LIMITS, SEARCH, best_report
from app.operations.base import Context, Document, Operation, answer_with, chosen
from app.operations.files import given_system
from app.options.balancers import ExportOptions, RecommendOptions

if TYPE_CHECKING:
    from app.balancers.config import Config

_NOT_CARRIED_OVER = (
    "Merge this into your configuration: its TLS, keys and other settings are not carried over."
)


def export(data: bytes, options: ExportOptions, context: Context) -> Export:
    """Write the best weights as a balancer's configuration."""
    from app.balancers import exporting

    system, warnings = given_system(data, options, context)
    writing = _writing(options, config := _config(context))
    warnings += [_NOT_CARRIED_OVER] if config else []
    exporting.check_exportable(
        system, format=options.format, name=writing["name"], health_path=writing["health_path"]
    )
    searched = exporting.system_to_optimise(system, format=options.format, method=options.method)
    # A configuration has no place for these.
    asked = options.model_copy(update={"queue_lengths": False, "sensitivity": False})
    report = best_report(searched, asked, context)
    return exporting.export(
        system,
        replace(report, warnings=[*warnings, *report.warnings]),
        **writing,
        **chosen(options, "method", "tolerance", "seed", "precision", *LIMITS),
        mapper=context.mapper,
        progress=context.progress,
    )


def recommend(data: bytes, options: RecommendOptions, context: Context) -> Document:
    """Choose the balancer's rule and its weights."""
    from app.balancers import recommending

    system, warnings = given_system(data, options, context)
    writing = _writing(options, config := _config(context))
    warnings += [_NOT_CARRIED_OVER] if config and options.format else []
    answer = recommending.recommend(
        system,
        # A system's own `balancer` cannot say LiteLLM; the other formats set it.
        balancer=options.balancer or ("litellm" if config and config.format == "litellm" else None),
        warnings=warnings,
        **writing,
        **chosen(options, "surge", *EVALUATION, *SEARCH),
        mapper=context.mapper,
        progress=context.progress,
    )
    return answer_with(answer, [])


def _config(context: Context) -> "Config | None":
    if (file := context.side_files.get("config")) is None:
        return None
    from app.balancers.reading import read_config

    content = file.content.read_bytes() if isinstance(file.content, Path) else file.content
    return read_config(content, **chosen(file.options, "name", "encoding"))


def _writing(options: ExportOptions | RecommendOptions, config: "Config | None") -> dict[str, Any]:
    """What is written takes the place of the configuration's pool, and so by default has its habits."""
    from app.balancers.formats import target_of
    from app.balancers.pools import is_pool_name

    given = chosen(options, "format", "name", "health_path")
    usual = config is None or config.retry_posts
    given["retry_posts"] = usual if options.retry_posts is None else options.retry_posts
    if config and options.format:
        target = target_of(options.format)
        if not options.name and not target.is_dns and is_pool_name(config.name, target.name_pattern):
            given["name"] = config.name
        given["health_path"] = options.health_path or config.health_path
    return given


OPERATIONS = (Operation("export", ExportOptions, export), Operation("recommend", RecommendOptions, recommend))
