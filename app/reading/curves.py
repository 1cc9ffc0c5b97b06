"""The fields that say how much a node can take: its curve, its slow spells and its quota."""

from typing import Any

from app.reading import units
from app.reading.places import Path
from app.reading.rates import Rates
from app.reading.schema import DegradedDocument, NodeDocument, OutagesDocument
from app.reading.text import quoted
from solver.errors import ApportionError, Invalid
from solver.system import Degraded
from solver.system.curve import Points, checked_points


def curve_fields(path: Path, given: NodeDocument, rates: Rates) -> dict[str, Any]:
    """Those of `Node`'s fields that the entry at `path` gives."""
    refusal = rates.source.refusal
    fields: dict[str, Any] = {"cores": given.cores}
    if given.slowdown is not None:
        if given.cores is not None:
            raise refusal((*path, "cores"), "and slowdown each describe how jobs slow down. Give only one.")
        fields["slowdown"] = _points((*path, "slowdown"), given.slowdown, rates)
    if given.degraded is not None:
        fields["degraded"] = _degraded((*path, "degraded"), given.degraded, rates)
    for name in ("max_rate", "measured_up_to"):
        if (value := getattr(given, name)) is not None:
            fields[name] = rates.rate((*path, name), value)
    if given.rate_window is not None:
        if given.max_rate is None:
            raise refusal((*path, "rate_window"), "enforces a max_rate, so the node needs one.")
        fields["rate_window"] = rates.time((*path, "rate_window"), given.rate_window)
    return fields


def _points(path: Path, given: dict[Any, Any], rates: Rates) -> Points:
    for value in (*given, *given.values()):
        if isinstance(value, bool) or not units.is_plain_number(str(value)):
            raise rates.source.refusal(
                path, f'needs plain numbers, as in {{"8": 1.5, "64": 6}}, not {quoted(value)}.'
            )
    try:
        return checked_points("", given)
    except ApportionError as error:
        raise rates.source.refusal(path, error.detail.removeprefix(": slowdown "), type(error)) from None


def _degraded(path: Path, given: DegradedDocument, rates: Rates) -> Degraded:
    spells = OutagesDocument(**{name: value for name, value in given if name != "speed"})
    if spells.mttr is None and spells.repair_rate is None:
        raise rates.source.refusal((*path, "mttr"), "is required: it is the mean length of a slow spell.")
    onset_rate, recovery_rate = rates.outages(path, spells)
    if not onset_rate:
        raise rates.source.refusal((*path, "mttf"), "is required: it is the mean time between slow spells.")
    speed = rates.amount((*path, "speed"), given.speed, "share")
    try:
        return Degraded(speed, onset_rate, recovery_rate)
    except Invalid as error:
        raise rates.source.refusal((*path, "speed"), error.detail.removeprefix("degraded.speed ")) from None
