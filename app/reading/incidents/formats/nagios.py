"""The log of Nagios, Icinga 1 and Naemon: `[1707535060] HOST ALERT: db;DOWN;HARD;3;...`."""

import re
from collections.abc import Iterator
from dataclasses import replace

from app.reading.incidents.columns import Named
from app.reading.incidents.formats.base import Record, Rows, record_rows
from app.reading.streams import TextStream

_LINE = re.compile(r"\s*\[[0-9]{9,10}\] [A-Za-z]")
_STATE = re.compile(
    r"\s*\[([0-9]+)\] (?:CURRENT |INITIAL )?(?:HOST|SERVICE) (?:ALERT|STATE): "
    r"([^;]+);(?:([^;]+);)??([A-Z]+);HARD;"
)
_WARNING = (
    "Of the Nagios log, only hard states were read. A host is down while it or any of its services is; "
    "where=service=host keeps to the hosts' own checks."
)


def read_nagios(stream: TextStream, _: Named) -> Rows | None:
    if not _LINE.match(stream.head):
        return None

    def records() -> Iterator[tuple[int, Record]]:
        for number, line in enumerate(stream.lines(), 1):
            if match := _STATE.match(line):
                yield (
                    number,
                    {"time": match[1], "host": match[2], "service": match[3] or "host", "state": match[4]},
                )

    rows = record_rows(records, lambda: [_WARNING])
    return replace(rows, named={"node": "host", "check": "service"}, is_unix=True) if rows.header else None
