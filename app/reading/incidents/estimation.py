"""MTTF, MTTR and the variability of repairs, from each node's outages in a window of time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

DateOrder = Literal["dmy", "mdy"]


@dataclass(frozen=True, kw_only=True)
class NodeEstimate:
    """Intervals are 95%, as [low, high]. A figure that the log cannot give is null."""

    name: str
    outages: int
    mttf: float | None
    mttf_interval: list[float] | None
    mttr: float | None
    mttr_interval: list[float] | None
    repair_cv: float | None
    repair_cv_interval: list[float] | None
    availability: float


@dataclass(frozen=True, kw_only=True)
class Estimate:
    nodes: list[NodeEstimate]
    time_unit: str
    since: str | float
    until: str | float
    """The window: ISO 8601 in UTC, or numbers if the log's times are."""
    rows: int
    """The rows that passed the filters."""
    node_column: str | None
    warnings: list[str]


def estimate(
    data: bytes,
    *,
    since: str | None = None,
    until: str | None = None,
    node_column: str | None = None,
    start_column: str | None = None,
    end_column: str | None = None,
    duration_column: str | None = None,
    where: Sequence[str] = (),
    timezone: str | None = None,
    date_order: DateOrder | None = None,
    time_unit: str = "s",
    encoding: str | None = None,
) -> Estimate:
    """Columns are found by their headers unless named.

    Each of `where` is `COLUMN=A,B` or `COLUMN!=A,B`. `timezone` (default UTC) is that of times which state
    none. `date_order` settles dates like 01/02/2024. Plain numbers and the answers are in `time_unit`.
    """
    raise NotImplementedError
