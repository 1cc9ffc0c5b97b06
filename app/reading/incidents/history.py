"""What a log says of one node, and the remarks that are gathered about rows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from app.reading.incidents.entries import Codes
from app.reading.tables import rows_text
from solver.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class History:
    """A node's incidents, in seconds. They may overlap, and one that is still open ends at infinity."""

    name: str
    rows: Codes
    starts: Floats
    ends: Floats
    first_seen: float
    last_seen: float
    """The earliest and latest moments of any of the node's rows."""
    watched: tuple[Floats, Floats] | None = None
    """The starts and ends of the periods in which its state is known, if the log tells them."""


class RowRemarks:
    """Warnings that each end in a list of rows."""

    def __init__(self) -> None:
        self._rows: dict[str, list[Codes]] = defaultdict(list)

    def add(self, remark: str, rows: Codes) -> None:
        if len(rows):
            self._rows[remark].append(rows)

    @property
    def warnings(self) -> list[str]:
        return [
            f"{remark}: {rows_text(cast(Sequence[int], np.unique(np.concatenate(rows))))}."
            for remark, rows in self._rows.items()
        ]
