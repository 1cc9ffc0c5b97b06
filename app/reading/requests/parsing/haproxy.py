"""HAProxy's HTTP log (`option httplog`), as section 8.2.3 of its configuration manual describes it.

The timers are TR/Tw/Tc/Tr/Ta in milliseconds: receiving the request, waiting in HAProxy's queues, connecting,
waiting for the response's headers, and all of it. The date is that of the request's first byte.
"""

import numpy as np

from app.reading.requests.parsing.lines import LineFormat
from app.reading.requests.parsing.rows import Cells, Rows, each_distinct, numbers
from app.reading.requests.parsing.statuses import is_failure
from app.reading.requests.parsing.times import common_log_moments
from solver.errors import Invalid

_PATTERN = (
    r"\[(?P<time>\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d)(?P<fraction>\.\d++|)\] \S++ "
    r"(?P<pool>[^\s/]++)/(?P<node>\S++) "
    r"(?P<receiving>-?\d++)/(?P<queued>-?\d++)/(?P<connecting>-?\d++)/-?\d++/(?P<total>\+?\d++) "
    r"(?P<status>-?\d++) \+?\d++ \S++ \S++ (?P<ending>\S)\S{3} \d++/\d++/\d++/\d++/(?P<retries>\+?\d++) "
)
# The first letter of the termination state, where HAProxy answered by itself or the request went well.
_ENDED_WELL = "-L"


def _rows(cells: Cells) -> Rows:
    if cells["total"][0].startswith("+"):
        raise Invalid("HAProxy wrote these lines before their requests ended. Turn `option logasap` off.")
    receiving, queued, connecting, total = (
        np.maximum(numbers(cells[timer]), 0) / 1_000
        for timer in ("receiving", "queued", "connecting", "total")
    )
    retried = each_distinct("0".__ne__, cells["retries"]) > 0
    response = np.maximum(total - receiving, 0)
    status = numbers(cells["status"])
    has_node = each_distinct(lambda node: not node.startswith("<"), cells["node"]) > 0
    broken = each_distinct(lambda letter: letter not in _ENDED_WELL, cells["ending"]) > 0
    fraction = each_distinct(lambda digits: float(digits or 0), cells["fraction"])
    return Rows(
        stamp=common_log_moments(cells["time"]) + fraction + receiving,
        response=response,
        # A wait for one of `maxconn` slots is a wait for the node. Failed tries are part of Tc.
        node_time=np.where(retried, np.maximum(response - queued - connecting, 0), response),
        failed=np.where(has_node, broken | (each_distinct(is_failure, cells["status"]) > 0), status >= 500),
        retried=retried,
        upgraded=status == 101,
        node=cells["node"],
        pool=cells["pool"],
    )


HTTP_LOG = LineFormat("haproxy", _PATTERN, "start", _rows)
