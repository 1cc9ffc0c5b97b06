"""The unit of plain numbers that neither a header, the format nor an option states.

A unit is taken only if it is the one plausible reading. The limits are judgements, and are wide, because a
refusal costs the user one option and a wrong unit spoils every figure.
"""

from dataclasses import dataclass

import numpy as np

from app.reading.text import quoted
from app.reading.units import convert
from solver.arrays import Floats
from solver.errors import Invalid

UNIT_WORDS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}

_QUICKEST_MEDIAN, _SLOWEST_HTTP_MEDIAN = 1e-3, 120.0
_MOST_AT_A_NODE, _MOST_IN_A_POOL = 2_000, 100_000
# Mean gaps between times from an unknown origin, above which they are as likely to be milliseconds.
_LONGEST_GAP, _LONGEST_WHOLE_GAP, _ENOUGH_ROWS = 10.0, 1.0, 50


@dataclass(frozen=True, kw_only=True)
class Traffic:
    """What a log's first rows show of its requests, whatever their durations."""

    stamps: Floats
    is_whole_log: bool
    node_count: int | None
    is_http: bool
    elapsed: Floats | None
    """From each start to its end, in seconds, if the log has both."""


def duration_unit(header: str, values: Floats, traffic: Traffic) -> str:
    """Raises `Invalid` unless exactly one unit is plausible."""
    values = values[np.isfinite(values) & (values >= 0)]
    if not values.any():
        return "s"
    median = float(np.median(values[values > 0]))
    if traffic.elapsed is not None and (traffic.elapsed > 0).any():
        elapsed = float(np.median(traffic.elapsed[traffic.elapsed > 0]))
        for unit in UNIT_WORDS:
            if 0.1 < convert(median, unit, "s") / elapsed < 10:
                return unit
    units = [unit for unit in UNIT_WORDS if _is_plausible(unit, values, median, traffic)]
    if len(units) == 1:
        return units[0]
    readings = " or ".join(UNIT_WORDS[unit] for unit in units or ("s", "ms"))
    raise _refusal(
        f"The column {quoted(header)} states no unit, and its typical {median:g} may be {readings}."
    )


def _is_plausible(unit: str, values: Floats, median: float, traffic: Traffic) -> bool:
    seconds, are_whole = convert(median, unit, "s"), not (values % 1).any()
    if seconds < _QUICKEST_MEDIAN and unit != "s":
        return False
    # Whole seconds cannot time web requests, and a log that tries has mostly zeros.
    is_too_coarse = unit == "s" and are_whole and 4 * np.count_nonzero(values) > 3 * len(values)
    if traffic.is_http and (seconds > _SLOWEST_HTTP_MEDIAN or is_too_coarse):
        return False
    stamps = traffic.stamps[np.isfinite(traffic.stamps)]
    if not (span := float(np.ptp(stamps)) if len(stamps) else 0.0):
        return True
    most = _MOST_AT_A_NODE * traffic.node_count if traffic.node_count else _MOST_IN_A_POOL
    # By Little's law, the mean number in flight is the rate times the time.
    return seconds * len(stamps) / span <= most and not (traffic.is_whole_log and seconds > span)


def check_relative_clock(header: str, stamps: Floats) -> None:
    """Raises `Invalid` unless these numbers, which are no Unix times, can be taken as seconds."""
    stamps = stamps[np.isfinite(stamps)]
    gap = float(np.ptp(stamps)) / (len(stamps) - 1) if len(stamps) > 1 else 0.0
    are_whole = len(stamps) >= _ENOUGH_ROWS and not (stamps % 1).any()
    if gap > (_LONGEST_WHOLE_GAP if are_whole else _LONGEST_GAP):
        raise _refusal(
            f"The column {quoted(header)} states no unit, so a request may come every {gap:.3g} seconds or "
            "milliseconds."
        )


def _refusal(complaint: str) -> Invalid:
    return Invalid(
        f"{complaint} Give the option time_unit (--time-unit), such as s or ms.", field="time_unit"
    )
