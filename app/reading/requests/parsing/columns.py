"""Which column of a table, or key of a JSON object, holds what."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from app.reading.places import suggestion
from app.reading.requests.log import Moment
from app.reading.requests.parsing.rows import Choices
from app.reading.tables import header_words
from app.reading.text import listed, quoted
from app.reading.units import unit_named
from solver.errors import Invalid

# A job that both arrives and starts has waited in between, so the arrivals come first.
_STARTS = (
    "arrival arrivaltime arrivaltimestamp arrivedat arrived receivedat submittime submittedat submitted "
    "enqueuedat queuedat start starttime starttimestamp started startedat received requeststart "
    "requestcreationtime createdat begin begintime"
)
_ENDS = "end endtime endtimestamp endedat finished finishedat finishtime completedat completiontime departure"
_NGINX_CLOCKS = "msec timeiso8601 timelocal"
# Names with their spaces, signs and units taken out. Of two in one table, the earlier is the better.
NAMES = {
    "time": f"{_STARTS} msec timestamp ts datetime time timeiso8601 timelocal eventtime epoch unixtime t "
    f"{_ENDS} date",
    "end": _ENDS,
    "date": "date day",
    "node": "upstreamaddr upstreamhost upstreamaddress node nodename nodeid srvname backendserver server "
    "upstream backend target targetip targetport serviceaddr apibase deployment instance replica worker "
    "machine station provider pod serverid serverip serveraddress backendhost backendaddr backendaddress "
    "backendip upstreamip destinationaddress servername host hostname",
    "node_time": "upstreamresponsetime upstreamtime upstreamlatency upstreamduration targetprocessingtime "
    "backendprocessingtime backendtime backendlatency originduration",
    "response": "responsetime requesttime elapsed latency duration requestduration responseduration "
    "totaltime totallatency totalduration elapsedtime timetaken took rt e2elatency sojourntime "
    "processingtime upstreamservicetime",
    "service": "servicetime exectime executiontime runtime cycletime service",
    "wait": "wait waittime waitingtime queuetime queuewait queued",
    "status": "status statuscode httpstatus responsecode responsestatus httpcode downstreamstatus code "
    "grpcstatus grpccode exitcode outcome result",
    "error": "success ok error failed errormessage exception",
    "id": "requestid reqid xrequestid jobid",
    "node_status": "upstreamstatus",
    "pool": "proxyupstreamname upstreamcluster upstreamname backendname pool cluster modelgroup",
    "path": "path requestpath urlpath uri requesturi url requesturl httppath route endpoint request",
    "input_tokens": "prompttokens inputtokens contexttokens requesttokens inputlength",
    "output_tokens": "completiontokens outputtokens generatedtokens responsetokens outputlength",
}
# These say nothing of whether a table is a request log.
_INCIDENTAL = ("path", "input_tokens", "output_tokens")
_OPTIONS = {
    "time": "time_column",
    "node": "node_column",
    "response": "duration_column",
    "status": "status_column",
    "work": "work_column",
}
_MOMENT = re.compile(r"[\d/.-]{8,10}[ T]\d\d?:\d\d")
DURATIONS = ("node_time", "response", "service", "wait", "connect")


@dataclass(frozen=True)
class Column:
    position: int
    header: str
    name: str
    """The header with no spaces, signs or unit."""
    unit: str | None

    @cached_property
    def last_name(self) -> str | None:
        """A nested key, such as http.latency, also goes by its last part; an HTTP header does not."""
        outer, _, last = self.header.rpartition(".")
        name = column_at(0, last).name
        return None if "header" in outer.casefold() and not name.endswith("requestid") else name

    @property
    def moment(self) -> Moment | None:
        if self.name in _STARTS.split():
            return "start"
        return "end" if self.name in f"{_ENDS} {_NGINX_CLOCKS}".split() else None


def column_at(position: int, header: str) -> Column:
    words, unit = header_words(header), None
    if len(words) > 1 and words[-1] in ("utc", "gmt"):
        words.pop()
    if len(words) > 1 and (unit := unit_named(words[-1])):
        words = words[:-2] if words[-2] == "in" else words[:-1]
    return Column(position, header, "".join(filter(str.isalnum, words)), unit)


@lru_cache(maxsize=256)
def _ranks(names: str) -> dict[str, int]:
    return {name: rank for rank, name in reversed(list(enumerate(names.split())))}


def _rank(column: Column, names: str) -> int | None:
    # HAProxy's TR is the time to receive a request, and its Tr that of the response.
    if column.header.rpartition(".")[2] == "TR":
        return None
    ranks = _ranks(names)
    if column.name in ranks:
        return ranks[column.name]
    return len(names) + ranks[column.last_name] if column.last_name in ranks else None


def score_header(header: Sequence[str], choices: Choices) -> int:
    """How many of a log's columns a row names; 0 if none is a time, or if it holds a time itself."""
    if any(map(_MOMENT.match, header)):
        return 0
    columns = [column_at(*pair) for pair in enumerate(header)]
    roles = {role for role in NAMES for column in columns if _rank(column, NAMES[role]) is not None}
    roles -= set(_INCIDENTAL)
    given = {cell.casefold() for cell in header}
    roles |= {
        role for role, option in _OPTIONS.items() if (getattr(choices, option) or "\n").casefold() in given
    }
    return len(roles) if "time" in roles or len(roles) > 1 else 0


def choose_columns(
    columns: list[Column], cells: Mapping[Column, Sequence[str]], choices: Choices, names: Mapping[str, str]
) -> tuple[dict[str, Column], list[str]]:
    """The column for each role that an option or a header gives one, and warnings.

    Args:
        columns: All of the log's.
        cells: The first of each.
        choices: What the user said.
        names: The headers for each role: `NAMES`, or a product's own.

    Raises:
        Invalid: An option names no column.
    """
    chosen = {
        role: _named(columns, name, option)
        for role, option in _OPTIONS.items()
        if (name := getattr(choices, option))
    }
    skipped: tuple[str, ...] = ("error",) if "status" in chosen else ()
    skipped += () if choices.path else ("path",)
    if given := chosen.get("response"):
        skipped += (*DURATIONS, "end")
        roles = (role for role in ("node_time", "service") if _rank(given, names.get(role, "")) is not None)
        role = next(roles, "response")
        chosen[role] = chosen.pop("response")
    warnings = []
    for role in (role for role in names if role not in chosen and role not in skipped):
        taken = [column for its_role, column in chosen.items() if its_role != "work"]
        ranked = {column: _rank(column, names[role]) for column in columns if column not in taken}
        fitting = sorted(
            (column for column in ranked if ranked[column] is not None), key=lambda c: ranked[c] or 0
        )
        if fitting:
            chosen[role] = fitting[0]
        is_doubtful = names is NAMES and role in ("node", "response") and len(fitting) > 1
        if is_doubtful and not fitting[0].name.startswith("upstream"):
            warnings.append(
                f"Read {quoted(fitting[0].header)} and not {quoted(fitting[1].header)}; "
                f"see the option {_OPTIONS[role]}."
            )
    if "node" in chosen and (port := _port_column(chosen["node"], cells)):
        chosen["port"] = port
    if "node" in chosen and chosen["node"].name in ("host", "hostname") and not choices.node_column:
        warnings.append(
            f"The column {quoted(chosen['node'].header)} was taken to name the node that served the request. "
            "If it names the site or the balancer, give the option node_column."
        )
    return chosen, warnings


def _port_column(node: Column, cells: Mapping[Column, Sequence[str]]) -> Column | None:
    """The port beside a column of hosts, if some host has several."""
    stem = re.sub(r"(?:ip|addr|address|host)$", "", node.name)
    for column in (column for column in cells if column.name == f"{stem}port" and column != node):
        pairs = set(zip(cells[node], cells[column], strict=True))
        if len(pairs) > len(set(cells[node])):
            return column
    return None


def _named(columns: list[Column], name: str, option: str) -> Column:
    for same in (str.__eq__, lambda one, other: header_words(one) == header_words(other)):
        for column in columns:
            if same(column.header, name):
                return column
    headers = [column.header for column in columns]
    advice = suggestion(name, headers) or f" The log has the {listed('column', headers, 12)}."
    raise Invalid(f"{option} is {quoted(name)}, which is not a column.{advice}", field=option)
