"""Bytes to a `System`, whatever their format."""

from collections import Counter
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from app.reading.building import Builder
from app.reading.formats import SystemFile, parse_system_file
from app.reading.notes import keep_warnings, note_rate_unit, note_warnings
from app.reading.places import Source
from app.reading.rates import Rates
from app.reading.schema import SystemDocument
from app.reading.units import read_time_unit, unit_of_rate, unit_of_time
from app.reading.validation import validate
from solver.errors import ApportionError, Invalid
from solver.system import Balancer, Dispatch, Strategy, System

if TYPE_CHECKING:
    from app.reading.incidents import Estimate
    from app.reading.incidents.matching import LoggedOutages

# Whoever times a job in milliseconds counts jobs a second, and whoever times it in minutes, jobs an hour.
_COUNTED_PER: dict[str | None, str] = {"us": "s", "ms": "s", "s": "s", "min": "h", "h": "d", "d": "d"}

Completion = Callable[[dict[str, Any]], dict[str, Any]]


@dataclass(frozen=True)
class Reading:
    """A system, and what its reader ignored, guessed or noticed."""

    system: System
    warnings: list[str]
    rate_unit: str | None = None
    """The unit in which the user wrote rates, such as h, if that is not the system's `time_unit`."""
    has_arrival_rate: bool = True
    """If not, the system's is a stand-in that means nothing."""
    written: dict[str, Any] | None = field(default=None, compare=False, repr=False)
    """The document in the user's own figures and units, options included. None if incidents added to it."""
    has_balancer: bool = False
    """Whether the file or an option names a `balancer`, or the system only has the default."""


def read_system(
    data: bytes,
    *,
    arrival_rate: float | str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    incidents: "Estimate | None" = None,
    strategy: Strategy | None = None,
    dispatch: Dispatch | None = None,
    balancer: Balancer | None = None,
    sheet: str | None = None,
    needs_arrival_rate: bool = True,
    complete: Completion | None = None,
) -> Reading:
    """Read JSON, YAML, or a table of nodes as text or in a workbook.

    Args:
        data: The file. Its format is told from the content.
        arrival_rate: Replaces the file's; a number, or text with a unit.
        time_unit: The unit of plain numbers, for a file that states none.
        encoding: For text whose encoding cannot be detected.
        incidents: Supplies the failure figures of the nodes that it names.
        strategy: Replaces the file's on every stage, as do `dispatch` and `balancer`.
        sheet: A workbook's sheet, by name or by number from 1.
        needs_arrival_rate: If false, a file with none is read too: see `Reading.has_arrival_rate`.
        complete: Takes the file as a plain document, empty if `data` is, and returns the one to use.

    Raises:
        Unreadable: The bytes are in no known format.
        Invalid: They describe no system. Like every refusal, it has any warnings so far in its facts.
        TooLarge: A stated limit is exceeded.
        Unsupported: A rate is beyond floating point.
    """
    warnings: list[str] = []
    on_pools: dict[str, Any] = {"strategy": strategy, "dispatch": dispatch, "balancer": balancer}
    try:
        file = SystemFile(data, warnings, encoding, sheet, _time_unit(None, time_unit), bool(complete))
        source = parse_system_file(file)
        if complete:
            source = source.about(complete(deepcopy(source.document)))
        with source.refusing_all_faults(_check_alone(file.time_unit, incidents)):
            document = validate(SystemDocument, source)
            unit = _time_unit(document.time_unit, time_unit)
            rate_unit = _rate_unit(document, arrival_rate, unit)
            note_rate_unit(rate_unit, unit)
            rate = (
                None
                if arrival_rate is None
                else Rates(Source({}), unit).rate(("arrival_rate",), arrival_rate)
            )
            log = _logged(incidents, unit)
            overrides = {name: on_pools[name] for name in ("dispatch", "balancer") if on_pools[name]}
            builder = Builder(document, source, unit, log, overrides)
            system = builder.system(rate, needs_arrival_rate=needs_arrival_rate)
        warnings += builder.warnings + (log.conclude() if log else [])
        system = system.with_strategy(strategy) if strategy else system
    except ApportionError as error:
        keep_warnings(error, warnings)
        raise
    note_warnings(warnings)
    on_top = {"arrival_rate": arrival_rate, "time_unit": time_unit}
    written = None if incidents else _with_options(source.document, on_top, on_pools)
    has_rate = rate is not None or builder.has_arrival_rate
    has_balancer = bool(balancer) or any(pool.balancer for pool in (document, *(document.stages or ())))
    return Reading(system, warnings, rate_unit, has_rate, written, has_balancer)


def _logged(incidents: "Estimate | None", time_unit: str) -> "LoggedOutages | None":
    if incidents is None:
        return None
    from app.reading.incidents.matching import LoggedOutages

    return LoggedOutages(incidents, time_unit)


def _check_alone(time_unit: str, incidents: "Estimate | None") -> Callable[[Source], object]:
    """A check that refuses a source of one node for whatever would refuse that node in the system."""
    log = _logged(incidents, time_unit)
    return lambda node: Builder(validate(SystemDocument, node), node, time_unit, log).system(1.0)


def _with_options(
    document: dict[str, Any], on_top: dict[str, Any], on_pools: dict[str, Any]
) -> dict[str, Any]:
    def changed(pool: dict[str, Any], fields: dict[str, Any]) -> dict[str, Any]:
        pool = pool | {name: value for name, value in fields.items() if value is not None}
        if fields.get("strategy") in ("fixed", "selective"):
            pool.pop("routing_table", None)
        return pool

    if stages := document.get("stages"):
        return changed(document, on_top | {"stages": [changed(stage, on_pools) for stage in stages]})
    return changed(document, on_top | on_pools)


def _time_unit(in_file: str | None, option: str | None) -> str:
    units = {read_time_unit(word) for word in (in_file, option) if word is not None}
    if len(units) > 1:
        raise Invalid(
            f"The option time_unit contradicts the file, whose numbers are in {in_file}.", field="time_unit"
        )
    return units.pop() if units else "s"


def _rate_unit(document: SystemDocument, option: float | str | None, time_unit: str) -> str | None:
    """That of the arrival rate; if there is none, that in which most of the nodes' speeds are written."""
    stages = document.stages or []
    arrivals = (option, document.arrival_rate, *(stage.arrival_rate for stage in stages))
    if written := next(filter(None, arrivals), None):
        unit = unit_of_rate(written)
    else:
        units: Counter[str | None] = Counter()
        for node in (node for pool in (document, *stages) for node in pool.nodes or ()):
            units[unit_of_rate(node.service_rate) or _COUNTED_PER.get(unit_of_time(node.service_time))] += 1
        unit = units.most_common(1)[0][0] if units else None
    return None if unit == time_unit else unit
