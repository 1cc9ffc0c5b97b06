"""HAProxy's HTTP and TCP logs, as sections 8.2.2 and 8.2.3 of its configuration manual describe them.

The HTTP timers are TR/Tw/Tc/Tr/Ta in milliseconds: receiving the request, waiting in HAProxy's queues,
connecting, waiting for the response's headers, and all of it. What Ta has beyond the others is the transfer
of the response. The TCP timers are Tw/Tc/Tt. The date is that of the request's first byte.
"""

import numpy as np

from app.reading.date_columns import common_log_moments
from app.reading.requests.parsing.lines import LineFormat
from app.reading.requests.parsing.rows import Cells, Rows, each_distinct, numbers
from app.reading.requests.parsing.statuses import is_failure
from app.reading.requests.parsing.transfers import LARGE_BYTES, UNTIL_HEADERS, UNTIL_THE_END
from solver.arrays import Floats
from solver.errors import Invalid

_START = (
    r"\[(?P<time>\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d)(?P<fraction>\.\d++|)\] \S++ "
    r"(?P<pool>[^\s/]++)/(?P<node>\S++) "
)
_WAITS = r"(?P<queued>-?\d++)/(?P<connecting>-?\d++)"
_COUNTS = r"\d++/\d++/\d++/\d++/(?P<retries>\+?\d++) "
_HTTP = (
    rf"{_START}(?P<receiving>-?\d++)/{_WAITS}/(?P<headers>-?\d++)/(?P<total>\+?\d++) "
    rf"(?P<status>-?\d++) (?P<bytes>\+?\d++) \S++ \S++ (?P<ending>\S)\S{{3}} {_COUNTS}"
)
_TCP = rf"{_START}{_WAITS}/(?P<total>\+?\d++) \+?\d++ (?P<ending>\S)\S {_COUNTS}"
# The first letter of the termination state, where HAProxy answered by itself or the request went well.
_ENDED_WELL = "-L"


def _timers(cells: Cells, *names: str) -> list[Floats]:
    """In milliseconds. A timer is -1 for a step that was never finished."""
    return [np.maximum(numbers(cells[name]), 0) for name in names]


def _rows(cells: Cells, before: Floats | float, waits: Floats, until_answer: Floats) -> Rows:
    """The times are in milliseconds: `before` the node's part, and `waits` and `until_answer` within it."""
    if cells["total"][0].startswith("+"):
        raise Invalid("HAProxy wrote these lines before their requests ended. Turn `option logasap` off.")
    retried = each_distinct("0".__ne__, cells["retries"]) > 0
    response = np.maximum(until_answer, 0) / 1_000
    fraction = each_distinct(lambda digits: float(digits or 0), cells["fraction"])
    return Rows(
        stamp=common_log_moments(cells["time"]) + fraction + before / 1_000,
        response=response,
        # A wait for one of `maxconn` slots is a wait for the node. Failed tries are part of Tc.
        node_time=np.where(retried, np.maximum(response - waits / 1_000, 0), response),
        failed=each_distinct(lambda letter: letter not in _ENDED_WELL, cells["ending"]) > 0,
        retried=retried,
        upgraded=np.zeros(len(response), bool),
        node=cells["node"],
        pool=cells["pool"],
    )


def _connections(cells: Cells) -> Rows:
    queued, connecting, total = _timers(cells, "queued", "connecting", "total")
    return _rows(cells, 0.0, queued + connecting, total)


def _requests(cells: Cells) -> Rows:
    receiving, queued, connecting, total = _timers(cells, "receiving", "queued", "connecting", "total")
    headers, status, waits = numbers(cells["headers"]), numbers(cells["status"]), queued + connecting
    transfer = np.where(headers >= 0, np.maximum(total - receiving - waits - headers, 0), 0)
    rows = _rows(cells, receiving, waits, total - receiving - transfer)
    has_node = each_distinct(lambda node: not node.startswith("<"), cells["node"]) > 0
    is_error = each_distinct(is_failure, cells["status"]) > 0
    rows.failed = np.where(has_node, rows.failed | is_error, status >= 500)
    rows.upgraded, rows.transfer = status == 101, transfer / 1_000
    rows.is_large = numbers(cells["bytes"]) > LARGE_BYTES
    return rows


HTTP_LOG = LineFormat("haproxy", _HTTP, "start", _requests, durations=(UNTIL_HEADERS, UNTIL_THE_END))
TCP_LOG = LineFormat(
    "haproxy",
    _TCP,
    "start",
    _connections,
    remark="Each line of HAProxy's TCP log is a connection, so a job here is a whole connection, with any "
    "time for which it was idle.",
)
