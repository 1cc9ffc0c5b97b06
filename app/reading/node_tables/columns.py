"""Which column gives each field, judged from the headers and from the cells under them."""

import re
from collections.abc import Sequence

from app.reading.money import split_currency
from app.reading.node_tables.headers import (
    BUFFER,
    DEGRADED_PARTS,
    NODE_FIELDS,
    NODE_RATE,
    PRICES,
    RATES,
    STAGE,
    TEXTS,
    TIMES,
    Column,
    Match,
    recognised,
    unit_of,
)
from app.reading.places import suggestion
from app.reading.tables import BLANKS, header_words
from app.reading.text import listed, quoted
from app.reading.units import is_plain_number, unit_of_rate, unit_of_time
from solver.errors import Invalid

Rows = Sequence[list[str]]

_NUMBER_FIRST = re.compile(r"[+\-\u2212]?[.,]?[0-9]|PT?[0-9]")
_ONE_OVER_A_UNIT = re.compile(r"[(\[]?1 ?/ ?[^\W\d]+[)\]]?")
_PER = re.compile(r"/|\b(?:per|an?)\b", re.IGNORECASE)
_FAILURES, _REPAIRS = {"failure_rate", "mttf", "mtbf"}, {"repair_rate", "mttr"}
# A table that does without these is still right about the rest, so a puzzling header is only warned of.
_OPTIONAL = ("max_rate", "model", "timeout", "detection_delay", "retries", "dispatch", "balancer")
# Tables often have such columns in another sense, as a "Cost" of "high", so their cells must fit too.
_EVERYDAY = (
    *(*PRICES, "cores", "slowdown", "degraded", *DEGRADED_PARTS, "measured_up_to", "rate_window"),
    *("min_count", "max_count", STAGE, BUFFER),
)


def with_units(header: list[str], row: list[str], number: int) -> list[str] | None:
    """If `row` holds units, the header with each unit added to its column; else None."""
    columns = recognised(header)
    cells = {
        column: cell
        for column in columns
        if column.field not in TEXTS and (cell := row[column.position]).casefold() not in BLANKS
    }
    if any(_is_figure(cell) and not _ONE_OVER_A_UNIT.fullmatch(cell) for cell in cells.values()):
        return None
    units = {column: unit_of(column.field, header_words(_amount(cell))) for column, cell in cells.items()}
    names = [row[column.position].casefold().strip("()[]") for column in columns if column.field == "name"]
    is_labelled = bool(names) and names[0] in (*BLANKS, "unit", "units")
    # "1/s" is also a rate.
    if not any(unit and (is_labelled or not cells[column][0].isdigit()) for column, unit in units.items()):
        return None
    merged = list(header)
    for column, unit in units.items():
        if column.unit and unit and column.unit != unit and not _same_rate_unit(column.unit, unit):
            raise _refusal(
                number, f"{quoted(cells[column])} contradicts the unit in {quoted(column.header)}."
            )
        if not column.unit and (unit or column.field in (*TIMES, *RATES, *PRICES) or column.is_percentile):
            merged[column.position] += f" ({cells[column].strip('()[]')})"
    return merged


def choose_columns(header: list[str], number: int, rows: Rows) -> tuple[dict[str, Column], list[str]]:
    """The column of each field, and warnings about the others. `number` is the header's row.

    Raises:
        Invalid: Two columns give one field, or a figure's unit is not understood.
    """
    chosen: dict[str, Column] = {}
    for column in sorted(recognised(header), key=lambda each: (each.unit is None, each.match)):
        first = chosen.get(column.field)
        if column.unit is None:
            if not first and _is_needed(column, chosen):
                raise _refusal(
                    number,
                    f"the column {quoted(column.header)} looks like {_shown(column.field)}, but the rest is "
                    'not its unit. Write it as in "MTTR (min)" or "Service rate (1/s)", or rename it.',
                )
        elif (column.match is Match.LOOSE or column.field in _EVERYDAY) and not _holds_its_kind(column, rows):
            continue
        elif not first:
            chosen[column.field] = column
        elif _are_rivals(first, column) and not _is_outranked(column, chosen):
            both = f"{quoted(first.header)} and {quoted(column.header)}"
            raise _refusal(number, f"{both} both give {_shown(column.field)}. Keep one.")
    chosen = {field: column for field, column in chosen.items() if not _is_outranked(column, chosen)}
    warnings, explained = _drop_doubtful(chosen, rows)
    used = {column.position for column in (*chosen.values(), *explained)}
    others = [position for position, title in enumerate(header) if title and position not in used]
    if "name" not in chosen and (naming := _naming_column(header, others, chosen, rows)):
        chosen["name"] = naming
        others = [position for position in others if position != naming.position]
        warnings.append(f"The nodes were named from the column {quoted(naming.header)}.")
    return chosen, _ignored([header[position] for position in others], chosen) + warnings


def gives_speed(columns: dict[str, Column]) -> bool:
    """Whether these columns hold some form of the nodes' speed."""
    return _has_time(columns) or bool(columns.keys() & {"service_rate", NODE_RATE})


def _refusal(number: int, complaint: str) -> Invalid:
    return Invalid(f"Row {number}: {complaint}", row=number)


def _shown(field: str) -> str:
    return "the speed" if field == NODE_RATE else field


def _amount(cell: str) -> str:
    return str(split_currency(cell)[1])


def _is_figure(cell: str) -> bool:
    return bool(_NUMBER_FIRST.match(_amount(cell)))


def _same_rate_unit(one: str, other: str) -> bool:
    return (unit := unit_of_rate(f"1 {one}")) is not None and unit == unit_of_rate(f"1 {other}")


def _filled(column: Column, rows: Rows) -> list[str]:
    return [cell for row in rows if (cell := row[column.position]).casefold() not in BLANKS]


def _has_time(chosen: dict[str, Column]) -> bool:
    return "service_time" in chosen or sum(column.is_percentile for column in chosen.values()) > 1


def _is_needed(column: Column, chosen: dict[str, Column]) -> bool:
    """Whether to refuse, rather than ignore, a column whose header is only partly understood."""
    if column.match is Match.LOOSE:
        is_speed = column.is_percentile or column.field in ("service_time", NODE_RATE)
        return is_speed and not gives_speed(chosen)
    if column.field in _OPTIONAL + _EVERYDAY:
        return False
    return column.field in TIMES + RATES or bool(re.search(r"[(\[]", column.header))


def _holds_its_kind(column: Column, rows: Rows) -> bool:
    """An SLA of "gold" or of "200ms" is no availability. A column with a few bad cells is still used."""
    cells = _filled(column, rows)
    if column.field == "name":
        return len(set(cells)) == len(rows)
    if column.field == "availability":
        return any(_NUMBER_FIRST.match(cell) and not unit_of_time(cell) for cell in cells)
    if column.field in ("slowdown", "degraded"):
        return any(re.search(r"[0-9]", cell) and re.search(r"[:=]|speed", cell, re.I) for cell in cells)
    if column.field == "cores" and column.match is Match.LOOSE:
        figures = [cell.replace(",", ".") for cell in cells]
        return bool(cells) and all(is_plain_number(each) and float(each) >= 1 for each in figures)
    if column.field in _EVERYDAY and column.field not in TEXTS:
        return any(map(_is_figure, cells))
    return bool(cells) or column.is_percentile


def _are_rivals(first: Column, second: Column) -> bool:
    """A table may well have both a host and a node, or both an IP and a URL; the first is used."""
    may_repeat = first.match is not Match.EXACT and first.field in ("name", "address", *_EVERYDAY)
    return first.match is second.match and not may_repeat


def _is_outranked(column: Column, chosen: dict[str, Column]) -> bool:
    """Whether surer columns give what this everyday word would."""
    sure = {field for field, each in chosen.items() if each.match is not Match.LOOSE}
    if column.field == NODE_RATE:
        return "service_rate" in chosen or (
            _has_time(chosen) and bool(chosen.keys() & {"servers", "slowdown"})
        )
    if column.match is not Match.LOOSE:
        return False
    if column.field == "count":  # Replicas may be copies of data, unless they have a range.
        return not chosen.keys() & {"min_count", "max_count"}
    if column.field in ("service_time", "service_rate"):
        return bool(sure & {"service_time", "service_rate"})
    return column.field == "availability" and bool(sure & _FAILURES and sure & _REPAIRS)


def _drop_doubtful(chosen: dict[str, Column], rows: Rows) -> tuple[list[str], list[Column]]:
    """Take out the columns that would need a guess. Returns why, and those columns."""
    reasons = {}
    rate, promise = chosen.get(NODE_RATE), chosen.get("availability")
    if rate and _has_time(chosen) and not rate.unit and not any(map(unit_of_rate, _filled(rate, rows))):
        reasons[NODE_RATE] = (
            "beside a time it could mean jobs at once or a rate, so each node has one server. "
            'Rename it servers, or give it a unit as in "Capacity (req/s)"'
        )
    if promise and promise.match is Match.LOOSE and not chosen.keys() & (_FAILURES | _REPAIRS):
        reasons["availability"] = "it needs a column mttr beside it, since long outages hurt more than short"
    reasons |= _doubts_about_extras(chosen, rows, has_node_rate=bool(rate) and NODE_RATE not in reasons)
    warnings = [
        f"Ignored the column {quoted(chosen[field].header)}: {why}." for field, why in reasons.items()
    ]
    return warnings, [chosen.pop(field) for field in reasons]


def _doubts_about_extras(chosen: dict[str, Column], rows: Rows, *, has_node_rate: bool) -> dict[str, str]:
    """Why the buffer, the cost or the cores cannot be used, by field."""
    reasons = {}
    if BUFFER in chosen:
        reasons[BUFFER] = (
            "a full buffer stops the machine before it, and such blocking is not modelled. Queues are taken "
            "as unlimited, so a line with small buffers makes less than is shown. If a job that finds it "
            "full is lost instead, rename it queue_limit, and count the jobs in service too"
        )
    cost, cores = chosen.get("cost"), chosen.get("cores")
    if cost and cost.header != "cost" and not (cost.unit or any(map(_PER.search, _filled(cost, rows)))):
        reasons["cost"] = 'it does not say for how long. Rename it as in "Cost per hour" or "Cost per job"'
    if cores and "slowdown" in chosen and cores.match is Match.LOOSE:
        reasons["cores"] = "slowdown already says how the jobs slow down"
    elif cores and has_node_rate and _has_time(chosen):
        reasons["cores"] = "the node's rate and the time of a job already give its capacity"
    elif cores and "servers" in chosen and "cores" not in header_words(cores.header):
        reasons["cores"] = (
            f"{quoted(chosen['servers'].header)} gives the jobs served at once. If those jobs compute, and "
            "so share the processors, rename it cores"
        )
    return reasons


def _naming_column(
    header: list[str], others: list[int], chosen: dict[str, Column], rows: Rows
) -> Column | None:
    """The first column, if it has no other use and gives each row its own word."""
    first = next(position for position, title in enumerate(header) if title)
    if first not in others and not ("model" in chosen and chosen["model"].position == first):
        return None
    column = Column(first, header[first], "name", "", Match.LOOSE)
    words = {cell for cell in _filled(column, rows) if not _NUMBER_FIRST.match(cell)}
    return column if len(words) == len(rows) else None


def _ignored(headers: list[str], chosen: dict[str, Column]) -> list[str]:
    unused = [field for field in NODE_FIELDS if field not in chosen]
    hints = "".join(
        f" For {quoted(header)}:{hint.lower()}"
        for header in headers[:20]
        if (hint := suggestion("_".join(header_words(header.partition("(")[0])), unused, closeness=0.75))
    )
    return [f"Ignored the {listed('column', headers, 20)}.{hints}"] if headers else []
