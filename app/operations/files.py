"""The operations that read users' files, and the system that a main file and its side files make."""

from dataclasses import dataclass
from pathlib import Path

import app.export
import app.reading.incidents
from app.operations.base import Context, Document, Operation, chosen
from app.options.base import Options
from app.options.files import ReadOptions
from app.options.incidents import EstimateOptions
from app.reading import read_system, system_document
from app.reading.incidents import Estimate
from solver.report import as_json
from solver.system import System


@dataclass(frozen=True)
class SideFileKind:
    """`--NAME FILE` on the command line, and the part NAME of a multipart request."""

    options: type[Options]
    about: str


SIDE_FILES = {
    "incidents": SideFileKind(EstimateOptions, "A log that gives its nodes' MTTF, MTTR and repair_cv."),
}


def read_incidents(data: bytes | Path, options: EstimateOptions) -> Estimate:
    return app.reading.incidents.estimate(
        data.read_bytes() if isinstance(data, Path) else data, **options.model_dump()
    )


def given_system(data: bytes, options: ReadOptions, context: Context) -> tuple[System, list[str]]:
    given = chosen(options, "arrival_rate", "time_unit", "encoding")
    incidents = context.incidents
    if (log := context.side_files.get("incidents")) and isinstance(log.options, EstimateOptions):
        incidents = read_incidents(log.content, log.options)
    reading = read_system(data, **given, incidents=incidents)
    system = reading.system.with_strategy(options.strategy) if options.strategy else reading.system
    return system, reading.warnings


def read(data: bytes, options: ReadOptions, context: Context) -> Document:
    """Check a JSON, YAML or CSV file and return the clean system."""
    system, warnings = given_system(data, options, context)
    return {"system": system_document(system), "warnings": warnings}


def estimate(data: bytes | Path, options: EstimateOptions, context: Context) -> Document:
    """Estimate each node's MTTF and MTTR from an incident log."""
    return as_json(read_incidents(data, options))


OPERATIONS = (
    Operation("estimate", EstimateOptions, estimate, reads_log=True),
    Operation("read", ReadOptions, read),
)
