"""MTTF, MTTR and the variability of repairs, from each node's outages in a window of time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from app.reading.incidents import intervals
from app.reading.incidents.log import WHOLE_LOG, Log, read_log
from app.reading.incidents.moments import DateOrder, zone_named
from app.reading.tables import rows_text
from app.reading.text import decode, listed, quoted
from app.reading.units import convert, read_time_unit
from solver.arrays import Flags, Floats
from solver.errors import Invalid

FEW_OUTAGES = 10
LONG_TAIL = 1.5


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
    data: bytes | Path,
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
    time_unit = read_time_unit(time_unit)
    zone = zone_named(timezone.strip()) if timezone else None
    if timezone and zone is None:
        raise Invalid(
            f"The option timezone must be like Europe/Paris, UTC or +02:00, not {quoted(timezone)}.",
            field="timezone",
        )
    text, warnings = decode(data.read_bytes() if isinstance(data, Path) else data, encoding)
    named = {"node": node_column, "start": start_column, "end": end_column, "duration": duration_column}
    log = read_log(text, named, where, time_unit=time_unit, zone=zone, order=date_order)
    first, last = _window(log, since, until)
    starts, ends = np.clip(log.starts, first, last), np.clip(log.ends, first, last)
    # Less than a nanosecond is no outage, and would not survive the arithmetic.
    counts = log.wanted & (ends - starts >= 1e-9)
    scale = convert(1.0, "s", time_unit)
    nodes, merges = [], 0
    for name, positions in log.by_node.items():
        own = np.array(positions)[counts[positions]]
        begun, ended = intervals.merged(starts[own], ends[own])
        time_up = float(np.sum(np.r_[begun, last] - np.r_[first, ended]))
        nodes.append(_node_estimate(name, (ended - begun) * scale, time_up * scale))
        merges += len(own) - len(begun)
    warnings += log.warnings + _row_warnings(log, counts, first, last)
    if merges:
        warnings.append(f"Incidents that overlap or touch an earlier one were merged into it: {merges:,}.")
    return Estimate(
        nodes=nodes,
        time_unit=time_unit,
        since=log.clock.written(first),
        until=log.clock.written(last),
        rows=int(log.wanted.sum()),
        node_column=log.node_column,
        warnings=warnings + _node_warnings(nodes, log.node_column),
    )


def _window(log: Log, since: str | None, until: str | None) -> tuple[float, float]:
    moments = np.concatenate([log.starts, log.ends])
    last = float(moments[np.isfinite(moments)].max())
    if until is not None:
        last = log.clock.edge("until", until, last)
    first = float(np.nanmin(log.starts)) if since is None else log.clock.edge("since", since, last)
    if not last - first >= 1e-9:
        raise Invalid(
            f"The window from {log.clock.written(first)} to {log.clock.written(last)} is empty. "
            "Give the options since and until, in that order.",
            field="since" if since else "until",
        )
    return first, last


def _node_estimate(name: str, lengths: Floats, time_up: float) -> NodeEstimate:
    count = len(lengths)
    return NodeEstimate(
        name=name,
        outages=count,
        mttf=time_up / count if count else None,
        mttf_interval=intervals.mttf_interval(time_up, count) if count else None,
        mttr=float(lengths.mean()) if count else None,
        mttr_interval=intervals.mttr_interval(lengths) if count else None,
        repair_cv=intervals.variability(lengths),
        repair_cv_interval=intervals.variability_interval(lengths),
        availability=time_up / (time_up + float(lengths.sum())),
    )


def _row_warnings(log: Log, counts: Flags, first: float, last: float) -> list[str]:
    still_open = log.wanted & np.isinf(log.ends) & (log.starts <= last)
    remarks = {
        "Incidents of no length were not counted": log.wanted & (log.starts == log.ends),
        "Incidents still open were counted only to the window's end, so mttr may be low": still_open & counts,
        "Incidents that opened at the window's end were not counted; give until to include them": (
            still_open & ~counts
        ),
        "Incidents that cross an edge of the window were cut there, so mttr may be low": (
            counts & ~still_open & ((log.starts < first) | (log.ends > last))
        ),
    }
    rows = np.array(log.rows)
    return [f"{remark}: {rows_text(rows[met].tolist())}." for remark, met in remarks.items() if met.any()]


def _node_warnings(nodes: list[NodeEstimate], node_column: str | None) -> list[str]:
    spellings = Counter(node.name.casefold() for node in nodes)
    remarks = {
        "No outages in the window, so no figures": [node for node in nodes if not node.outages],
        f"Too few outages (under {FEW_OUTAGES}) for more than rough figures": [
            node for node in nodes if 0 < node.outages < FEW_OUTAGES
        ],
        "Repairs have a long tail, so the true repair_cv may well lie above its interval": [
            node for node in nodes if (node.repair_cv or 0) > LONG_TAIL
        ],
        "Names that differ only in case were kept apart": [
            node for node in nodes if spellings[node.name.casefold()] > 1
        ],
    }
    warnings = [
        f"{remark}: {listed('node', [node.name for node in met])}." for remark, met in remarks.items() if met
    ]
    if node_column is None:
        warnings.append(
            f"No column names the node, so all rows count as one node, {WHOLE_LOG!r}. "
            "The option node_column chooses a column."
        )
    return warnings
