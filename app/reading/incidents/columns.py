"""Which columns of an incident log hold the node, the start and the end; and which rows are wanted."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from app.reading.places import suggestion
from app.reading.tables import header_words
from app.reading.text import listed, quoted
from app.reading.units import unit_named
from solver.errors import Invalid

# Words that say nothing about a column's role: "incident_start_time" is a start.
_FILLER = {
    "at",
    "on",
    "time",
    "timestamp",
    "ts",
    "datetime",
    "date",
    "of",
    "in",
    "utc",
    "gmt",
    "unix",
    "epoch",
}
_FILLER |= {"incident", "outage", "downtime", "event", "/"}
# The likelier come first.
_ROLES = {
    "node": "node nodename nodeid server servername host hostname backend machine instance provider "
    "service servicename component system device asset equipment name",
    "start": "start starttime startdate started starts begin began from down downsince wentdown failed "
    "failure opened detected created",
    "end": "end endtime enddate ended ends finish finished stop to until up backup restored recovered "
    "recovery repaired resolved closed",
    "duration": "duration length torepair ttr",
}


@dataclass(frozen=True)
class Column:
    position: int
    header: str
    unit: str | None = None
    day: int | None = None
    """The position of a column of dates, for cells here that give only the time of day."""


def score_header(cells: list[str], named: Mapping[str, str | None]) -> int:
    wanted = {_key(header) for header in named.values() if header}
    return len({_role(cell)[0] for cell in cells} - {None}) + 2 * len(wanted & set(map(_key, cells)))


def choose_columns(header: list[str], named: Mapping[str, str | None]) -> tuple[dict[str, Column], list[str]]:
    """The column for each role that has one, and warnings where there was a choice."""
    columns, warnings = {}, []
    taken = {role: position_of(header, name, f"{role}_column") for role, name in named.items() if name}
    for role in _ROLES:
        ranked = sorted(
            (rank, "date" in header_words(cell), position)
            for position, (cell, (found, rank)) in enumerate(zip(header, map(_role, header), strict=True))
            if found == role and (position not in taken.values() or position == taken.get(role))
        )
        positions = [taken[role]] if role in taken else [position for *_, position in ranked]
        if not positions:
            continue
        days = [position for _, is_date, position in ranked if is_date]
        days += [position for position, cell in enumerate(header) if _key(cell) in ("date", "day")]
        day = (
            next((each for each in days if each != positions[0]), None) if role in ("start", "end") else None
        )
        columns[role] = Column(positions[0], header[positions[0]], _unit(header[positions[0]]), day)
        if others := [header[position] for position in positions[1:] if position != day]:
            if _key(header[positions[0]]) in map(_key, others):
                raise Invalid(f"More than one column is called {quoted(header[positions[0]])}. Keep one.")
            warnings.append(
                f"The {role} was read from the column {quoted(header[positions[0]])}, not the "
                f"{listed('column', others)}. "
                f"The option {role}_column chooses another."
            )
    if "duration" in taken and "end" not in taken:
        columns.pop("end", None)
    _check_complete(header, columns)
    return columns, warnings


def _check_complete(header: list[str], columns: dict[str, Column]) -> None:
    if "start" not in columns and "duration" in columns:
        for position, cell in enumerate(header):
            if _key(cell) in ("date", "time", "timestamp", "datetime"):
                earlier = columns.get("start")
                columns["start"] = Column(position, cell, day=earlier.position if earlier else None)
    for role, found in (("start", {"start"}), ("end", {"end", "duration"})):
        if not found & columns.keys():
            raise Invalid(
                f"No column gives each incident's {role}; the log has the {listed('column', header, 12)}. "
                f"Name it with the option {role}_column.",
                field=f"{role}_column",
            )


def position_of(header: list[str], name: str, option: str) -> int:
    keys = [_key(cell) for cell in header]
    if name in header or _key(name) in keys:
        return header.index(name) if name in header else keys.index(_key(name))
    advice = suggestion(name, header) or f" It has the {listed('column', header, 12)}."
    raise Invalid(f"The option {option} names no column of the log: {quoted(name)}.{advice}", field=option)


def row_filter(header: list[str], condition: str) -> Callable[[list[str]], bool]:
    """`COLUMN=A,B` keeps the rows with one of these values, and `COLUMN!=A,B` the others. Case is ignored."""
    if not (match := re.fullmatch(r"([^=]+?)(!?)==?(.*)", condition, re.DOTALL)):
        raise Invalid(
            f"The option where must be like impact=major,critical or impact!=none, not {quoted(condition)}.",
            field="where",
        )
    position = position_of(header, match[1].strip(), "where")
    values = {value.strip().casefold() for value in (match[3], *match[3].split(","))}
    excluding = bool(match[2])
    return lambda cells: (cells[position].casefold() in values) != excluding


def _key(header: str) -> str:
    return "".join(header_words(header))


def _unit(header: str) -> str | None:
    words = header_words(header)
    return unit_named(words[-1]) if words and words[-1] != "m" else None


def _role(header: str) -> tuple[str | None, int]:
    """The role that a header suggests, and its rank among the headers for that role."""
    words = header_words(header)
    unit = _unit(header)
    key = "".join(word for word in (words[:-1] if unit else words) if word not in _FILLER)
    if not key and (words[:1] == ["downtime"] or words[-1:] in (["seconds"], ["minutes"], ["hours"])):
        return "duration", len(_ROLES["duration"])
    for role, names in _ROLES.items():
        if key in (known := names.split()):
            return role, known.index(key)
    return None, 0
