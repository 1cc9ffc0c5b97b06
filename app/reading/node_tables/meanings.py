"""From what people write in a table to a node's fields, with a warning wherever a choice was made."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from app.reading.node_tables.headers import NODE_RATE, Match
from app.reading.node_tables.source import TableSource
from app.reading.places import Source
from app.reading.rates import Rates
from app.reading.schema import as_whole_number
from app.reading.service_times import ServiceTimes
from app.reading.tables import header_words, rows_text
from app.reading.text import quoted
from app.reading.units import is_plain_number, read_rate, read_time
from solver.errors import ApportionError

Node = dict[str, Any]

_FIGURE_AND_UNIT = re.compile(r"\+?((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?)(.*)", re.DOTALL)


def is_out_of_service(node: Node) -> bool:
    """A list of equipment often keeps a row of zeros for a machine that has gone."""
    # A kind with a range of counts may be chosen, though none is in use yet.
    fields = ("service_rate", NODE_RATE, "servers", "cores", *(() if "max_count" in node else ("count",)))
    return any(_is_zero(node.get(field), read_rate) for field in fields)


def settle_zeros(source: TableSource) -> list[str]:
    """An MTTF of 0 means "never", and a node that never fails may have an MTTR of 0."""
    rows = []
    for node, row in zip(source.document["nodes"], source.rows, strict=True):
        if zeros := [field for field in ("mttf", "mtbf") if _is_zero(node.get(field), read_time)]:
            for field in zeros:
                del node[field]
            node.setdefault("failure_rate", "0")
            rows.append(row or 0)
        if _is_zero(node.get("mttr"), read_time) and not _fails(node):
            del node["mttr"]
    return [f"An MTTF of 0 was taken to mean that the node never fails: {rows_text(rows)}."] if rows else []


def settle_speeds(source: TableSource, time_unit: str) -> list[str]:
    """Turn percentiles and whole nodes' rates into `service_time`, `service_rate` and `servers`."""
    columns, nodes = source.columns, source.document["nodes"]
    percentiles = sorted(
        (field for field in columns if columns[field].is_percentile), key=lambda p: float(p[1:])
    )
    remarks: dict[str, list[int]] = defaultdict(list)
    warnings = _time_warnings(source) + _spread_warnings(source)
    has_many_servers = any(_servers(node) > 1 for node in nodes)
    for index, (node, row) in enumerate(zip(nodes, source.rows, strict=True)):
        if has_many_servers and not node.keys() & {"servers", "cores", "slowdown"}:
            remarks[f"An empty cell under {source.term('servers')} was taken as one server."].append(row or 0)
        times = {field: node.pop(field) for field in percentiles if field in node}
        for remark in (_use_percentiles(source, index, times), _use_node_rate(source, index, time_unit)):
            if remark:
                remarks[remark].append(row or 0)
    for remark, rows in remarks.items():
        warnings.append(remark if len(rows) == len(nodes) else f"{remark} This is about {rows_text(rows)}.")
    return warnings


def _is_zero(cell: str | None, read: Callable[[str], float]) -> bool:
    with suppress(ApportionError):
        return cell is not None and read(cell) == 0
    return False


def _fails(node: Node) -> bool:
    is_always_up = re.fullmatch(r"(?:1|100)(?:\.0*)? ?%?", node.get("availability", "1"))
    has_rate = not _is_zero(node.get("failure_rate", "0"), read_rate)
    return has_rate or not is_always_up or bool(node.keys() & {"mttf", "mtbf"})


def _servers(node: Node) -> int:
    """1 if the cell is bad, which is refused later."""
    with suppress(ValueError):
        return max(as_whole_number(node.get("servers", 1)), 1)
    return 1


def _jobs_at_full_speed(node: Node) -> float:
    """With cores, the servers are unlimited unless they are given."""
    if not is_plain_number(cores := node.get("cores", "")):
        return _servers(node)
    return max(min(float(cores), _servers(node) if "servers" in node else math.inf), 1)


def _spread_warnings(source: TableSource) -> list[str]:
    """A machine's cycle is usually far steadier than the default."""
    column, nodes = source.columns.get("service_time"), source.document["nodes"]
    if not column or {"cycle", "cycletime"}.isdisjoint(header_words(column.header)):
        return []
    if all(node.keys() & {"service_cv", "service_shape"} or "service_time" not in node for node in nodes):
        return []
    return [
        f"{quoted(column.header)} has no spread, so it was taken as exponential, which overstates the "
        "waiting at steady machines. Add a column service_cv, the standard deviation over the mean: "
        "0 if the cycle is constant."
    ]


def _time_warnings(source: TableSource) -> list[str]:
    column, nodes = source.columns.get("service_time"), source.document["nodes"]
    if not column or column.match is not Match.LOOSE:
        return []
    may_include_waiting = not {"latency", "response", "request"}.isdisjoint(header_words(column.header))
    may_be_the_nodes = not column.says_whose and any(_servers(node) > 1 for node in nodes)
    has_no_unit = any(is_plain_number(str(node.get("service_time"))) for node in nodes)
    if not (may_include_waiting or may_be_the_nodes or has_no_unit):
        return []
    unit = " Numbers with no unit are in time_unit: seconds, unless you set it." if has_no_unit else ""
    taken = "was taken as the mean time that one server needs for a job, with no waiting"
    return [f"{quoted(column.header)} {taken}.{unit}"]


def _use_percentiles(source: TableSource, index: int, times: dict[str, str]) -> str | None:
    node = source.document["nodes"][index]
    if not times:
        return None
    if node.keys() & {"service_time", "service_rate"} or (len(times) == 1 and NODE_RATE in node):
        return f"Ignored {' and '.join(map(source.term, times))}, since another column gives the speed."
    lowest, highest = next(iter(times)), next(reversed(times))
    if lowest == highest:
        source.note_fault(index, lowest, "needs a second percentile, or a mean service_time, beside it.")
    node["service_time"] = {lowest: times[lowest], highest: times[highest]}
    if len(times) > 2:
        return f"Of the percentiles, {lowest} and {highest} were used, as those of a lognormal service time."
    return None


def _use_node_rate(source: TableSource, index: int, time_unit: str) -> str | None:
    node = source.document["nodes"][index]
    if (cell := node.pop(NODE_RATE, None)) is None:
        return None
    column, remark = source.columns[NODE_RATE], None
    taken = f"{quoted(column.header)} was taken as the most that the whole node can serve"
    if "slowdown" in node:
        source.note_fault(index, "slowdown", "needs the service_time of one job alone, not the node's rate.")
    elif "service_time" in node:
        remark = f"{taken}. Times the service time, it gives the servers, rounded to a whole number."
        with suppress(ApportionError):  # Both cells then stay, and the bad one is refused.
            _derive_servers(node, cell, time_unit)
    elif "cores" in node:
        remark = f"{taken}, so each core has its share."
    elif _servers(node) > 1 and not column.says_whose:
        remark = f"{taken}, so each server has its share. If it is one server's, rename it service_rate."
    elif "servers" not in source.columns:
        remark = f"{taken}, one job at a time. If a node works on several at once, add a column servers."
    parts = _FIGURE_AND_UNIT.fullmatch(cell)
    at_once = _jobs_at_full_speed(node)
    is_shared = parts and at_once > 1 and not _is_zero(cell, read_rate) and "," not in cell
    node["service_rate"] = f"{float(parts[1]) / at_once!r}{parts[2]}" if parts and is_shared else cell
    return remark


def _derive_servers(node: Node, rate: str, time_unit: str) -> None:
    """By Little's law. The rate is kept exactly, since it decides what overloads the node."""
    rates, time, shape = Rates(Source({}), time_unit), node["service_time"], {}
    if isinstance(time, dict):
        mean, cv = ServiceTimes(rates).lognormal((), time)
        shape = {"service_cv": cv, "service_shape": "lognormal"}
    else:
        mean = rates.time((), time)
    servers = rates.rate(("service_rate",), rate) * mean
    del node["service_time"]
    node |= shape | {"servers": max(round(servers), 1)}
