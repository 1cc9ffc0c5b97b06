"""The operations that write a balancer's configuration."""

from dataclasses import replace
from typing import TYPE_CHECKING

from app.balancers.answer import Export, Format
from app.operations.analysis import ANALYSIS, EVALUATION, SEARCH, best_report
from app.operations.base import Context, Document, Operation, answer_with, chosen
from app.operations.config_file import config_file
from app.operations.files import given_reading
from app.options.balancers import FORMATS, ExportOptions, RecommendOptions
from optimise.limits import Limits
from optimise.request import Request
from solver.errors import Invalid, Unsupported

if TYPE_CHECKING:
    from app.balancers.destination import Destination
    from app.balancers.reading import ConfigFile
    from app.reading import Reading

WritingOptions = ExportOptions | RecommendOptions


def export(data: bytes, options: ExportOptions, context: Context) -> Export:
    """Write the best weights as a balancer's configuration, or into your own."""
    from app.balancers import exporting
    from app.balancers.destination import NewFile

    if not (options.format or "config" in context.side_files):
        raise Invalid(f"The option format is required. The balancer to write for: {FORMATS}.", field="format")
    destination, _, warnings = _destination(data, options, context)
    assert isinstance(destination, NewFile)
    destination.check(destination.system)
    request = _request(options, context)
    if destination.target.has_services:
        from app.balancers.gateway import advice as gateway

        answer = gateway.export(destination, request, warnings)
    else:
        searched = exporting.searched_system(destination.system, destination.target, options.method)
        # A configuration has no place for these.
        asked = options.model_copy(update={"queue_lengths": False, "sensitivity": False})
        if least_share := options.min_share or destination.least_share:
            asked = asked.model_copy(update={"min_share": least_share})
        report = best_report(destination.unweighted(searched), asked, context)
        answer = exporting.export_to(
            destination, replace(report, warnings=[*warnings, *report.warnings]), request
        )
    if options.echoes_secrets and answer.diff is None:
        from app.balancers.in_place import NOT_EDITED

        # Plain text has no place for warnings, and an unchanged file would pass for an edited one.
        [detail] = (each for each in answer.warnings if each.startswith(NOT_EDITED))
        raise Unsupported(detail, field="config", weights=answer.weights)
    return answer


def recommend(data: bytes, options: RecommendOptions, context: Context) -> Document:
    """Choose the balancer's rule and its weights."""
    from app.balancers import recommending

    destination, reading, warnings = _destination(data, options, context)
    names_balancer = reading.has_balancer or options.format or "config" in context.side_files
    answer = recommending.recommend_for(
        destination,
        # Where no balancer is named, as in a factory, the jobs could also wait in one shared queue.
        more_rules=() if names_balancer else ("first_free",),
        warnings=warnings,
        **chosen(options, "surge", "slow_node", *EVALUATION, *SEARCH),
        mapper=context.mapper,
        progress=context.progress,
    )
    return answer_with(answer, [])


def _request(options: WritingOptions, context: Context) -> Request:
    request = Request(
        **chosen(options, *ANALYSIS, "search", "objective", "max_loss"),
        limits=Limits(**chosen(options, "max_load", "survive", "min_share")),
        mapper=context.mapper,
        progress=context.progress,
    )
    return replace(request, percentiles=request.reported_percentiles)


def _destination(
    data: bytes, options: WritingOptions, context: Context
) -> "tuple[Destination, Reading, list[str]]":
    """The user's own file if it is of the balancer in question, and else a new one, or none."""
    from app.balancers.destination import Writing
    from app.balancers.exporting import destination_for
    from app.balancers.formats import target_of
    from app.balancers.pools import is_pool_name

    context = _with_pool_named(context, options.name)
    file = config_file(context)
    format = _format(options, file)
    reading = given_reading(data, options, context)
    names = ("name", "health_path", "retry_posts", "balancer_version", "failover")
    writing = Writing(**chosen(options, *names), emit=options.emit or "block")
    if file is None:
        return destination_for(reading.system, format, options.balancer, writing), reading, reading.warnings
    from app.balancers.in_place import InPlace

    config = file.config
    if (format or options.balancer or config.format) == config.format:
        request = _request(options, context)
        return (
            InPlace(reading.system, file, writing, request, writes=bool(format)),
            reading,
            reading.warnings,
        )
    # Another balancer takes this one's place, and so by default has its habits.
    system, warnings = reading.system, list(reading.warnings)
    if format:
        target = target_of(format)
        is_fit = not target.is_dns and is_pool_name(config.name, target.name_pattern)
        name, path = (
            writing.name or (config.name if is_fit else None),
            writing.health_path or config.health_path,
        )
        writing = replace(writing, name=name, health_path=path)
        protocol = None if config.protocol == "http" else f"protocol ({config.protocol})"
        lost = ", ".join(filter(None, [protocol, config.sticky, "TLS, keys or other settings"]))
        warnings.append(f"This is a new pool for another balancer, without your configuration's {lost}.")
    return destination_for(system, format, options.balancer, writing), reading, warnings


def _with_pool_named(context: Context, name: str | None) -> Context:
    """`name` also chooses among the configuration's pools, if it has one of that name."""
    file = context.side_files.get("config")
    if not (name and file) or getattr(file.options, "name", None):
        return context
    named = replace(file, options=file.options.model_copy(update={"name": name}))
    choosing = replace(context, side_files={**context.side_files, "config": named})
    try:
        config_file(choosing)
    except Invalid:
        return context
    return choosing


def _format(options: WritingOptions, file: "ConfigFile | None") -> Format | None:
    """The one to write, if any. `recommend` writes a configuration only if an option asks for one."""
    edits = "emit" if options.echoes_secrets else "failover" if options.failover else None
    if file is None:
        if edits or (options.emit and not options.format):
            raise Invalid(
                f"The option {edits or 'emit'} is for editing your own configuration. Give it as config "
                "(--config).",
                field=edits or "emit",
            )
        return options.format
    own = file.config.format
    if options.echoes_secrets and options.format not in (None, own):
        raise Invalid(
            f"The configuration is for {own}, so it cannot be edited into {options.format}. Leave out "
            "format or emit.",
            field="format",
        )
    is_asked = options.emit or options.failover or isinstance(options, ExportOptions)
    return options.format or (own if is_asked else None)


OPERATIONS = (Operation("export", ExportOptions, export), Operation("recommend", RecommendOptions, recommend))
