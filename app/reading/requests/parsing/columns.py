"""Which column of a table, or key of a JSON object, holds what."""

from collections.abc import Sequence
from dataclasses import dataclass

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
_NAMES = {
    "time": f"{_STARTS} msec timestamp ts datetime time timeiso8601 timelocal eventtime epoch unixtime t "
    f"{_ENDS} date",
    "end": _ENDS,
    "date": "date day",
    "node": "upstreamaddr upstreamhost upstreamaddress node nodename nodeid srvname backendserver server "
    "upstream backend target targetport serviceaddr apibase deployment instance replica worker machine "
    "station provider pod serverid serverip serveraddress backendhost backendaddr backendaddress backendip "
    "upstreamip destinationaddress servername host hostname",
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
}
_RANKS = {role: {name: rank for rank, name in enumerate(names.split())} for role, names in _NAMES.items()}
_OPTIONS = {
    "time": "time_column",
    "node": "node_column",
    "response": "duration_column",
    "status": "status_column",
    "work": "work_column",
}
DURATIONS = ("node_time", "response", "service", "wait")


@dataclass(frozen=True)
class Column:
    position: int
    header: str
    name: str
    """The header with no spaces, signs or unit."""
    unit: str | None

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


def _rank(column: Column, role: str) -> float | None:
    """A nested key, such as http.latency, also goes by its last part."""
    ranks = _RANKS[role]
    if column.name in ranks:
        return ranks[column.name]
    last = column_at(0, column.header.rpartition(".")[2]).name
    return len(ranks) + ranks[last] if last in ranks else None


def score_header(header: Sequence[str], choices: Choices) -> int:
    """How many of a log's columns a row names; 0 if none is a time."""
    columns = [column_at(*pair) for pair in enumerate(header)]
    roles = {role for role in _NAMES for column in columns if _rank(column, role) is not None}
    given = {cell.casefold() for cell in header}
    roles |= {
        role for role, option in _OPTIONS.items() if (getattr(choices, option) or "\n").casefold() in given
    }
    return len(roles) if "time" in roles or len(roles) > 1 else 0


def choose_columns(header: Sequence[str], choices: Choices) -> tuple[dict[str, Column], list[str]]:
    """The column for each role that the log fills, and warnings.

    Raises:
        Invalid: An option names no column, or there is no column of times.
    """
    columns = [column_at(*pair) for pair in enumerate(header)]
    chosen = {
        role: _named(columns, name, option)
        for role, option in _OPTIONS.items()
        if (name := getattr(choices, option))
    }
    skipped: tuple[str, ...] = ("error",) if "status" in chosen else ()
    if given := chosen.get("response"):
        skipped += (*DURATIONS, "end")
        role = next((role for role in ("node_time", "service") if _rank(given, role) is not None), "response")
        chosen[role] = chosen.pop("response")
    warnings = []
    for role in (role for role in _NAMES if role not in chosen and role not in skipped):
        taken = [column for its_role, column in chosen.items() if its_role != "work"]
        ranked = {column: _rank(column, role) for column in columns if column not in taken}
        fitting = sorted(
            (column for column in ranked if ranked[column] is not None), key=lambda c: ranked[c] or 0
        )
        if fitting:
            chosen[role] = fitting[0]
        if role in ("node", "response") and len(fitting) > 1 and not fitting[0].name.startswith("upstream"):
            warnings.append(
                f"Read {quoted(fitting[0].header)} and not {quoted(fitting[1].header)}; "
                f"see the option {_OPTIONS[role]}."
            )
    if "time" not in chosen:
        raise Invalid(
            f"No column of times was found among the {listed('column', list(header), 12)}. "
            "Name it with the option time_column.",
            field="time_column",
        )
    if "node" in chosen and chosen["node"].name in ("host", "hostname") and not choices.node_column:
        warnings.append(
            f"The column {quoted(chosen['node'].header)} was taken to name the node that served the request. "
            "If it names the site or the balancer, give the option node_column."
        )
    return chosen, warnings


def _named(columns: list[Column], name: str, option: str) -> Column:
    for same in (str.__eq__, lambda one, other: header_words(one) == header_words(other)):
        for column in columns:
            if same(column.header, name):
                return column
    headers = [column.header for column in columns]
    advice = suggestion(name, headers) or f" The log has the {listed('column', headers, 12)}."
    raise Invalid(f"{option} is {quoted(name)}, which is not a column.{advice}", field=option)
