"""Uptime Kuma's heartbeats, from its status page's JSON or from its database's table.

Their status is a code, and their duration is the time since the heartbeat before, not an outage's length.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from app.reading.incidents.formats.base import Rows
from app.reading.tables import Batch

# A pending check has failed, and is being retried. Uptime Kuma's own uptime counts it as down.
_STATES = {"0": "down", "1": "up", "2": "down", "3": "unknown"}
_WARNING = "Of Uptime Kuma's heartbeats, pending ones were taken as down, and maintenance as not watched."
_MONITORS = ("name", "monitor_name", "monitor_id", "monitorID")


def as_heartbeats(rows: Rows) -> Rows:
    """The rows with their codes in words if they are heartbeats, and otherwise as they are."""
    header = rows.header
    if not {"status", "time", "ping"} <= set(header) or {"msg", "important"}.isdisjoint(header):
        return rows
    shown = [at for at, name in enumerate(header) if name not in ("duration", "end_time")]

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        wanted = [shown[position] for position in positions]
        for batch in rows.batches(wanted):
            columns = [
                [_STATES.get(cell, cell) for cell in cells] if header[at] == "status" else cells
                for at, cells in zip(wanted, batch.columns, strict=True)
            ]
            yield Batch(batch.rows, columns)

    node = next((name for name in _MONITORS if name in header), rows.named.get("node"))
    return replace(
        rows,
        header=[header[at] for at in shown],
        batches=batches,
        warnings=lambda: [_WARNING, *rows.warnings()],
        named={"node": node, "start": "time", "state": "status"},
    )
