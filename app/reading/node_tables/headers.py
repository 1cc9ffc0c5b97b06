"""What one header of a node table says: a field, and a unit."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum

from app.reading.money import split_currency
from app.reading.schema import BALANCER_FIELDS, NodeDocument
from app.reading.tables import header_words
from app.reading.units import read_rate, unit_named
from solver.errors import Invalid

# Columns that are not fields of a node: the rate of all its servers together, its stage of a pipeline, and
# the places in front of it on a production line.
NODE_RATE, STAGE, BUFFER = "node_rate", "stage", "buffer"
DEGRADED_PARTS = ("degraded.speed", "degraded.mttf", "degraded.mttr")
PRICES = ("cost", "cost_per_job")
# A row lists no members, and a column called Kind or Weights has its everyday meaning.
NODE_FIELDS = tuple(
    field for field in NodeDocument.model_fields if field not in ("kind", "names", "addresses", "weights")
)
POOL_FIELDS = (*BALANCER_FIELDS, "load_profile")
TIMES = (
    "service_time",
    "mttf",
    "mtbf",
    "mttr",
    "detection_delay",
    "timeout",
    "rate_window",
    *DEGRADED_PARTS[1:],
)
RATES = ("service_rate", "failure_rate", "repair_rate", "max_rate", "measured_up_to", "cost", NODE_RATE)
TEXTS = (
    *("name", "address", "description", "on_failure", "accepts_when_down", "model", "service_shape"),
    *("dispatch", "balancer", "load_profile", "retry_posts", "slowdown", "degraded", STAGE, BUFFER),
)


class Match(IntEnum):
    """How surely a header names its field."""

    EXACT = 0
    SYNONYM = 1
    LOOSE = 2
    """An everyday word with other meanings too. It is used only where nothing surer gives the figure."""


_SYNONYMS = {
    "name": "node nodename server servername host hostname backend machine provider instance",
    "service_time": "meanservicetime averageservicetime avgservicetime processingtime",
    "mttf": "meantimetofailure",
    "mtbf": "meantimebetweenfailures",
    "mttr": "meantimetorepair meantimetorecovery meantimetorestore repairtime meanrepairtime",
    "availability": "uptime",
    "weight": "currentweight weights",
    "address": "ip ipaddress url endpoint",
    "count": "quantity qty",
}
_PERIODS = {"hourly": "h", "daily": "d", "weekly": "w", "monthly": "mo", "yearly": "y", "annual": "y"}
_JOBS = "job req request call part piece pc unit item"
_COUNTS = "count replicas instances nodes pods machines quantity qty"
_RATE_UNITS = ("rps", "qps", "tps", "rpm", "qpm", "rph")
# For each field: what may stand before its word, the words, and what may stand after.
_LOOSE = {
    "name": ("unit node server host machine", "id uid", ""),
    "servers": (
        "max maximum num no noof numberof n worker parallel",
        "workers threads slots concurrency parallelism processes workercount threadcount slotcount "
        "concurrentrequests concurrentjobs servers",
        "count limit",
    ),
    "service_time": (
        "mean avg average",
        "latency cycletime responsetime processtime processingtime requesttime handlingtime",
        "mean avg average",
    ),
    NODE_RATE: ("max maximum peak total rated", f"speed capacity throughput {' '.join(_RATE_UNITS)}", ""),
    "availability": ("uptime availability", "sla slo", "uptime availability"),
    "max_rate": ("", "quota ratelimit rpmlimit rpslimit", ""),
    "rate_window": ("quota ratelimit", "window", ""),
    "measured_up_to": ("max highest peak", "testedupto measuredrate testedrate measuredload testedload", ""),
    "service_cv": ("", "cycletimecv servicetimecv processtimecv processingtimecv latencycv", ""),
    "cores": ("num no noof numberof n cpu", "cores cpus vcpu vcpus vcores processors cpucount", "count"),
    "degraded.speed": ("", "slowspeed slowsto", ""),
    "degraded.mttf": ("", "slowevery", ""),
    "degraded.mttr": ("", "slowfor", ""),
    "cost": (f"{' '.join(_PERIODS)} running operating machine node instance ondemand", "cost price", ""),
    "cost_per_job": ("", "costper priceper", _JOBS),
    "count": ("current", "replicas", ""),
    "min_count": ("", "min minimum", _COUNTS),
    "max_count": ("", "max maximum", _COUNTS),
    STAGE: ("process production", "stage step operation", "name no number"),
    BUFFER: ("input", "buffer", "size capacity places"),
}
_FIELDS = (*NODE_FIELDS, *POOL_FIELDS, *DEGRADED_PARTS, STAGE)
# These are only the start of a header, as in "Min replicas".
_INCOMPLETE = ("min", "minimum", "max", "maximum", "costper", "priceper", "window")
_KNOWN = {
    before + word + after: (field, Match.LOOSE)
    for field, (befores, words, afters) in _LOOSE.items()
    for before in ("", *befores.split())
    for word in words.split()
    for after in ("", *afters.split())
    if before + word + after not in _INCOMPLETE
}
_KNOWN |= {f"{period}rate": ("cost", Match.LOOSE) for period in ("hourly", "daily")}
_KNOWN |= {word: (field, Match.SYNONYM) for field, words in _SYNONYMS.items() for word in words.split()}
_KNOWN |= {re.sub("[_.]", "", field): (field, Match.EXACT) for field in _FIELDS}

_PERCENTILE = re.compile(
    r"(?<![a-z0-9])(?:p ?([0-9]{1,2})(?:[._,]?(9+|5))?"
    r"|([0-9]{1,2})(?:\.([0-9]))?th(?:[ _]p(?:ercentile|ct))?|median)(?![0-9])",
    re.IGNORECASE,
)
_OF_ONE_SERVER = re.compile(r" ?(?:\b(?:per|a|each)|/) (?:server|worker|thread|slot|process|core)\b")
_PER_NODE = (*RATES, "servers", "cores", "service_time")
_PER_SERVER = tuple(field for field in _PER_NODE if field not in ("cost", "cores", "measured_up_to"))
_OF_THE_NODE = re.compile(r" ?(?:\b(?:per|a|each)|/) (?:node|host|instance)\b")


@dataclass(frozen=True)
class Column:
    position: int
    header: str
    field: str
    """A node's or the pool's field, `NODE_RATE`, or a percentile of the service time such as p99."""
    unit: str | None
    """What follows a bare number in this column; None if the rest of the header is not understood."""
    match: Match
    says_whose: bool = False
    """Whether the header tells one server's figure from the whole node's."""
    currency: str | None = None
    """Of the prices in this column that name none."""

    @property
    def is_percentile(self) -> bool:
        return self.field[1].isdigit()


def score_header(cells: list[str]) -> int:
    """How many fields a row would give, were it the header."""
    return len({column.field for column in recognised(cells) if column.unit is not None} - {BUFFER})


def recognised(headers: list[str]) -> list[Column]:
    """Each header that begins with a known word, even if its unit is not understood."""
    columns = (_percentile(*each) or _price_column(*each) or _column(*each) for each in enumerate(headers))
    return [column for column in columns if column]


def unit_of(field: str, words: list[str]) -> str | None:
    """The unit that these words give the field: empty for no words, and None if they are no unit of it."""
    words = words[1:] if words[:1] == ["in"] else words
    rest = " ".join(words)
    if not rest:
        return ""
    if field in TIMES or field[1].isdigit():
        # A lone "m" has lost its case, and might be months.
        word = re.sub(r" (?:/|per) (?:job|req|request|part|piece|pc|unit|item)$", "", rest.removeprefix("/ "))
        return None if word == "m" and field != "mttr" else unit_named(word)
    if field == "cost" and rest in _PERIODS:
        return f"/ {_PERIODS[rest]}"
    if field in RATES:
        with suppress(Invalid):
            read_rate(f"1 {rest.removeprefix('1 ')}")
            return rest.removeprefix("1 ")
    if field in ("availability", "weight", "degraded.speed") and rest in ("%", "pct", "percent"):
        return "%"
    if field == BUFFER:
        return ""
    if field in ("servers", "cores") and rest in (
        "max",
        "total",
        "count",
        "n",
        "no",
        "number",
        "pcs",
        "level",
    ):
        return ""
    return None


def _price_column(position: int, header: str) -> Column | None:
    """As in "Cost ($/h)", "Price per request (EUR)" and "USD per hour"."""
    currency, rest = split_currency(header[:200].replace("_", " "))
    if not currency:
        return None
    named, unnamed = (_column(position, text) for text in (str(rest), f"price {rest}"))
    column = named if named and named.field in PRICES else unnamed
    if not column or (column is unnamed and (column.unit is None or not header_words(str(rest)))):
        return None
    return replace(column, header=header, currency=currency)


def _column(position: int, header: str) -> Column | None:
    text = " ".join(header_words(header)[:12])
    words = re.sub(r"^(cost|price) / (?=\w)", r"\1 per ", text).split()
    for length in range(len(words), 0, -1):
        if known := _KNOWN.get("".join(words[:length])):
            field, match = known
            own_unit = [word for word in words[:length] if word in _RATE_UNITS or word in _PERIODS]
            return _with_unit(Column(position, header, field, None, match), words[length:], own_unit)
    # A unit alone, such as "parts per hour".
    column = _with_unit(Column(position, header, NODE_RATE, None, Match.LOOSE), words, [])
    return column if column.unit and text[0].isalpha() else None


def _with_unit(column: Column, words: list[str], own_unit: list[str]) -> Column:
    rest, of_one_server = _OF_ONE_SERVER.subn("", " ".join(words))
    rest, of_the_node = _OF_THE_NODE.subn("", rest)
    field = column.field
    if field == NODE_RATE and of_one_server:
        field = "service_rate"
    elif field == "service_rate" and of_the_node:
        field = NODE_RATE
    elif (of_one_server and field not in _PER_SERVER) or (of_the_node and field not in _PER_NODE):
        return column
    unit = unit_of(field, rest.split() or own_unit)
    return replace(column, field=field, unit=unit, says_whose=bool(of_one_server or of_the_node))


def _percentile(position: int, header: str) -> Column | None:
    """As in p99, "p50 (ms)", latency_p99_ms and "Median service time"."""
    if not (found := _PERCENTILE.search(header[:200])):
        return None
    percent = float(f"{found[1] or found[3] or 50}.{found[2] or found[4] or 0}")
    rest = f"{header[: found.start()]} {header[found.end() :]}"
    named = _column(position, rest)
    if not percent or (named and named.field != "service_time"):
        return None
    unit = named.unit if named else unit_of("service_time", header_words(rest))
    return Column(position, header, f"p{percent:g}", unit, Match.LOOSE)
