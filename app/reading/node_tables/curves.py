"""The cells that say how a node slows down: its cores, its curve and its slow spells."""

import re
from contextlib import suppress
from typing import Any

from app.reading.documents import parse_document
from app.reading.node_tables.headers import DEGRADED_PARTS
from app.reading.node_tables.source import TableSource
from app.reading.text import quoted
from solver.errors import ApportionError

_POINT = re.compile(r"\s*\"?([0-9]+)\"?\s*[:=]\s*([0-9]+(?:[.,][0-9]+)?)\s*[x\xd7]?\s*")
# A comma parts two points only where a number of jobs follows it; otherwise it is a decimal comma.
_BETWEEN_POINTS = re.compile(r";|,(?=\s*\"?[0-9]+\"?\s*[:=])")
_PART = re.compile(r"\s*\"?([a-z_]+)\"?\s*[:= ]\s*\"?([^\"]+?)\"?\s*", re.IGNORECASE)


def settle_curves(source: TableSource) -> list[str]:
    """Turn "8: 1.5; 64: 6" into a curve, and one cell or three into `degraded`."""
    for index, node in enumerate(source.document["nodes"]):
        for field, read, example in (
            ("slowdown", _curve, "8: 1.5; 64: 6"),
            ("degraded", _spells, "speed 50%; mttf 2d; mttr 20min"),
        ):
            if field not in node:
                continue
            if (value := read(node[field])) is None:
                source.note_fault(index, field, f'must be as in "{example}", not {quoted(node[field])}.')
            else:
                node[field] = value
        if parts := {field.partition(".")[2]: node.pop(field) for field in DEGRADED_PARTS if field in node}:
            if "degraded" in node:
                source.note_fault(index, "degraded", "and other columns both give slow spells. Keep one.")
            node["degraded"] = parts
    if not any("cores" in node for node in source.document["nodes"]):
        return []
    return [
        f"{quoted(source.columns['cores'].header)} was taken as processors that the jobs share: beyond one "
        "job a core, all slow down. If jobs mostly wait, as on a database, leave it out and give servers."
    ]


def _pairs(cell: str, separator: re.Pattern[str], pair: re.Pattern[str]) -> dict[str, str] | None:
    """None unless each part of the cell is a pair, and no key is repeated."""
    parts = separator.split(cell.strip("{}; "))
    pairs = {found[1].casefold(): found[2] for part in parts if (found := pair.fullmatch(part))}
    return pairs if len(pairs) == len(parts) else None


def _curve(cell: str) -> dict[str, float] | None:
    points = _pairs(cell.replace("'", '"'), _BETWEEN_POINTS, _POINT)
    return {jobs: float(factor.replace(",", ".")) for jobs, factor in points.items()} if points else None


def _spells(cell: str) -> Any:
    if cell.startswith("{"):
        with suppress(ApportionError):
            return parse_document(cell)
    return _pairs(cell, re.compile(r";|,(?![0-9])"), _PART)
