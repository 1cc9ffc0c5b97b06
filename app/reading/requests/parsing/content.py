"""What a table's cells show when its headers do not: which column is which, and that rows are summaries."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from app.reading.date_columns import moment_columns
from app.reading.requests.parsing.columns import Column
from app.reading.requests.parsing.statuses import are_statuses
from app.reading.tables import header_words
from app.reading.text import listed
from solver.arrays import Floats
from solver.errors import Invalid

Cells = Mapping[Column, Sequence[str]]

_STATISTIC = re.compile(
    r"\b(?:p ?(?:50|75|9\d+)|\d\d(?: \d+)? ?%|\d\dth|percentile|quantile|rps|qps)(?!\w)"
    r"|\b(?:requests?|reqs?|hits|failures|errors) (?:/|per) "
    r"|\b(?:avg|average|mean|median)\b.*\b(?:time|latency|duration|ms)\b"
    r"|\b(?:time|latency|duration) (?:avg|average|mean|median)\b"
)
_COUNT = re.compile(
    r"(?:(?:total|num|n|number of|http) )?(?:requests|hits|calls|jobs|(?:request |hit |doc |job )?count)"
    r"(?: total)?"
)
_FEWEST_STEPS, _REGULAR_SHARE = 3, 0.8


def roles_by_content(cells: Cells, chosen: Mapping[str, Column]) -> dict[str, Column]:
    """The columns of times and of statuses, where no header has marked them."""
    free = {column: its for column, its in cells.items() if column not in chosen.values()}
    found = {} if "time" in chosen else dict(zip(("time", "end"), moment_columns(free), strict=False))
    if not chosen.keys() & {"status", "error"}:
        for column in (column for column in free if are_statuses(column.header, free[column])):
            found.setdefault("status", column)
    return {role: column for role, column in found.items() if role not in chosen}


def refuse_summaries(columns: Sequence[Column], stamps: Floats, duration_column: str | None) -> None:
    """Raises `Invalid` if each row sums up a period, as in Locust's history or a dashboard's export.

    A request may carry a count or a statistic of its own, so one such column is not enough unless the rows
    also come at regular steps. Naming a column of single durations settles it.
    """
    worded = {column.header: " ".join(header_words(column.header)) for column in columns}
    marks = [
        header for header, words in worded.items() if _STATISTIC.search(words) or _COUNT.fullmatch(words)
    ]
    if duration_column and not _STATISTIC.search(" ".join(header_words(duration_column))):
        return
    steps = np.round(np.diff(np.unique(stamps[np.isfinite(stamps)])), 3).tolist()
    usual, count = Counter(steps).most_common(1)[0] if steps else (0.0, 0)
    # A busy log whose clock ticks once a second is regular too, but its rows a tick vary.
    rows_a_step = np.unique(stamps, return_counts=True)[1]
    is_regular = usual >= 1 and count >= max(_REGULAR_SHARE * len(steps), _FEWEST_STEPS)
    is_regular = is_regular and np.bincount(rows_a_step).max() >= _REGULAR_SHARE * len(rows_a_step)
    if len(marks) > 1 or (marks and is_regular):
        raise Invalid(
            f"Each row of this file sums up a period: it has the {listed('column', marks)}. A request log "
            "needs a row for each request, as the balancer's access log has. If you only need the traffic, "
            "give the system an arrival_rate. If the rows are requests, give the option duration_column."
        )
