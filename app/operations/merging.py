"""A main file and its side files, read and merged; and `fit`, which has a log in place of the main file.

This loads the statistics and the balancers' parsers, so it is imported only when there are such files.
"""

import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from app.balancers.reading import Config
from app.operations.base import Context, SideFile
from app.operations.config_file import config_file
from app.options.fit import FitOptions, RequestLogOptions
from app.reading import Reading, read_system, system_document
from app.reading.incidents import Estimate
from app.reading.merging import naming
from app.reading.merging.from_log import LogMerger
from app.reading.merging.merger import Merger
from app.reading.notes import keep_warnings, note_warnings
from app.reading.requests.answer import Fit
from app.reading.requests.check import check_fit
from app.reading.requests.measuring import Measurement
from app.reading.requests.parsing.collecting import read_log
from app.reading.requests.parsing.rows import Choices
from app.reading.requests.writing import heading, system_yaml
from app.reading.side_names import respelled, respelling
from app.reading.streams import memory_refusal
from solver.errors import ApportionError


def merged_reading(
    data: bytes, reader: dict[str, Any], incidents: Estimate | None, context: Context
) -> Reading:
    """The system that the main file, which may be empty, makes with the side files `requests` and `config`.

    `reader` holds the options of `read_system`.
    """
    config, log = _config(context), None
    if file := context.side_files.get("requests"):
        with naming("Request log"), respelling("requests"):
            log = _log(file, config, _words_in(data), reader["dispatch"], context)
        log.measured.log.warnings[:] = [respelled(each, "requests") for each in log.measured.log.warnings]
        config = _with_logged_tokens(config, log, context)
    merger = Merger(
        config.document() if config else None, log, has_arrival_rate=reader["arrival_rate"] is not None
    )
    return _read(data, reader, incidents, config, merger)


def fit_system(data: bytes | Path, options: FitOptions, incidents: Estimate | None, context: Context) -> Fit:
    """The system that a request log and any side files describe, checked against the log."""
    config = _config(context)
    log = _log(SideFile(data, options), config, set(), options.dispatch, context)
    config = _with_logged_tokens(config, log, context)
    merger = Merger(config.document() if config else None, log, allows_placeholders=True)
    reading = _read(
        b"", {"dispatch": options.dispatch, "balancer": options.balancer}, incidents, config, merger
    )
    origins = merger.draft.origins if merger.draft else {}
    origins |= {(None, name): "given" for name in ("dispatch", "balancer") if getattr(options, name)}
    text = system_yaml(reading.system, origins)
    # The file's figures are rounded, and the answer must be the very system that the file holds.
    system = read_system(text.encode()).system
    with memory_refusal():
        check, remarks = check_fit(
            log.measured, system, log.codes, log.fits, origins, context.mapper, context.progress
        )
    warnings = [*remarks, *reading.warnings]
    if not incidents:
        warnings.append("No node fails in this system. Add mttf and mttr, or give an incident log.")
    return Fit(
        system=system_document(system), check=check, warnings=warnings, yaml=heading(check, warnings) + text
    )


def _read(
    data: bytes, reader: dict[str, Any], incidents: Estimate | None, config: Config | None, merger: Merger
) -> Reading:
    warnings = [f"Configuration: {warning}" for warning in config.warnings] if config else []
    warnings += merger.log.measured.log.warnings if merger.log else []
    try:
        with memory_refusal():
            reading = read_system(data, **reader, incidents=incidents, complete=merger)
        merger.check(reading.system)
    except ApportionError as refusal:
        keep_warnings(refusal, warnings + merger.warnings())
        raise
    warnings += merger.warnings(reading.system if reading.has_arrival_rate else None)
    note_warnings(warnings)
    return replace(reading, warnings=reading.warnings + warnings)


def _with_logged_tokens(config: Config | None, log: LogMerger, context: Context) -> Config | None:
    """Read again, if its quotas or prices are in tokens and the log shows how many a request has."""
    tokens = log.measured.log.tokens
    return _config(context, tokens) if config and config.needs_tokens and tokens else config


def _config(context: Context, tokens: tuple[float, float] | None = None) -> Config | None:
    file = config_file(context, tokens)
    return file.config if file else None


@memory_refusal()
def _log(
    file: SideFile, config: Config | None, known: set[str], dispatch: Any, context: Context
) -> LogMerger:
    options = file.options if isinstance(file.options, RequestLogOptions) else RequestLogOptions()
    formats: list[str] = []
    if config:
        formats = [*filter(None, [config.log_format]), *config.log_formats.values()]
        known = known | {
            config.name,
            *(word for node in config.nodes for word in (node.name, node.address) if word),
        }
    given = {
        part.name: getattr(options, part.name) for part in fields(Choices) if part.name != "known_formats"
    }
    log = read_log(file.content, Choices(**given, known_formats=formats), known, context.progress)
    return LogMerger(Measurement(log), options.node_names, options.servers, dispatch, context.progress)


def _words_in(data: bytes) -> set[str]:
    """Whatever in the main file could be a node's name or address, to choose among a log's pools by."""
    return set(re.findall(r"[\w.-]+(?::\d+)?", data.decode(errors="ignore")))
