"""The access logs of AWS's Application Load Balancer, and of its Classic one.

Three timers, in seconds, cover receiving the request, the target's work until its headers, and starting the
response. Each is -1 if that step was never finished. An Application Load Balancer's line bears the time of
the response, and a Classic one's that of the request.
"""

import numpy as np

from app.reading.date_columns import Dates
from app.reading.requests.parsing.lines import LineFormat
from app.reading.requests.parsing.rows import Cells, Rows, each_distinct, numbers, rows_of

_TIMER = r"-?\d++(?:\.\d++)?"
_PATTERN = (
    r"(?:\b(?P<type>https?|h2|grpcs|wss?) )?(?P<time>\d{4}-\d\d-\d\dT[\d:.]{8,18}+Z) \S++ \S+:\d++ "
    rf"(?P<node>\S++) (?P<receiving>{_TIMER}) (?P<response>{_TIMER}) (?P<sending>{_TIMER}) "
    r'(?P<status>\d++|-) (?:\d++|-) \d++ \d++ "(?:[^\n]*?" \S++ \S++ '
    r'arn:[^\s/]++/(?P<pool>[^\s/]++)/\S++ (?:"[^"\n]*+" ){3}\S++ (?P<created>\d{4}-\S++))?'
)
# The balancer's own code for a client that left before the answer.
_CLIENT_LEFT = "460"
_DATES = Dates()


def _rows(cells: Cells) -> Rows:
    rows = rows_of(cells, {"time": _DATES, "response": numbers})
    receiving, sending = (np.maximum(numbers(cells[timer]), 0) for timer in ("receiving", "sending"))
    is_classic = each_distinct("".__eq__, cells["type"]) > 0
    sent_on = np.where(
        is_classic, rows.stamp + receiving, rows.stamp - sending - np.maximum(rows.response, 0)
    )
    if any(cells["created"]):
        created = _DATES(cells["created"])
        sent_on = np.where(np.isnan(created), sent_on, created + receiving)
    rows.stamp = sent_on
    rows.failed |= each_distinct(_CLIENT_LEFT.__eq__, cells["status"]) > 0
    rows.upgraded |= each_distinct(lambda kind: kind.startswith("ws"), cells["type"]) > 0
    return rows


ACCESS_LOG = LineFormat(
    "alb",
    _PATTERN,
    "start",
    _rows,
    remark="AWS times a target only until its response's headers, so a streamed answer's time is too short.",
)
