"""What the words in a log's column of states or events mean."""

import re
from collections.abc import Iterable, Sequence
from enum import IntEnum

from app.reading.tables import BLANKS, header_words
from app.reading.text import listed, quoted
from solver.errors import Invalid

# A column with more values than this is free text or a measurement.
MAX_STATES = 200


class State(IntEnum):
    """A state holds until the next. Events differ: faults may overlap, and each start has its own end."""

    UP = 0
    DOWN = 1
    UNWATCHED = 2
    START = 3
    END = 4


# Even beside a start and an end, these say that the row is no outage. "Resolved" there is a ticket's status.
_PLAINLY_UP = "up online operational available running run healthy uptime producing working reachable alive"
_WORDS = {
    State.UP: f"{_PLAINLY_UP} ok normal pass passed passing success successful succeed succeeded good "
    "resolved resolve recovered recovery restored repaired closed close cleared clear fixed warning "
    "degraded degradedperformance idle standby",
    State.DOWN: "down offline unavailable unreachable unhealthy outage downtime majoroutage partialoutage "
    "critical fail failed failing failure fault faulted error timeout dead problem firing alerting alarm "
    "trigger triggered acknowledge acknowledged open opened investigating identified monitoring breakdown "
    "broken crash crashed seemsdown notok notresponding notavailable notrunning stop stopped",
    State.UNWATCHED: "paused pause unknown nodata unmonitored pending maintenance undermaintenance",
    State.START: "start started starts begin began begins",
    State.END: "end ended ends finish finished",
}
_MEANINGS = {word: state for state, words in _WORDS.items() for word in words.split()}
_OF_A_TICKET = {"resolved", "resolve", "recovered", "recovery", "restored", "repaired", "closed", "close"}
_OF_A_TICKET |= {"cleared", "clear", "fixed"}
_PASSES = {"ok", "normal", "pass", "passed", "passing", "success", "successful", "succeed", "succeeded"}
_STOPS = {"stop", "stopped"}
_TROUBLES = {"fault", "failure", "outage", "down", "downtime", "incident", "problem", "alert", "alarm"}
_TROUBLES |= {"breakdown", "stoppage", "maintenance", "repair"}
_SUBJECTS = {
    "host",
    "node",
    "server",
    "service",
    "machine",
    "monitor",
    "link",
    "is",
    "went",
    "state",
    "status",
}
_FLAGS = {"1": True, "1.0": True, "true": True, "yes": True, "0": False, "0.0": False, "false": False}
_FLAGS |= {"no": False}
_UP_FLAGS = {*_PLAINLY_UP.split(), "ok", "success", "probesuccess"}
_DOWN_FLAGS = {"down", "failed", "offline", "outage", "fault", "unavailable"}
_NO_VALUE = BLANKS | {"nan"}
_HTTP_STATUS = re.compile(r"[2-5][0-9]{2}")


def flag_meaning(header: str) -> State | None:
    """What 1 or true means under a header such as `up` or `is_down`."""
    key = "".join(word for word in header_words(header) if word != "is")
    return State.UP if key in _UP_FLAGS else State.DOWN if key in _DOWN_FLAGS else None


def is_flag(cells: Iterable[str]) -> bool:
    values = {cell.casefold() for cell in cells} - _NO_VALUE
    return bool(values) and values <= _FLAGS.keys()


def state_fit(header: str, cells: Iterable[str]) -> float:
    """Above 0 if some cells are states; higher if more are, and higher still if they say up and down."""
    values = set(cells)
    found = [state for value in values if (state := _meaning(header, value)) is not None]
    says_up = any(_key(value) in _PLAINLY_UP.split() for value in values)
    return len(found) / max(len(values), 1) + (len(set(found)) > 1) + says_up


def are_all_up(cells: Iterable[str]) -> bool:
    """As in a log of checks that never failed."""
    keys = {_key(cell) for cell in set(cells) if cell.casefold() not in _NO_VALUE}
    return bool(keys) and keys <= {*_PASSES, *_PLAINLY_UP.split()}


def reports_time_up(header: str, values: Sequence[str], may_be_polls: bool) -> bool:
    """Whether rows that have lengths of their own include periods up, and so are not all incidents."""
    keys = {_key(value) for value in values}
    if flag_meaning(header) is not None and is_flag(values):
        # Beside an incident's start, `success` or `failed` may be a remark on its repair.
        is_plain = not {"up", "down", "online", "offline"}.isdisjoint(header_words(header))
        found = {_meaning(header, value) for value in values}
        return (is_plain or may_be_polls) and (len(found) > 1 or found == {State.UP})
    meanings = {_MEANINGS.get(key) for key in keys - {"problem", "open", "firing", "triggered"}}
    is_mixed = State.DOWN in meanings and not keys.isdisjoint(_PASSES)
    is_http = "200" in keys and all(_HTTP_STATUS.fullmatch(value) for value in values if value)
    never_failed = may_be_polls and are_all_up(values)
    return is_mixed or is_http or never_failed or not keys.isdisjoint(_PLAINLY_UP.split())


def are_events(header: str, values: Sequence[str]) -> bool:
    return {State.START, State.END} <= {_meaning(header, value) for value in values}


def may_hide_time_up(header: str, values: Sequence[str]) -> bool:
    """Whether some rows say plainly down, and others something unknown; or a flag varies."""
    if flag_meaning(header) is not None and is_flag(values):
        return len(values) > 1
    says_down = not {"down", "offline", "stopped", "unavailable"}.isdisjoint(map(_key, values))
    return says_down and any(_meaning(header, value) is None for value in values)


def read_states(
    header: str, values: Sequence[str], down_states: str | None, *, has_lengths: bool
) -> tuple[list[State], list[str]]:
    """The state that each distinct value stands for, and a warning that says so unless it is plain.

    Args:
        down_states: The values that mean down, with commas between. The others are then up or unwatched.
        has_lengths: Rows have ends or durations, so one that is not known to be up is an incident.

    Raises:
        Invalid: A value is unknown, or could mean either.
    """
    found = [_meaning(header, value) for value in values]
    if down_states is not None:
        down = {value.strip().casefold() for value in (down_states, *down_states.split(","))}
        if down.isdisjoint(value.casefold() for value in values):
            raise _refusal(f"has none of {quoted(down_states)}, only the {listed('value', list(values))}")
        states = [
            State.DOWN if value.casefold() in down else state if state == State.UNWATCHED else State.UP
            for value, state in zip(values, found, strict=True)
        ]
    else:
        states = _settled(values, found, has_lengths)
    if {_key(value) for value in values} <= {"up", "down", "unknown"}:
        return states, []
    labels = ("up", "down", "not watched", "an outage's start", "an outage's end")
    parts = [
        f"{listed('value', met)} as {label}"
        for state, label in zip(State, labels, strict=True)
        if (met := [value for value, each in zip(values, states, strict=True) if each == state])
    ]
    advice = "" if down_states else " The option down_states changes this."
    return states, [f"The column {quoted(header)} was read with the {'; '.join(parts)}.{advice}"]


def _settled(values: Sequence[str], found: list[State | None], has_lengths: bool) -> list[State]:
    keys = [_key(value) for value in values]
    if has_lengths:
        found = [
            State.DOWN if state is None or key in _OF_A_TICKET else state
            for key, state in zip(keys, found, strict=True)
        ]
    if unknown := [value for value, state in zip(values, found, strict=True) if state is None]:
        raise _refusal(f"has the {listed('value', unknown)}, which may mean up or down")
    bare_starts = {key for key in keys if _MEANINGS.get(key) == State.START}
    if bare_starts and State.END not in found and State.UP not in found and not _STOPS.isdisjoint(keys):
        raise _refusal("has starts and stops, which may be a machine's or its outages'")
    # Beside rows of Up, "Started" is the monitor's own start.
    is_monitor = State.END not in found and not {*_PLAINLY_UP.split(), "ok"}.isdisjoint(keys)
    return [
        State.UP if is_monitor and key in bare_starts else State(state or 0)
        for key, state in zip(keys, found, strict=True)
    ]


def _meaning(header: str, value: str) -> State | None:
    if (flag := _FLAGS.get(value.casefold())) is not None:
        # A bare 0 is up to Nagios and down to Prometheus.
        meaning = flag_meaning(header)
        if meaning is None and value[0].isdigit():
            return None
        return State.UP if flag == (meaning != State.DOWN) else State.DOWN
    if _HTTP_STATUS.fullmatch(value):
        return State.UP if value < "400" else State.DOWN
    words = [word for word in header_words(value) if word not in _SUBJECTS]
    if len(words) == 2 and words[0] in _TROUBLES:
        last = _MEANINGS.get(words[1])
        if words[1] in _STOPS | _OF_A_TICKET:
            return State.END
        return State.START if words[1] in ("open", "opened") else last
    return State.UNWATCHED if value.casefold() in _NO_VALUE else _MEANINGS.get("".join(words))


def _key(value: str) -> str:
    return "".join(word for word in header_words(value) if word not in _SUBJECTS)


def _refusal(complaint: str) -> Invalid:
    return Invalid(
        f"The log's column of states {complaint}. List the values that mean down in the option down_states. "
        "If the rows are whole incidents, give end_column or duration_column.",
        field="down_states",
    )
