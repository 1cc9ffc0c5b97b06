"""The operations that read users' files, and the system that a main file and its side files make."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import app.reading.incidents
from app.operations.base import Context, Document, Operation
from app.operations.config_file import config_file
from app.options.base import Options
from app.options.config import ConfigOptions
from app.options.files import ReadOptions
from app.options.fit import FitOptions, RequestLogOptions
from app.options.incidents import EstimateOptions
from app.reading import Reading, read_system, system_document
from app.reading.merging import naming
from app.reading.side_names import respelled, respelling
from solver.errors import Invalid, Unreadable
from solver.report import as_json
from solver.system import System

if TYPE_CHECKING:
    from app.reading.incidents import Estimate

# A row of a table may start with "backend" too, so a configuration must also list servers.
_LISTS_SERVERS = re.compile(
    rb"\bserver[ \t]+[^\s,;]+(?:;|[ \t]+[^\s,;])|litellm_params|lb_endpoints|(?i:loadBalancer)|backendRefs"
)


@dataclass(frozen=True)
class SideFileKind:
    """`--NAME FILE` on the command line, and the part NAME of a multipart request."""

    options: type[Options]
    about: str


SIDE_FILES = {
    "incidents": SideFileKind(EstimateOptions, "A log that gives its nodes' MTTF, MTTR and repair_cv."),
    "requests": SideFileKind(
        RequestLogOptions, "A request log that gives the arrivals, and its nodes' speeds, servers and shares."
    ),
    "config": SideFileKind(
        ConfigOptions, "Your balancer's configuration, which gives the nodes, weights and rule."
    ),
}


def read_incidents(data: bytes | Path, options: EstimateOptions) -> "Estimate":
    return app.reading.incidents.estimate(data, **options.model_dump())


def given_reading(data: bytes, options: ReadOptions, context: Context) -> Reading:
    """The system that the main file and the context's side files make.

    Args:
        data: The main file. It may be empty if a request log is among the side files.
        options: How to read it.
        context: Holds the side files; `app.reading.merging.merger` says which counts first.

    Raises:
        ApportionError: As `read_system` does. A side file's refusal begins with that file's name.
    """
    incidents = _incidents(context)
    with _refusing_a_config(data):
        if not context.side_files.keys() & {"requests", "config"}:
            return read_system(data, **options.for_reader(), incidents=incidents)
        from app.operations.merging import merged_reading

        return merged_reading(data, options.for_reader(), incidents, context)


@contextmanager
def _refusing_a_config(data: bytes | Path) -> Iterator[None]:
    """Replaces the refusal of a main file that is a configuration: it might quote a line that holds a key."""
    try:
        yield
    except (Invalid, Unreadable) as refusal:
        from app.balancers.reading import is_config

        if not (isinstance(data, bytes) and is_config(data) and _LISTS_SERVERS.search(data)):
            raise
        raise type(refusal)(
            "This is a balancer's configuration. Give it as config (--config), beside a system file or a "
            "request log."
        ) from None


def given_system(data: bytes, options: ReadOptions, context: Context) -> tuple[System, list[str]]:
    """The system of `given_reading` as it behaves behind any configuration, and its warnings."""
    reading = given_reading(data, options, context)
    if (file := config_file(context)) is None:
        return reading.system, reading.warnings
    from app.balancers.configured import as_configured

    system, warnings = as_configured(reading.system, file.config)
    return system, [*reading.warnings, *warnings]


def _incidents(context: Context) -> "Estimate | None":
    if (log := context.side_files.get("incidents")) and isinstance(log.options, EstimateOptions):
        with naming("Incident log"), respelling("incidents"):
            found = read_incidents(log.content, log.options)
        return replace(found, warnings=[respelled(warning, "incidents") for warning in found.warnings])
    return context.incidents


def read(data: bytes, options: ReadOptions, context: Context) -> Document:
    """Check a system's files and return the clean system."""
    reading = given_reading(data, options, context)
    answer = {"system": system_document(reading.system), "warnings": reading.warnings}
    return answer if reading.written is None else answer | {"written": reading.written}


def estimate(data: bytes | Path, options: EstimateOptions, context: Context) -> Document:
    """Estimate each node's MTTF and MTTR from an incident log."""
    return as_json(read_incidents(data, options))


def fit(data: bytes | Path, options: FitOptions, context: Context) -> Document:
    """Build a system from a request log, and check it against the log."""
    from app.operations.merging import fit_system

    with _refusing_a_config(data):
        return as_json(fit_system(data, options, _incidents(context), context))


OPERATIONS = (
    Operation("estimate", EstimateOptions, estimate, reads_log=True),
    Operation("fit", FitOptions, fit, reads_log=True),
    Operation("read", ReadOptions, read),
)
