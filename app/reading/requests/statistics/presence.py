"""When each node was in the pool. Time is counted in the pool's requests, so a lull is no absence."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from app.reading.requests.log import Codes

# A node had not joined, or had left, during a silence that is this many times its mean gap and its longest.
_MEAN_GAPS, _LONGEST_GAPS, _FEWEST_REQUESTS = 15, 3, 5
# An absence for this share of the requests is long, if chance would have sent the node so many.
_LONG, _MISSED = 0.1, 30


@dataclass(frozen=True)
class Presence:
    """As shares of the log."""

    first: float = 0.0
    """0 unless it clearly joined later."""
    last: float = 1.0
    """1 unless it clearly left earlier."""
    was_long_absent: bool = False
    has_long_gap: bool = False
    """Between two of its requests."""


def find_presences(picks: Codes, codes: Iterable[int]) -> dict[int, Presence]:
    """`picks` are the requests' nodes in order of time."""
    order, total = np.argsort(picks, kind="stable"), len(picks)
    ascending, found = picks[order], {}
    for code in codes:
        places = order[slice(*np.searchsorted(ascending, np.array([code, code + 1], picks.dtype)))]
        if len(places) < _FEWEST_REQUESTS:
            found[code] = Presence()
            continue
        gaps = np.diff(places)
        silence = max(_MEAN_GAPS * gaps.mean(), _LONGEST_GAPS * gaps.max())
        shares = np.array([max(places[0], total - places[-1]), gaps.max()]) / total
        is_long = (shares > _LONG) & (shares * len(places) > _MISSED * (1 - shares))
        found[code] = Presence(
            places[0] / total if places[0] > silence else 0.0,
            places[-1] / total if total - places[-1] > silence else 1.0,
            bool(is_long.any()),
            bool(is_long[1]),
        )
    return found


def find_successors(presences: dict[int, Presence]) -> dict[int, int]:
    """For each node that left, the one that joined nearest to then and outlasted it, if there is one."""
    joined = {code: each for code, each in presences.items() if each.first > 0}
    successors = {}
    for code, left in sorted(presences.items(), key=lambda pair: pair[1].last):
        delays = {
            other: abs(each.first - left.last)
            for other, each in (joined.items() if left.last < 1 else ())
            if each.first > left.first and each.last > left.last
        }
        if delays:
            successors[code] = min(delays, key=delays.__getitem__)
            del joined[successors[code]]
    return successors
