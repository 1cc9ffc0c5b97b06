"""Bytes to a `System`, whatever their format."""

import re
from dataclasses import dataclass

from app.reading.building import Builder
from app.reading.documents import is_json, parse_document
from app.reading.incidents import Estimate
from app.reading.incidents.matching import LoggedOutages
from app.reading.node_columns import score_header
from app.reading.node_tables import read_node_table
from app.reading.places import Source
from app.reading.rates import Rates
from app.reading.schema import SystemDocument
from app.reading.tables import find_table
from app.reading.text import decode, line_break_hint
from app.reading.units import read_time_unit
from app.reading.validation import validate
from solver.errors import Invalid, Unreadable
from solver.system import System

_YAML_SYSTEM = re.compile(r"^ *[\"']?(?:nodes|stages)[\"']? *: *(?:$|[\[&!#])|\A\s*\{", re.MULTILINE)
_YAML_FIELD = re.compile(r"^[\w\"' -]+:(?: |$)", re.MULTILINE)


@dataclass(frozen=True)
class Reading:
    system: System
    warnings: list[str]


def read_system(
    data: bytes,
    *,
    arrival_rate: float | str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    incidents: Estimate | None = None,
) -> Reading:
    """Read JSON, YAML or a CSV of nodes; the format is told from the content.

    `arrival_rate` overrides the file's. `time_unit` is for a file that states none.
    `incidents` supplies the failure figures of the nodes that it names.
    """
    text, warnings = decode(data, encoding)
    source, remarks = _parse(text)
    document = validate(SystemDocument, source)
    unit = _time_unit(document.time_unit, time_unit)
    if arrival_rate is not None:
        arrival_rate = Rates(Source({}), unit).rate(("arrival_rate",), arrival_rate)
    log = LoggedOutages(incidents, unit) if incidents else None
    builder = Builder(document, source, unit, log)
    system = builder.system(arrival_rate)
    return Reading(system, warnings + remarks + builder.warnings + (log.conclude() if log else []))


def _parse(text: str) -> tuple[Source, list[str]]:
    if not is_json(text) and not _YAML_SYSTEM.search(text):
        if table := find_table(text, score_header):
            return read_node_table(table)
        if not _YAML_FIELD.search(text):
            raise Unreadable(
                "The file is not JSON, YAML, or a CSV whose header has columns such as name and "
                f"service_rate.{line_break_hint(text)}"
            )
    return Source(parse_document(text)), []


def _time_unit(in_file: str | None, option: str | None) -> str:
    units = {read_time_unit(word) for word in (in_file, option) if word is not None}
    if len(units) > 1:
        raise Invalid(
            f"The option time_unit contradicts the file, whose numbers are in {in_file}.", field="time_unit"
        )
    return units.pop() if units else "s"
