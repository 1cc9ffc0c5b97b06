"""One node's rows of states, or of start and end events, as incidents.

A state holds from its row until the next row of the same check. With events, the number of open faults is
the running sum S of +1 for a start and -1 for an end, less min(0, the least S so far), so that an end with no
start is passed over (Lindley's recursion); the node is down while that number is above 0.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from app.reading.incidents.entries import Codes
from app.reading.incidents.history import History, RowRemarks
from app.reading.incidents.states import State
from solver.arrays import Flags, Floats

# Monitors round a duration to the minute.
_ROUNDING = 60.0
# Judgements, not fitted: rows are polls if this share of their steps is within a quarter of the median
# step, and the poller had stopped if it missed this many.
_REGULAR_SHARE, _MISSED_POLLS = 0.8, 3
_FEWEST_POLLS, _POLLS_LOOKED_AT = 10, 1_000_000


@dataclass(frozen=True, kw_only=True)
class Changes:
    """A node's rows. `ends` are the rows' own, where the log has ends or durations."""

    rows: Codes
    times: Floats
    states: NDArray[np.int8]
    ends: Floats | None
    checks: NDArray[np.int64] | None

    def taken(self, order: NDArray[np.intp] | slice) -> "Changes":
        return replace(self, **{name: each[order] for name, each in vars(self).items() if each is not None})


def history_of(name: str, changes: Changes, log_end: float, remarks: RowRemarks) -> History:
    """The node's outages, and the periods in which it was watched.

    Args:
        log_end: The time of the whole log's last row.
        remarks: Takes what had to be assumed.
    """
    has_events = bool((changes.states >= State.START).any())
    changes = _in_order(changes, has_events)
    times = changes.times
    is_last = np.r_[
        np.zeros(len(times) - 1, bool) if changes.checks is None else np.diff(changes.checks) != 0, True
    ]
    is_first = np.roll(is_last, 1)
    states = _from_events(changes, is_first, remarks) if has_events else changes.states
    step = None if has_events else _polling_step(times, states)
    stopped = _last_before_silence(times, is_last, log_end, step) if step else np.zeros(0, np.intp)
    until, runs_on = np.roll(times, -1), ~is_last
    until[is_last] = np.inf
    until[stopped], runs_on[stopped] = times[stopped] + (step or 0), False
    if not step and not has_events:
        states = _with_ties_alternating(states, times == until, is_first, is_last)
    is_down = states == State.DOWN
    first, last = _runs(is_down, runs_on)
    history = History(
        name=name,
        rows=changes.rows[first],
        starts=times[first],
        ends=until[last],
        first_seen=float(times.min()),
        last_seen=float(times.max()),
    )
    is_cut = np.isfinite(until[last]) & (~runs_on[last] | (np.roll(states, -1)[last] == State.UNWATCHED))
    remarks.add("Outages were cut where the watch stopped, so mttr may be low", history.rows[is_cut])
    if changes.ends is not None and _ends_are_the_states(changes, changes.ends, step, until, is_first):
        recoveries = np.repeat(until[last], last - first + 1)
        history = _with_own_ends(history, changes, changes.ends, is_down, recoveries, remarks)
    if has_events:
        return history
    first, last = _runs(states != State.UNWATCHED, runs_on)
    # A log of changes that opens with a failure implies that the node was up before.
    implied = is_first[first] & is_down[first] & (not step)
    return replace(history, watched=(np.where(implied, -np.inf, times[first]), until[last]))


def _in_order(changes: Changes, has_events: bool) -> Changes:
    """By check and time. Ties keep the file's order, read backwards if it has the newest first."""
    later, earlier = changes.times[1:], changes.times[:-1]
    if np.count_nonzero(later < earlier) > np.count_nonzero(later > earlier):
        changes = changes.taken(slice(None, None, -1))
    if not has_events and changes.checks is None and (changes.times[1:] >= changes.times[:-1]).all():
        return changes
    keys = (changes.states != State.START if has_events else None, changes.times, changes.checks)
    return changes.taken(np.lexsort([key for key in keys if key is not None]))


def _from_events(changes: Changes, is_first: Flags, remarks: RowRemarks) -> NDArray[np.int8]:
    opens, closes = changes.states == State.START, np.isin(changes.states, (State.END, State.UP))
    simple = np.where(closes, State.UP, State.DOWN).astype(np.int8)
    if changes.checks is not None or (changes.states == State.DOWN).any():
        strays = closes & (is_first | np.roll(closes, 1))
        remarks.add("Ends with no start were passed over", changes.rows[strays])
        return np.where(changes.states == State.UNWATCHED, State.UNWATCHED, simple).astype(np.int8)
    total = np.cumsum(opens.astype(np.int32) - closes, dtype=np.int32)
    depth = total - np.minimum(np.minimum.accumulate(total), 0)
    before = np.r_[0, depth[:-1]]
    remarks.add("Ends with no start were passed over", changes.rows[closes & (before == 0)])
    states = (depth > 0).astype(np.int8)
    # One start that lost its end would keep the node down for the rest of the log.
    tail = slice(int(np.flatnonzero(before == 0)[-1]), None)
    if depth[-1] and closes[tail].any():
        remark = "Starts outnumber ends, so a start during an outage was taken as a repeat"
        remarks.add(remark, changes.rows[tail][(opens & np.roll(opens, 1) & (before > 0))[tail]])
        states[tail] = simple[tail]
    return states


def _polling_step(times: Floats, states: NDArray[np.int8]) -> float | None:
    """The time between rows, if they are regular samples and not changes."""
    if len(times) < _FEWEST_POLLS or 2 * np.count_nonzero(states[1:] == states[:-1]) < len(times):
        return None
    steps = np.diff(times[:_POLLS_LOOKED_AT])
    steps = steps[steps > 0]
    step = float(np.median(steps)) if len(steps) else 0.0
    regular = np.count_nonzero((steps >= 0.75 * step) & (steps <= 1.25 * step))
    return step if step and regular >= _REGULAR_SHARE * len(steps) else None


def _last_before_silence(times: Floats, is_last: Flags, log_end: float, step: float) -> NDArray[np.intp]:
    """The polls after which the poller stopped, for a while or for good."""
    longest = _MISSED_POLLS * step
    return np.flatnonzero((is_last | np.r_[np.diff(times) > longest, True]) & (times < log_end - longest))


def _with_ties_alternating(
    states: NDArray[np.int8], is_tied: Flags, is_first: Flags, is_last: Flags
) -> NDArray[np.int8]:
    """Swaps an Up and a Down of one moment where, as they stand, both would only repeat a neighbour."""
    at = np.flatnonzero(is_tied)
    before = np.where(is_first[at], State.UP, states[at - 1])
    after = np.where(is_last[at + 1], states[at + 1], states[(at + 2) % len(states)])
    is_pair = (states[at] != states[at + 1]) & (np.maximum(states[at], states[at + 1]) == State.DOWN)
    at = at[is_pair & (before == states[at]) & (after == states[at + 1])]
    swapped = states.copy()
    swapped[at], swapped[at + 1] = states[at + 1], states[at]
    return swapped


def _runs(members: Flags, runs_on: Flags) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first and last rows of each unbroken run of members."""
    joined = members & np.roll(members, -1) & runs_on
    return np.flatnonzero(members & ~np.roll(joined, 1)), np.flatnonzero(members & ~joined)


def _ends_are_the_states(
    changes: Changes, ends: Floats, step: float | None, until: Floats, is_first: Flags
) -> bool:
    """A row's duration may instead be how long its poll took, or how long the state before it lasted."""
    times = changes.times
    if step:
        up = (ends - times)[changes.states == State.UP]
        is_other = (up > 0) & np.isfinite(up) & (np.abs(up - step) > step / 4)
        return bool(2 * np.count_nonzero(is_other) <= len(up))
    given = np.isfinite(ends)
    lengths = (ends - times)[given]
    ahead, behind = (until - times)[given], np.where(is_first, np.inf, times - np.roll(times, 1))[given]
    return bool(np.sum(abs(lengths - ahead) < _ROUNDING) >= np.sum(abs(lengths - behind) < _ROUNDING))


def _with_own_ends(
    history: History, changes: Changes, ends: Floats, is_down: Flags, recoveries: Floats, remarks: RowRemarks
) -> History:
    """Each Down row lasts as long as it says, but for rounding, and never past the next Up."""
    rows, starts, own = changes.rows[is_down], changes.times[is_down], ends[is_down]
    known = np.isfinite(own) & np.isfinite(recoveries)
    misfit = np.subtract(own, recoveries, out=np.zeros_like(own), where=known)
    is_rounded = known & (abs(misfit) < _ROUNDING) & (np.where(known, own - starts, 0) % _ROUNDING == 0)
    remark = "A row's own length disagrees with the next change of state, and the shorter was taken"
    remarks.add(remark, rows[abs(misfit) >= _ROUNDING])
    return replace(
        history,
        rows=rows,
        starts=starts,
        ends=np.where(is_rounded, recoveries, np.minimum(own, recoveries)),
        last_seen=float(ends.max(where=np.isfinite(ends), initial=history.last_seen)),
    )
