"""Whether the time after a response's headers is the node's or the client's. HAProxy logs it apart.

A node that streams its answers, as a language model does, works throughout it, and then most requests have
such a time. A slow client stretches it for a few requests, or for large responses.
"""

from dataclasses import replace

import numpy as np

from app.reading.requests.log import Durations, RequestLog
from solver.arrays import Flags

UNTIL_HEADERS, UNTIL_THE_END = "Tr", "Ta"
# A larger response may outgrow the sockets' buffers, and only then can a client hold up its node.
LARGE_BYTES = 2**20
# In seconds: a few ticks of HAProxy's clock. And the share of all time that is worth settling.
_NOTICEABLE, _MATTERS = 0.005, 0.1


def with_transfers(log: RequestLog, transfer: Durations, is_large: Flags, chosen: str | None) -> RequestLog:
    """Adds `transfer` to the log's times, which end at the headers, unless it is due to slow clients.

    Args:
        log: One pool's.
        transfer: For each request.
        is_large: Whether each response has more than `LARGE_BYTES`.
        chosen: The option duration_column, which settles it.
    """
    transfer = np.nan_to_num(transfer, copy=False)
    is_long = ~log.failed & (transfer > log.response) & (transfer > _NOTICEABLE)
    long, total = (float(np.nansum(times, dtype=float)) for times in (transfer[is_long], log.response))
    is_counted = chosen != UNTIL_HEADERS
    if chosen is None and long > _MATTERS * total:
        count, served = int(is_long.sum()), int((~log.failed).sum())
        is_counted = 2 * int((is_long & ~is_large).sum()) > served
        verdict = (
            f"That was counted as the nodes' work, as when they stream. If it is due to slow clients, give "
            f"the option duration_column as {UNTIL_HEADERS}."
            if is_counted
            else "That was put down to slow clients, so all times here end at the headers. If the nodes "
            f"stream their answers, give the option duration_column as {UNTIL_THE_END}."
        )
        log.warnings.append(
            f"For {count:,} of {served:,} requests, sending the response took longer than making its "
            f"headers. {verdict}"
        )
    if not is_counted:
        return log
    response = log.response + transfer
    node_time = response if log.node_time is log.response else log.node_time + transfer
    return replace(log, response=response, node_time=node_time)
