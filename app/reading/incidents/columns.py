"""Which columns of an incident log hold the node, the times and the state; and which rows are wanted."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from app.reading.incidents.content import roles_by_content
from app.reading.incidents.states import MAX_STATES, flag_meaning, is_flag, state_fit
from app.reading.places import suggestion
from app.reading.tables import header_words
from app.reading.text import listed, quoted
from app.reading.units import unit_named
from solver.arrays import Flags
from solver.errors import Invalid

Named = Mapping[str, str | None]
"""The header that is asked for, by role."""

# Words that say nothing about a column's role: "incident_start_time" is a start.
_FILLER = {"at", "on", "time", "timestamp", "ts", "datetime", "date", "of", "in", "utc", "gmt", "unix"}
_FILLER |= {"epoch", "incident", "outage", "downtime", "event", "/"}
_TROUBLES = ("fault", "failure", "down", "problem", "alert", "alarm", "stop", "stoppage", "breakdown")
# The likelier come first. A check is one of several things watched on a node, each with states of its own.
_ROLES = {
    "node": "node nodename nodeid server servername host hostname backend machine instance provider "
    "service servicename component system device asset equipment name monitor monitorname friendlyname "
    "componentname machinename machineid serverid hostid endpoint",
    "start": "start starttime startdate started starts begin began from down downsince wentdown failed "
    "failure opened detected created open triggered",
    "end": "end endtime enddate ended ends finish finished stop to until up backup restored recovered "
    "recovery repaired restarted resumed resolved closed close cleared rclock",
    "duration": "duration length torepair ttr toresolve",
    "time": "clock when checked changed occurred logged",
    "state": "state status newstate newstatus type eventtype action transition kind result value",
    "check": "check checkname alertname trigger triggerid fingerprint alertid faultid",
}
_TIMES = {"time", "timestamp", "ts", "datetime", "date", "day", "epoch", "at"}
_OWN_ROLES = {"event": "state", "incidentid": "check", "outageid": "check", "incident": "check"}
# In JSON, labels.instance is an instance and service.summary is a service.
_WRAPPING = re.compile(r"^(?:labels|metric|tags|fields|attributes)\.|(?<=[a-z])\.(?:summary|name)$")
_BARE_DATE = re.compile(
    r"[0-9]{1,4}([-/.]) ?[0-9]{1,2}\1 ?[0-9]{1,4}|(?:19|20)[0-9]{2}[01][0-9][0-3][0-9]"
    r"|(?:[A-Za-z]+,? )?(?:[0-9]{1,2}[a-z]{0,2}[ -][A-Za-z]{3,9}|[A-Za-z]{3,9}\.? [0-9]{1,2}[a-z]{0,2})"
    r",?[ -][0-9]{2,4}"
)


@dataclass(frozen=True)
class Column:
    position: int
    header: str
    unit: str | None = None
    day: int | None = None
    """The position of a column of dates, for cells here that give only the time of day."""


def score_header(cells: list[str], named: Named) -> int:
    """The number of roles that a row's cells name; one that an option asks for counts double."""
    wanted = {_key(header) for header in named.values() if header}
    return len(roles_in(cells)) + 2 * len(wanted & set(map(_key, cells)))


def is_time_of_row(column: Column) -> bool:
    """Whether it is headed as a moment, such as `timestamp`, and not as a start."""
    return _role(column.header)[0] == "time"


def roles_in(header: Sequence[str]) -> set[str]:
    return {role for role, _ in map(_role, header) if role}


def choose_columns(
    header: list[str], named: Named, sample: Sequence[list[str]]
) -> tuple[dict[str, Column], list[str]]:
    """The column for each role that has one, and warnings where there was a choice.

    There is always a start, which in a log of states is the time of each row; and an end, a duration or a
    state.

    Args:
        sample: Each column's first cells.

    Raises:
        Invalid: A column that is needed or named is missing, or is there twice.
    """
    taken = {role: position_of(header, name, f"{role}_column") for role, name in named.items() if name}
    ranked: dict[str, list[int]] = {role: [] for role in _ROLES}
    for position in sorted(range(len(header)), key=lambda at: (_role(header[at])[1], _is_date(header[at]))):
        role = _role(header[position])[0]
        if role and (position not in taken.values() or position == taken.get(role)):
            ranked[role].append(position)
    if "state" not in taken:
        ranked["state"] = _state_columns(header, ranked, taken, sample)
    by_content = roles_by_content(
        header, sample, {role: [taken[role]] if role in taken else ranked[role] for role in ranked}
    )
    warnings = [f"The column {quoted(header[at])} was read as the {role}." for role, at in by_content.items()]
    ranked["check"] = [at for at in ranked["check"] if at not in by_content.values()]
    ranked.update({role: [at] for role, at in by_content.items()})
    if ranked["time"]:
        ranked["start"] = [at for at in ranked["start"] if any(map(str.isdigit, "".join(sample[at])))]
    if "end" not in taken:
        has_start = bool(ranked["start"]) or "start" in taken
        ranked["end"] = [] if "duration" in taken else _end_columns(header, ranked, has_start, sample)
    if ranked["end"] and _only_days(ranked["time"], sample):
        ranked["time"] = []
    ranked["start"] = ranked["start"] or ranked["time"]
    if ranked["end"] or "end" in taken:
        ranked["duration"] = []
    ranked["check"] = (ranked["check"] + [at for at in ranked["node"][1:] if _key(header[at]) == "service"])[
        :1
    ]
    columns = {}
    for role in ("node", "start", "end", "duration", "state", "check"):
        if not (positions := [taken[role]] if role in taken else ranked[role]):
            continue
        column = Column(positions[0], header[positions[0]], _unit(header[positions[0]]))
        if role in ("start", "end"):
            days = [at for at in ranked[role] if _is_date(header[at])]
            days += [at for at, cell in enumerate(header) if _key(cell) in ("date", "day")]
            column = replace(column, day=next((at for at in days if at != column.position), None))
        columns[role] = column
        if others := [header[position] for position in positions[1:] if position != column.day]:
            if _key(column.header) in map(_key, others):
                raise Invalid(f"More than one column is called {quoted(column.header)}. Keep one.")
            warnings.append(
                f"The {role} was read from the column {quoted(column.header)}, not the "
                f"{listed('column', others)}. The option {role}_column chooses another."
            )
    _check_complete(header, columns)
    return columns, warnings


def _state_columns(
    header: list[str], ranked: dict[str, list[int]], taken: dict[str, int], sample: Sequence[list[str]]
) -> list[int]:
    """The column whose values look most like states, if any does. It may be one like `up`, of 0 and 1."""
    for at, cell in enumerate(header):
        if flag_meaning(cell) is not None and at not in taken.values() and is_flag(sample[at]):
            others = {role: [each for each in ranked[role] if each != at] for role in ranked}
            if others["time"] or (others["start"] and _role(cell)[0] != "end"):
                ranked.update(others)
                ranked["state"].append(at)
    candidates = [at for at in ranked["state"] if len(set(sample[at])) <= MAX_STATES]
    return sorted(candidates, key=lambda at: -state_fit(header[at], sample[at]))[:1]


def _end_columns(
    header: list[str], ranked: dict[str, list[int]], has_start: bool, sample: Sequence[list[str]]
) -> list[int]:
    """The fullest first; none where a duration says more, as it does than a date with no time."""
    ends = ranked["end"]
    if ranked["duration"]:
        ends = [
            at
            for at in ends
            if any(cell[:1].isdigit() or is_bare_date(cell) or ":" in cell for cell in sample[at])
        ]
        if _only_days(ends, sample) or (not has_start and _only_days(ranked["time"], sample)):
            return []
    if any(_is_date(header[at]) for at in ends):
        return ends
    return sorted(ends, key=lambda at: -sum(any(map(str.isdigit, cell)) for cell in sample[at]))


def _only_days(positions: list[int], sample: Sequence[list[str]]) -> bool:
    return all(is_bare_date(cell) for at in positions for cell in sample[at] if cell)


def is_bare_date(cell: str) -> bool:
    return bool(_BARE_DATE.fullmatch(cell))


def _check_complete(header: list[str], columns: dict[str, Column]) -> None:
    for role, found in (("start", {"start"}), ("end", {"end", "duration", "state"})):
        if not found & columns.keys():
            others = ", or state_column if each row gives a state" if role == "end" else ""
            raise Invalid(
                f"No column gives each incident's {role}; the log has the {listed('column', header, 12)}. "
                f"Name it with the option {role}_column{others}.",
                field=f"{role}_column",
            )


def position_of(header: list[str], name: str, option: str) -> int:
    """The column with this header, or else with this number from 1. Raises Invalid if there is none."""
    for keys, key in (
        (header, name),
        ([_key(cell) for cell in header], _key(name)),
        ([str(position + 1) for position in range(len(header))], name.strip()),
    ):
        if key in keys:
            return keys.index(key)
    advice = suggestion(name, header) or f" It has the {listed('column', header, 12)}."
    raise Invalid(f"The option {option} names no column of the log: {quoted(name)}.{advice}", field=option)


class RowFilter:
    """`COLUMN=A,B` keeps the rows with one of these values, and `COLUMN!=A,B` the others. Case is ignored."""

    def __init__(self, header: list[str], condition: str) -> None:
        if not (match := re.fullmatch(r"([^=]+?)(!?)==?(.*)", condition, re.DOTALL)):
            raise Invalid(
                "The option where must be like impact=major,critical or impact!=none, "
                f"not {quoted(condition)}.",
                field="where",
            )
        self.position = position_of(header, match[1].strip(), "where")
        self.values = {value.strip().casefold() for value in (match[3], *match[3].split(","))}
        self.excluding = bool(match[2])

    def passes(self, cells: list[str]) -> Flags:
        listed_here = np.fromiter(map(self.values.__contains__, map(str.casefold, cells)), bool, len(cells))
        return ~listed_here if self.excluding else listed_here


def _key(header: str) -> str:
    return "".join(header_words(header))


def _is_date(header: str) -> bool:
    return not {"date", "day"}.isdisjoint(header_words(header))


def _unit(header: str) -> str | None:
    words = header_words(header)
    if not words or words == ["day"]:
        return None
    word = words[0] if words[1:2] == ["to"] and unit_named(words[0]) else words[-1]
    return unit_named(word) if word != "m" else None


def _role(header: str) -> tuple[str | None, int]:
    """The role that a header suggests, and its rank among the headers for that role."""
    return _role_of_short(header[:200])


@lru_cache(maxsize=4_096)
def _role_of_short(header: str) -> tuple[str | None, int]:
    words, unit = header_words(_WRAPPING.sub("", header)), _unit(header)
    telling = [word for word in words if word not in _FILLER and not (unit and unit_named(word) == unit)]
    key = "".join(telling)
    if role := _OWN_ROLES.get("".join(words)):
        return role, 0
    is_downtime = words[:1] == ["downtime"] or (unit and "".join(words[:2]) == "downtime")
    if is_downtime and key in ("", "down"):
        return "duration", len(_ROLES["duration"])
    if not key and words[-1:] in (["seconds"], ["minutes"], ["hours"]) and not _TIMES & {*words} - {"time"}:
        return "duration", len(_ROLES["duration"])
    if key in ("", "day") and not _TIMES.isdisjoint(words):
        return "time", 0
    for role, names in _ROLES.items():
        known = names.split()
        if key in known:
            return role, known.index(key)
        if role != "node" and len(telling) == 2 and telling[0] in _TROUBLES and telling[1] in known:
            return role, len(known) + known.index(telling[1])
    return None, 0
