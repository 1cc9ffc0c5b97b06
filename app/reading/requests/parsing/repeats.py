"""Requests that take more than one row of a log: a row for each try, or the same line twice."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from app.reading.requests.log import EarlierTries, RequestLog

NO_ID = 0
_SAMPLE = 100_000
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
# By judgement: a share of repeated rows that matters, and a margin over that which chance gives.
_MATTERS, _TIMES_CHANCE = 0.03, 3.0


def join_tries(log: RequestLog, ids: NDArray[np.int64]) -> RequestLog:
    """Makes each failed row that is followed by another with its id an earlier try of that request."""
    rows = np.flatnonzero(np.isin(ids, ids[log.failed & (ids != NO_ID)]))
    rows = rows[np.lexsort((~log.failed[rows], log.stamp[rows], ids[rows]))]
    is_earlier = log.failed[rows] & np.append(ids[rows[1:]] == ids[rows[:-1]], False)[: len(rows)]
    if len(log.earlier.request) or not is_earlier.any():
        return log
    request = np.cumsum(~is_earlier) - ~is_earlier
    last, earlier, request = rows[~is_earlier], rows[is_earlier], request[is_earlier]
    times = np.nan_to_num(log.response[earlier]).astype(float)
    before = np.cumsum(times) - times
    offsets = before - before[np.searchsorted(request, request)]
    lost = np.bincount(request, times, len(last))
    response, retried = log.response.copy(), log.retried.copy()
    response[last] += lost
    retried[last[request]] = True
    stamp = log.stamp.copy()
    if log.stamped_at != "end":
        stamp[last] -= lost
    kept = np.ones(len(ids), bool)
    kept[earlier] = False
    tries = EarlierTries(last[request], log.node[earlier], offsets, times)
    return replace(log, stamp=stamp, response=response, retried=retried, earlier=tries).only(kept)


def repeated_share(log: RequestLog) -> float:
    """The share of rows with another's time, node and duration; 0 if it is small, or chance explains it."""
    chosen = np.isfinite(log.response) & ~log.failed
    if (step := len(chosen) // _SAMPLE) > 1:  # By a hash of the stamp, so that a row comes with its copies.
        chosen &= log.stamp.view(np.uint64) * _GOLDEN_RATIO < 2**64 // step
    if len(rows := np.flatnonzero(chosen)) < 2:
        return 0.0
    rows = rows[np.argsort(log.node[rows], kind="stable")]
    stamp, node, times = log.stamp[rows], log.node[rows], log.response[rows]

    def share(durations: NDArray[np.float32]) -> float:
        order = np.lexsort((durations, stamp, node))
        return float(np.mean(~np.diff([each[order] for each in (stamp, node, durations)]).any(axis=0)))

    shuffled = np.lexsort((np.random.default_rng(0).random(len(rows)), node))
    found = share(times)
    return found if found > _MATTERS + _TIMES_CHANCE * share(times[shuffled]) + 3 / len(rows) else 0.0
