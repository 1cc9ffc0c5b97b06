"""An answer's rows as a DataFrame that says what its units are."""

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame

# Each matches the end of a column's name, so that surge_p99 and web.mttr are known too.
_TIME = re.compile(
    r"(?:^|[_.])(?:response_time|service_time|p[0-9.]+|mtt[fr](?:_interval)?|mtbf|watched|timeout"
    r"|detection_delay|rate_window)$|^half_width_95$"
)
_RATE = re.compile(r"(?:^|[_.])(?:rate(?:_one_down)?|throughput|capacity(?:_range)?|measured_up_to)$")
_COST = re.compile(r"(?:^|[_.])cost$")
# What follows these is a node's name, or the input of an elasticity.
_WITH_NO_UNIT = ("weight_", "sensitivity_", "counts_")


def frame_of(
    rows: Iterable[Mapping[str, Any]], time_unit: str | None, currency: str | None = None
) -> "DataFrame":
    """A column for each field. Nested ones are named as in p99 and margin_max_arrival_rate.

    `attrs["units"]` maps each column that has a unit to it. The columns `time_unit` and, with prices,
    `currency` say the same in a form that survives printing and saving.
    """
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_frame needs pandas: pip install 'apportion[pandas]'.") from None
    frame = pd.DataFrame([_flat(row) for row in rows])
    if time_unit is None:
        return frame
    units = {_TIME: time_unit, _RATE: f"1/{time_unit}", _COST: f"{currency or 'money'}/{time_unit}"}
    frame.attrs["units"] = {
        column: unit
        for column in frame.columns
        for pattern, unit in units.items()
        if pattern.search(column) and not column.startswith(_WITH_NO_UNIT)
    }
    frame["time_unit"] = time_unit
    if currency:
        frame["currency"] = currency
    return frame


def _flat(row: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in row.items():
        if isinstance(value, Mapping):
            prefix = "" if name == "percentiles" else f"{name}_"
            flat |= {prefix + part: figure for part, figure in value.items()}
        else:
            flat[name] = value
    return flat
