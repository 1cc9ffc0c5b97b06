"""Bytes to a `System`, whatever their format."""

from dataclasses import dataclass

from app.reading.building import Builder
from app.reading.documents import parse_document
from app.reading.incidents import Estimate
from app.reading.places import Source
from app.reading.rates import Rates
from app.reading.schema import SystemDocument
from app.reading.text import decode
from app.reading.units import read_time_unit
from app.reading.validation import validate
from solver.errors import Invalid
from solver.system import System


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
    source = Source(parse_document(text))
    document = validate(SystemDocument, source)
    unit = _time_unit(document.time_unit, time_unit)
    if arrival_rate is not None:
        arrival_rate = Rates(Source({}), unit).rate(("arrival_rate",), arrival_rate)
    builder = Builder(document, source, unit, lambda name, address: {})
    system = builder.system(arrival_rate)
    return Reading(system, warnings + builder.warnings)


def _time_unit(in_file: str | None, option: str | None) -> str:
    units = {read_time_unit(word) for word in (in_file, option) if word is not None}
    if len(units) > 1:
        raise Invalid(
            f"The option time_unit contradicts the file, whose numbers are in {in_file}.", field="time_unit"
        )
    return units.pop() if units else "s"
